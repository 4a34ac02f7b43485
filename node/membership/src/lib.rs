//! This node as a member of a cluster.
//!
//! The protocol is `slotwise_cluster`'s state machine. `bus` runs it on a thread of its own and
//! publishes `routes`, which workers consult under a slot's lock (`routing`). Whatever it decides
//! about the data, `data_path` carries out on another thread, so the bus never waits for a slot.

mod addresses;
mod bus;
pub mod commands;
mod data_path;
mod publishing;
mod routes;
mod routing;
mod settings;
pub mod status;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use slotwise_net::tls::Tls;
use slotwise_replication::Replication;
use slotwise_runtime::probe;
use slotwise_runtime::sync::{Notify, blocking, mpsc, oneshot, watch};
use slotwise_runtime::task::off_worker;
use slotwise_runtime::time::{Instant, sleep, timeout};

pub use bus::{CommandError, Prepared};
pub use data_path::drop_keys;
use publishing::Audience;
use routes::RoutingTable;
use slotwise_cluster::{Command, Handover, Input, Reply, View};
use slotwise_config::Config;
use slotwise_types::NodeId;

/// How long a master that has handed over stays, to redirect the clients that were waiting.
const FAREWELL: Duration = Duration::from_millis(250);

/// The other threads' side of the bus.
pub struct Handle {
    replication: &'static Replication,
    tls: &'static Tls,
    routes: RoutingTable,
    audience: Audience,
    traffic: bus::Traffic,
    /// Whoever asks for more than a nudge waits for the answer, which is what bounds this queue.
    requests: mpsc::UnboundedSender<bus::Request>,
    nudges: Notify,
    data_path: data_path::Queue,
    handover: watch::Sender<Option<Handover>>,
}

impl Handle {
    /// At most about 100 ms old in its times and offsets, and never behind the routes.
    pub fn view(&self) -> Arc<View> {
        Arc::clone(&self.routes.load().view)
    }

    /// Sees every change of routing, roles or health.
    pub fn subscribe(&self) -> watch::Receiver<Arc<View>> {
        self.routes.subscribe()
    }

    /// A master whose data path has taken up that role.
    #[inline]
    pub fn is_leading(&self) -> bool {
        self.routes.is_leading()
    }

    /// Answers once the change is on disk and in the routes.
    pub async fn command(&self, command: Command) -> Result<Reply, CommandError> {
        let (sender, answer) = oneshot::channel();
        self.ask(bus::Request::Command(command, Box::new(|reply| drop(sender.send(reply)))));
        answer.await.unwrap_or(Err(CommandError::Stopped))
    }

    /// The same for a handler, which may keep its slot meanwhile: the bus never waits for one.
    fn command_blocking(&self, command: Command) -> Result<Reply, CommandError> {
        let (sender, answer) = blocking::channel();
        self.ask(bus::Request::Command(command, Box::new(move |reply| drop(sender.send(reply)))));
        off_worker(|| answer.recv()).unwrap_or(Err(CommandError::Stopped))
    }

    /// Has the state of the data read now, rather than at the next tick.
    pub fn nudge(&self) {
        self.nudges.notify_one();
    }

    /// Resolves once the data path has carried out all that the cluster has decided so far.
    pub async fn settled(&self) {
        self.data_path.drained().await;
    }

    /// Where a peer takes clients, and so replicas and migrations, with or without TLS.
    pub fn peer_address(&self, config: &Config, peer: NodeId, tls: bool) -> Option<SocketAddr> {
        let address = self.view().node(peer)?.info.address;
        Some(SocketAddr::new(address.ip?, addresses::client_port(address, config, tls)))
    }

    /// Passes this master's slots to its best replica, if that can be done within `patience`.
    pub async fn hand_over(&self, patience: Duration) {
        let began = Instant::now();
        let mut ended = self.handover.subscribe();
        self.ask(bus::Request::Input(Input::Stopping));
        let outcome = timeout(patience, ended.wait_for(Option::is_some)).await;
        let outcome = outcome.ok().and_then(|ended| *ended.ok()?);
        match outcome {
            Some(Handover::NotNeeded) => {}
            Some(Handover::To(successor)) => {
                probe::reached("handed over");
                tracing::info!("Handed over to {successor}");
                sleep(FAREWELL.min(patience.saturating_sub(began.elapsed()))).await;
            }
            Some(Handover::Impossible) => tracing::info!("No replica can take over"),
            None => tracing::warn!("No replica took over within shutdown-timeout"),
        }
    }

    /// `CONFIG RESETSTAT`.
    pub fn reset_stats(&self) {
        self.traffic.reset();
    }

    fn ask(&self, request: bus::Request) {
        // The bus runs as long as the process.
        let _ = self.requests.send(request);
    }
}
