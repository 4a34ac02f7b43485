//! The open links. Each is a task, and all that they learn comes through one bounded queue: when it
//! is full they stop reading.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_cluster::wire::{self, FrameType};
use slotwise_cluster::{Input, LinkId, Message, NetworkAction};
use slotwise_runtime::collections::HashMap;
use slotwise_runtime::net::{StdTcpListener, TcpListener, TcpStream};
use slotwise_runtime::sync::{Mutex, mpsc, watch};
use slotwise_runtime::task::{self, AbortHandle, JoinHandle};
use slotwise_runtime::time::{self, Instant};

use super::link::{self, LinkContext, LinkEvent};
use crate::outbox::Outbox;
use crate::secret::BusSecrets;
use crate::{Membership, seeds, settings};

const QUEUED_EVENTS: usize = 1024;
/// Four times what the largest cluster that Redis supports needs. Further ones are closed.
const MAX_INBOUND: usize = 4096;
/// After a failed accept, which nearly always means that no file descriptor is left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const SECRET_REFRESH: Duration = Duration::from_secs(1);

pub struct Links {
    context: &'static LinkContext,
    events: mpsc::Receiver<LinkEvent>,
    open: HashMap<LinkId, OpenLink>,
    accepted: u64,
    seed_lookup: Option<JoinHandle<()>>,
}

struct OpenLink {
    outbox: Arc<Outbox>,
    task: AbortHandle,
}

impl Drop for OpenLink {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Links {
    pub fn open(
        membership: &'static Membership,
        listeners: Vec<StdTcpListener>,
        secrets: Option<BusSecrets>,
    ) -> io::Result<Self> {
        let (sender, events) = mpsc::channel(QUEUED_EVENTS);
        let context: &'static LinkContext = Box::leak(Box::new(LinkContext {
            membership,
            events: sender,
            secrets: watch::Sender::new(secrets),
            last_warning: Mutex::new(None::<Instant>),
        }));
        for listener in listeners {
            task::spawn(listen(context, TcpListener::from_std(listener)?));
        }
        task::spawn(refresh_secrets(context));
        Ok(Self { context, events, open: HashMap::default(), accepted: 0, seed_lookup: None })
    }

    pub fn outbox(&self, link: LinkId) -> Option<&Arc<Outbox>> {
        self.open.get(&link).map(|link| &link.outbox)
    }

    /// Cancelling it loses nothing.
    pub async fn next_input(&mut self) -> Option<Input> {
        let event = self.events.recv().await?;
        self.handle_event(event)
    }

    pub fn ready_input(&mut self) -> Option<Input> {
        loop {
            let event = self.events.try_recv().ok()?;
            if let Some(input) = self.handle_event(event) {
                return Some(input);
            }
        }
    }

    /// Starts the links that are asked for, and says whether the set of links is changing.
    pub fn connect(&mut self, actions: &[NetworkAction]) -> bool {
        let mut changing = false;
        for action in actions {
            if let &NetworkAction::Connect(id, address) = action {
                self.spawn(id, |context, outbox| link::dial(context, id, address, outbox));
            }
            changing |= matches!(action, NetworkAction::Connect(..) | NetworkAction::Close(_));
        }
        changing
    }

    /// Carries out all but the connections.
    pub fn send(&mut self, actions: Vec<NetworkAction>) {
        for action in actions {
            match action {
                NetworkAction::Connect(..) => {}
                NetworkAction::Send(id, message) => self.queue(id, &message),
                NetworkAction::Close(id) => drop(self.open.remove(&id)),
                NetworkAction::ResolveSeeds => self.resolve_seeds(),
            }
        }
    }

    fn handle_event(&mut self, event: LinkEvent) -> Option<Input> {
        match event {
            LinkEvent::Accepted(socket) => {
                self.admit(socket);
                None
            }
            LinkEvent::Input(input) => {
                if let Input::Closed(id) | Input::Refused(id) = &input {
                    self.open.remove(id);
                }
                Some(input)
            }
        }
    }

    fn admit(&mut self, socket: TcpStream) {
        if self.open.keys().filter(|id| matches!(id, LinkId::Inbound(_))).count() >= MAX_INBOUND {
            return self
                .context
                .warn_sparingly(format_args!("Refusing a bus link: {MAX_INBOUND} are open"));
        }
        self.accepted += 1;
        let id = LinkId::Inbound(self.accepted);
        self.spawn(id, |context, outbox| link::accept(context, id, socket, outbox));
    }

    fn spawn<F>(&mut self, id: LinkId, run: impl FnOnce(&'static LinkContext, Arc<Outbox>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let outbox = Arc::new(Outbox::new());
        let task = task::spawn(run(self.context, Arc::clone(&outbox))).abort_handle();
        let replaced = self.open.insert(id, OpenLink { outbox, task });
        debug_assert!(replaced.is_none(), "the ID of an open link was used again");
    }

    fn queue(&mut self, id: LinkId, message: &Message) {
        let (context, Some(link)) = (self.context, self.open.get(&id)) else { return };
        if link.outbox.push_control(&wire::encode(message)) {
            return context.membership.traffic.sent.count(FrameType::of(&message.body));
        }
        context.warn_sparingly(format_args!("Closing a bus link whose peer does not read"));
        context.membership.traffic.overflows.fetch_add(1, Relaxed);
        self.open.remove(&id);
        task::spawn(context.report(Input::Closed(id)));
    }

    fn resolve_seeds(&mut self) {
        let (context, config) = (self.context, self.context.membership.engine.config.load());
        let busy = self.seed_lookup.as_ref().is_some_and(|lookup| !lookup.is_finished());
        if busy || config.cluster_seeds.is_empty() {
            return;
        }
        let Ok(port) = settings::bus_port(&config) else { return };
        let names = config.cluster_seeds.clone();
        self.seed_lookup = Some(task::spawn(async move {
            let addresses: Vec<SocketAddr> = seeds::resolve(names, port).await;
            context.report(Input::Seeds(addresses)).await;
        }));
    }
}

async fn listen(context: &'static LinkContext, listener: TcpListener) {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => drop(context.events.send(LinkEvent::Accepted(socket)).await),
            Err(error) => {
                context.warn_sparingly(format_args!("Cannot accept a bus link: {error}"));
                time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// A file that is missing or half written for a moment must neither turn authentication off nor
/// close the links.
async fn refresh_secrets(context: &'static LinkContext) {
    let mut configs = context.membership.engine.config.subscribe();
    let mut reported = None;
    loop {
        let _ = time::timeout(SECRET_REFRESH, configs.changed()).await;
        let config = Arc::clone(&configs.borrow_and_update());
        let read = match config.cluster_secret_file {
            None => Ok(None),
            Some(_) => task::spawn_blocking(move || settings::read_secrets(&config))
                .await
                .unwrap_or_else(|error| Err(error.to_string())),
        };
        match &read {
            Ok(secrets) if *secrets != *context.secrets.borrow() => {
                context.secrets.send_replace(secrets.clone());
                tracing::info!("Took up the changed cluster secret");
            }
            Err(problem) if reported.as_ref() != Some(problem) => {
                tracing::warn!("Keeping the previous cluster secret: {problem}");
            }
            Ok(_) | Err(_) => {}
        }
        reported = read.err();
    }
}
