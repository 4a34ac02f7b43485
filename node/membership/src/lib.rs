//! This node as a member of a cluster.
//!
//! The protocol is `slotwise_cluster`'s state machine. `bus` runs it on a thread of its own and
//! publishes `routes`, which workers consult under a slot's lock (`routing`). Whatever it decides
//! about the data, `data_path` carries out on another thread, so the bus never waits for a slot.
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod addresses;
mod bus;
pub mod commands;
mod data_path;
mod outbox;
mod publishing;
mod requests;
mod routes;
mod routing;
mod secret;
mod seeds;
mod served_slots;
mod settings;
mod status;
mod traffic;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use slotwise_engine::Engine;
use slotwise_net::tls::Tls;
use slotwise_replication::Replication;
use slotwise_runtime::probe;
use slotwise_runtime::sync::{Notify, watch};
use slotwise_runtime::time::{Instant, sleep, timeout};

use self::data_path::DataQueue;
use self::publishing::{Congestion, Recipients};
use self::requests::{BusRequest, BusSender};
use self::routes::RoutingTable;
use self::traffic::Traffic;

use slotwise_cluster::{ClusterCommand, ClusterReply, HandoverOutcome, Input, View};
use slotwise_config::Config;
use slotwise_types::NodeId;

pub use self::bus::Bus;
pub use self::data_path::drop_keys;
pub use self::requests::CommandError;

/// How long a master that has handed over stays, to redirect the clients that were waiting.
const REDIRECT_PERIOD: Duration = Duration::from_millis(250);

/// This node's membership of a cluster, as the threads other than the bus use it.
pub struct Membership {
    engine: &'static Engine,
    replication: &'static Replication,
    tls: &'static Tls,
    routes: RoutingTable,
    recipients: ArcSwap<Recipients>,
    traffic: Traffic,
    bus: BusSender,
    data_changed: Notify,
    data_tasks: DataQueue,
    handover: watch::Sender<Option<HandoverOutcome>>,
}

impl Membership {
    /// At most about 100 ms old in its times and offsets, and never behind the routes.
    pub fn view(&self) -> Arc<View> {
        Arc::clone(&self.routes.load().view)
    }

    /// Sees every change of routing, roles or health.
    pub fn subscribe(&self) -> watch::Receiver<Arc<View>> {
        self.routes.subscribe()
    }

    /// Whether this node is a master, and its data path has finished becoming one.
    #[inline]
    pub fn is_leading(&self) -> bool {
        self.routes.is_leading()
    }

    /// Answers once the change is on disk and in the routes.
    pub async fn command(&self, command: ClusterCommand) -> Result<ClusterReply, CommandError> {
        self.bus.command(command).await
    }

    /// Queues a published message for the other nodes. A publisher that waits for the congestion to
    /// ease loses nothing to a peer that keeps reading.
    pub fn publish(
        &self,
        config: &Config,
        sharded: bool,
        channel: &[u8],
        payload: &[u8],
    ) -> Option<Congestion> {
        self.recipients.load().publish(config, &self.traffic, sharded, channel, payload)
    }

    /// Has the bus read the state of the data now, rather than at its next tick.
    pub fn notify_data_changed(&self) {
        self.data_changed.notify_one();
    }

    /// Resolves once the data path has carried out all that the cluster has decided so far.
    pub async fn settled(&self) {
        self.data_tasks.drained().await;
    }

    /// Where a peer takes clients, and so replicas and migrations, with or without TLS.
    pub fn peer_address(&self, config: &Config, peer: NodeId, tls: bool) -> Option<SocketAddr> {
        let address = self.view().node(peer)?.info.address;
        Some(SocketAddr::new(address.ip?, addresses::client_port(address, config, tls)))
    }

    /// Passes this master's slots to its best replica, if that can be done within `time_limit`.
    pub async fn hand_over(&self, time_limit: Duration) {
        let began = Instant::now();
        let mut ended = self.handover.subscribe();
        self.bus.send(BusRequest::Input(Input::Stopping));
        let outcome = timeout(time_limit, ended.wait_for(Option::is_some)).await;
        let outcome = outcome.ok().and_then(|ended| *ended.ok()?);
        match outcome {
            Some(HandoverOutcome::NotNeeded) => {}
            Some(HandoverOutcome::To(successor)) => {
                probe::reached("handed over");
                tracing::info!("Handed over to {successor}");
                sleep(REDIRECT_PERIOD.min(time_limit.saturating_sub(began.elapsed()))).await;
            }
            Some(HandoverOutcome::Impossible) => tracing::info!("No replica can take over"),
            None => tracing::warn!("No replica took over within shutdown-timeout"),
        }
    }

    /// `CONFIG RESETSTAT`.
    pub fn reset_stats(&self) {
        self.traffic.reset();
    }
}
