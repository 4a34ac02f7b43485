//! The state that belongs to a client's connection.

use std::sync::Arc;

use slotwise_runtime::time::Instant;
use slotwise_types::{Offset, RequiredOffsets};

use super::{Effects, Engine, Transaction, Watched};
use crate::acl::Identity;
use crate::clients::{ClientHandle, ClientId, Endpoints, Origin, Profile, ReplicaOptions};
use crate::error::Error;
use crate::keyspace::Ticket;
use crate::messaging::{Caching, Subscriptions};
use crate::spec::CommandSpec;
use crate::stats::Stats;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
    Skipping,
}

pub struct Client {
    engine: &'static Engine,
    pub handle: Arc<ClientHandle>,
    pub origin: Origin,
    pub worker: usize,
    pub stats: &'static Stats,
    pub identity: Identity,
    /// It came in on `external-port`.
    pub external: bool,
    pub asking: bool,
    pub readonly: bool,
    pub no_touch: bool,
    pub replies: Replies,
    pub transaction: Option<Transaction>,
    pub watched: Vec<Watched>,
    pub subscriptions: Subscriptions,
    pub caching: Option<Caching>,
    pub monitoring: bool,
    pub last_command: Option<&'static CommandSpec>,
    /// The end, in the log, of its last write.
    pub last_write: Offset,
    /// The end, in the log, of the last write that its replies may show, its own or another's.
    pub last_seen: Offset,
    pub required: RequiredOffsets,
    pub replica_options: Option<Box<ReplicaOptions>>,
    /// It has added to the log since its connection last woke the log's readers.
    pub has_logged: bool,
    /// The keys that it has given an expiry since its connection last looked for due ones.
    pub expiries_added: u32,
    /// Until when its request may wait for memory, once it has begun to.
    pub memory_deadline: Option<Instant>,
    pub(crate) effects: Effects,
    /// The first error of the current request, inside a transaction too. Not kept for sockets.
    pub(crate) failure: Option<Error>,
    /// Its place among the waiters for a lock, while its request is [`super::Next::Contended`].
    pub ticket: Option<Ticket>,
}

impl Client {
    /// A client that runs on `worker`, or, with `None`, in the background.
    pub fn new(
        engine: &'static Engine,
        handle: Arc<ClientHandle>,
        origin: Origin,
        worker: Option<usize>,
    ) -> Self {
        let worker = worker.unwrap_or(engine.stats.background_index());
        Self {
            engine,
            handle,
            origin,
            worker,
            stats: engine.stats.of_worker(worker),
            identity: Identity::Node,
            external: false,
            asking: false,
            readonly: false,
            no_touch: false,
            replies: Replies::On,
            transaction: None,
            watched: Vec::new(),
            subscriptions: Subscriptions::default(),
            caching: None,
            monitoring: false,
            last_command: None,
            last_write: 0,
            last_seen: 0,
            required: RequiredOffsets::default(),
            replica_options: None,
            has_logged: false,
            expiries_added: 0,
            memory_deadline: None,
            effects: Effects::default(),
            failure: None,
            ticket: None,
        }
    }

    /// A client with no socket, for [`crate::execution::apply`]. `CLIENT LIST` does not show it.
    pub fn internal(engine: &'static Engine, origin: Origin) -> Self {
        Self::new(engine, engine.clients.new_handle(Endpoints::default()), origin, None)
    }

    pub fn id(&self) -> ClientId {
        self.handle.id
    }

    /// Updates what `CLIENT LIST` says of this client.
    pub fn describe(&self, profile: &mut Profile) {
        profile.readonly = self.readonly;
        profile.no_touch = self.no_touch;
        profile.monitoring = self.monitoring;
        profile.subscriptions = self.subscriptions.counts();
        profile.queued = self.transaction.as_ref().map(Transaction::len);
        profile.queued_bytes = self.transaction.as_ref().map_or(0, Transaction::memory_usage);
        profile.watching = self.watched.len();
        profile.last_command = self.last_command;
    }

    /// Withdraws from everything that could send it a message.
    pub fn leave_messaging(&mut self) {
        self.engine.pubsub.unsubscribe_all(self.handle.id, &mut self.subscriptions);
        if self.caching.take().is_some() {
            self.engine.tracking.stop(self.handle.id);
        }
        if std::mem::take(&mut self.monitoring) {
            self.engine.monitors.remove(self.handle.id);
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.leave_messaging();
        if !self.watched.is_empty() {
            super::unwatch_all(self.engine, self, None);
        }
    }
}
