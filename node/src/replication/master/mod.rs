//! The master's side: its replicas, and what each is sent.

mod feed;
mod grant;
mod limits;
mod overflow;
mod registry;
mod snapshot;
mod stream;

use std::time::{Duration, Instant};

use slotwise_types::NodeId;

pub(super) use self::grant::{SyncRequest, serve};
pub(super) use self::registry::Progress;
pub use self::registry::{Replica, Replicas};
use crate::config::Config;
use crate::engine::Db;
use crate::node::Node;

const TICK: Duration = Duration::from_millis(250);

/// What a client has said of itself with `REPLCONF`, before it asks for a sync.
#[derive(Clone, Debug, Default)]
pub struct Greeting {
    pub(super) ip: Option<String>,
    pub(super) port: u16,
    /// It can take a snapshot that ends in a mark, and whose length is not known beforehand.
    pub(super) takes_marked_end: bool,
    /// It can take a new replication ID without a full sync.
    pub(super) takes_new_id: bool,
    pub(super) wants_snapshot_only: bool,
    pub(super) wants_no_keys: bool,
    pub(super) wants_no_functions: bool,
    pub(super) is_slotwise: bool,
    pub(super) id: Option<NodeId>,
}

/// A replica keeps a backlog for the day that it is promoted, and a master while it has replicas.
pub(super) fn size_backlog(node: &Node, config: &Config) {
    let alone_for = node.replication.replicas.alone_for();
    let is_unused = !node.status.is_replica()
        && !config.repl_backlog_ttl.is_zero()
        && alone_for.is_some_and(|alone| alone > config.repl_backlog_ttl);
    node.log.set_backlog(if is_unused { 0 } else { config.repl_backlog_size });
}

/// Pings the replicas, and asks them for acknowledgements when a client waits for some.
pub(super) async fn look_after_replicas(node: &'static Node) {
    let replicas = &node.replication.replicas;
    let (mut last_ping, mut tick) = (Instant::now(), tokio::time::interval(TICK));
    tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            () = replicas.acknowledgements_are_wanted() => announce(node, &["REPLCONF", "GETACK", "*"]).await,
            _ = tick.tick() => {
                let config = node.config.snapshot();
                replicas.count_those_in_touch(&config);
                size_backlog(node, &config);
                if last_ping.elapsed() >= config.repl_ping_replica_period {
                    last_ping = Instant::now();
                    announce(node, &["PING"]).await;
                }
            }
        }
    }
}

/// A paused master's offset must stand still, since a replica is waiting to reach it.
async fn announce(node: &'static Node, command: &[&str]) {
    if node.status.is_replica() || node.replication.replicas.all().is_empty() {
        return;
    }
    Db::with_slots_in_turn(node, &[], |db| {
        if !node.pause.stops_writes(None, db.now()) {
            db.propagate(command);
        }
    })
    .await;
}
