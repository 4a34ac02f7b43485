//! The part of a client that other threads reach.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;

use slotwise_memory::{Charge, Purpose};
use slotwise_resp::{Protocol, Reply};
use slotwise_runtime::sync::{Mutex, MutexGuard, oneshot, order};
use slotwise_store::UnixMillis;

use super::mailbox::Mailbox;
use crate::clients::Unblock;
use crate::spec::CommandSpec;

pub type ClientId = u64;

#[derive(Clone, Debug, Default)]
pub struct Endpoints {
    /// `None` on a Unix socket, and for the node's internal clients.
    pub peer: Option<SocketAddr>,
    pub peer_text: String,
    pub local_text: String,
    pub fd: Option<i32>,
    pub tls: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientKind {
    #[default]
    Normal,
    PubSub,
    Replica,
    Master,
}

/// What `CLIENT LIST` shows. The connection refreshes it after each batch of requests.
#[derive(Clone, Default)]
pub struct Profile {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub user: String,
    /// Set by replication, for its links.
    pub link: Option<ClientKind>,
    pub readonly: bool,
    pub no_touch: bool,
    pub no_evict: bool,
    pub monitoring: bool,
    /// Waiting for a key, a pause or a deferred reply.
    pub blocked: bool,
    /// Channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    pub queued: Option<usize>,
    pub queued_bytes: usize,
    pub watching: usize,
    pub input_bytes: usize,
    pub input_capacity: usize,
    pub output_bytes: usize,
    pub output_capacity: usize,
    /// How much of the output may be messages that it did not ask for.
    pub unsent_pushes: usize,
    /// It has reserved memory for a large request, or waits to. Both have a timeout.
    pub awaits_or_holds_memory: bool,
    pub last_command: Option<&'static CommandSpec>,
    pub last_active: UnixMillis,
}

impl Profile {
    pub fn kind(&self) -> ClientKind {
        let subscribed = self.subscriptions != [0; 3];
        self.link.unwrap_or(if subscribed { ClientKind::PubSub } else { ClientKind::Normal })
    }

    pub fn memory_usage(&self) -> usize {
        self.input_capacity.max(self.input_bytes)
            + self.output_capacity.max(self.output_bytes)
            + self.queued_bytes
    }
}

pub struct ClientHandle {
    pub id: ClientId,
    pub endpoints: Endpoints,
    pub created: UnixMillis,
    profile: Mutex<Profile, order::ClientProfile>,
    mailbox: Mailbox<Pushes>,
    killed: AtomicBool,
    resp3: AtomicBool,
    watch_broken: AtomicBool,
    unblock: Mutex<Option<oneshot::Sender<Unblock>>>,
}

struct Pushes {
    messages: Reply,
    charge: Charge,
}

impl Pushes {
    fn new() -> Self {
        let messages = Reply::for_socket(Protocol::Resp2);
        Self { messages, charge: Charge::new(Purpose::Clients, 0) }
    }
}

impl ClientHandle {
    /// Pushes wait here only until the connection's task runs, and then count towards
    /// `client-output-buffer-limit`. Should that task be held up, this much ends the connection.
    const MAX_QUEUED_PUSHES: usize = 256 << 20;

    pub(super) fn new(id: ClientId, endpoints: Endpoints) -> Self {
        let created = crate::clock::now();
        let profile =
            Profile { user: "default".into(), last_active: created, ..Profile::default() };
        Self {
            id,
            endpoints,
            created,
            profile: Mutex::new(profile),
            mailbox: Mailbox::new(Pushes::new()),
            killed: false.into(),
            resp3: false.into(),
            watch_broken: false.into(),
            unblock: Mutex::default(),
        }
    }

    pub fn profile(&self) -> MutexGuard<'_, Profile, order::ClientProfile> {
        self.profile.lock()
    }

    pub fn protocol(&self) -> Protocol {
        if self.resp3.load(Ordering::Relaxed) { Protocol::Resp3 } else { Protocol::Resp2 }
    }

    pub fn set_protocol(&self, protocol: Protocol) {
        self.resp3.store(protocol == Protocol::Resp3, Ordering::Relaxed);
    }

    /// The task to wake for a push message, and when the client is killed.
    pub fn set_waker(&self, waker: &Waker) {
        self.mailbox.set_waker(waker);
    }

    /// Queues a message, which the client receives between two replies.
    pub fn send(&self, write: impl FnOnce(&mut Reply)) {
        self.mailbox.post(|pushes| {
            if pushes.messages.len() > Self::MAX_QUEUED_PUSHES || self.is_killed() {
                self.killed.store(true, Ordering::Release);
                return false;
            }
            pushes.messages.protocol = self.protocol();
            write(&mut pushes.messages);
            pushes.charge.set(pushes.messages.capacity());
            true
        });
    }

    /// Moves the queued messages to `out`, and returns their length.
    #[inline]
    pub fn collect_pushes(&self, out: &mut Reply) -> usize {
        let collected = self.mailbox.collect(|pushes| {
            let messages = std::mem::replace(&mut pushes.messages, Reply::for_socket(out.protocol));
            let len = messages.len();
            out.append(messages);
            pushes.charge.set(0);
            len
        });
        collected.unwrap_or(0)
    }

    pub fn push_bytes(&self) -> usize {
        self.mailbox.inspect(|pushes| pushes.messages.len())
    }

    pub fn kill(&self) {
        self.killed.store(true, Ordering::Release);
        self.mailbox.reset_and_wake(Pushes::new());
    }

    #[inline]
    pub fn is_killed(&self) -> bool {
        self.killed.load(Ordering::Acquire)
    }

    /// Resolves when the client is killed. For a task that has taken the connection over.
    pub async fn killed(&self) {
        std::future::poll_fn(|task| {
            self.set_waker(task.waker());
            if self.is_killed() { std::task::Poll::Ready(()) } else { std::task::Poll::Pending }
        })
        .await;
    }

    pub fn set_watch_broken(&self, broken: bool) {
        self.watch_broken.store(broken, Ordering::Release);
    }

    pub fn is_watch_broken(&self) -> bool {
        self.watch_broken.load(Ordering::Acquire)
    }

    /// Lets `CLIENT UNBLOCK` reach the client for as long as the receiver lives.
    pub fn allow_unblock(&self) -> oneshot::Receiver<Unblock> {
        let (sender, receiver) = oneshot::channel();
        *self.unblock.lock() = Some(sender);
        receiver
    }

    /// Whether the client was blocked.
    pub fn unblock(&self, how: Unblock) -> bool {
        self.unblock.lock().take().is_some_and(|sender| sender.send(how).is_ok())
    }
}
