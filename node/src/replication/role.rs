//! Becoming a master or a replica.

use std::fmt;

use parking_lot::Mutex;
use slotwise_cluster::DataEpoch;
use slotwise_types::NodeId;
use tokio::sync::{Notify, oneshot, watch};

use super::replica::{self, Upstream};
use super::{Copy, history, master};
use crate::config::{Config, Durability, HostPort};
use crate::node::Node;
use crate::persistence::Restored;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Master {
    /// Its address is whatever the cluster's view says.
    Member(NodeId),
    At(HostPort),
}

impl Master {
    pub fn id(&self) -> Option<NodeId> {
        if let Self::Member(id) = self { Some(*id) } else { None }
    }
}

impl fmt::Display for Master {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Member(id) => id.fmt(f),
            Self::At(HostPort { host, port }) => write!(f, "{host}:{port}"),
        }
    }
}

/// For `FAILOVER`: the first `PSYNC` asks the master to take over, and this hears if it did.
pub(super) type Handover = oneshot::Sender<bool>;

pub(super) enum Order {
    Lead { epoch: Option<DataEpoch> },
    Follow { master: Master, handover: Option<Handover> },
}

impl Order {
    pub fn follow(master: Master) -> Self {
        Self::Follow { master, handover: None }
    }
}

/// Only the latest order counts.
#[derive(Default)]
pub(super) struct Orders {
    queue: Mutex<Queue>,
    given: Notify,
    carried_out: watch::Sender<()>,
}

#[derive(Default)]
struct Queue {
    next: Option<Order>,
    /// Set from an order until it is carried out.
    is_pending: bool,
}

impl Orders {
    pub fn give(&self, order: Order) {
        *self.queue.lock() = Queue { next: Some(order), is_pending: true };
        self.given.notify_one();
    }

    pub fn is_pending(&self) -> bool {
        self.queue.lock().is_pending
    }

    async fn next(&self) -> Order {
        loop {
            if let Some(order) = self.queue.lock().next.take() {
                return order;
            }
            self.given.notified().await;
        }
    }

    fn finish(&self) {
        let mut queue = self.queue.lock();
        queue.is_pending = queue.next.is_some();
        self.carried_out.send_replace(());
    }
}

/// Outside a cluster: follows `master`, or with `None` leads. `CONFIG REWRITE` then keeps that.
pub(super) fn replicate(node: &Node, master: Option<HostPort>, handover: Option<Handover>) {
    node.config.update(|config| {
        node.replication.orders.give(match &master {
            Some(address) => Order::Follow { master: Master::At(address.clone()), handover },
            None => Order::Lead { epoch: None },
        });
        config.replicaof = master;
    });
}

/// Waits until the node has the role that it was last told to take.
pub(super) async fn settled(node: &Node) {
    let orders = &node.replication.orders;
    let mut changes = orders.carried_out.subscribe();
    while orders.is_pending() && changes.changed().await.is_ok() {}
}

/// Takes up the history that was loaded from disk. Call it before any client is served.
pub fn start(node: &'static Node) -> anyhow::Result<()> {
    let config = node.config.snapshot();
    check(&config).map_err(anyhow::Error::msg)?;
    node.config.on_change(move |_, new| {
        check(new)?;
        node.replication.gate.configure(node, new);
        master::size_backlog(node, new);
        Ok(())
    });
    node.replication.gate.configure(node, &config);

    let mut state = node.replication.state.lock();
    let restored = node.persistence.restored().filter(|restored| !is_blank(node, restored));
    let history = restored.and_then(|restored| restored.lineage.clone());
    state.set_history(node, history.unwrap_or_else(|| history::fresh(0)));
    state.set_copy(node, restored.map_or(Copy::Nothing, |it| Copy::Held { intact: it.clean }));
    drop(state);
    match &config.replicaof {
        _ if config.cluster_enabled => {}
        None => become_master(node, None),
        Some(address) => {
            node.status.set_replica(true);
            node.replication.orders.give(Order::follow(Master::At(address.clone())));
        }
    }

    node.workers.background().spawn(master::look_after_replicas(node));
    let runtime = crate::threads::Pool::REPLICATION.for_one_thread()?;
    crate::vital::spawn("replication", move || runtime.block_on(obey(node)))?;
    Ok(())
}

/// A node that starts with no data writes such files before it has a role. They are no copy of its
/// shard: a master that took them for one would, on its next start, wipe its replicas.
fn is_blank(node: &Node, restored: &Restored) -> bool {
    let has_led = restored.lineage.as_ref().is_some_and(|lineage| lineage.epoch > 0);
    !has_led && restored.offset == 0 && node.keyspace.counts().keys == 0
}

fn check(config: &Config) -> Result<(), String> {
    if config.cluster_enabled && config.replicaof.is_some() {
        return Err("replicaof is not allowed in cluster mode; use CLUSTER REPLICATE".into());
    }
    if !config.cluster_enabled && config.durability == Durability::Replicated {
        return Err(
            "durability replicated needs cluster-enabled yes, since the cluster's masters \
                    record which replicas are in sync"
                .into(),
        );
    }
    Ok(())
}

async fn obey(node: &'static Node) {
    let replication = &node.replication;
    let mut order = replication.orders.next().await;
    loop {
        let changing = replication.changing.lock().await;
        order = match order {
            Order::Lead { epoch } => {
                become_master(node, epoch);
                replication.orders.finish();
                drop(changing);
                replication.orders.next().await
            }
            Order::Follow { master, handover } => {
                become_replica(node, master.clone());
                replication.orders.finish();
                drop(changing);
                tokio::select! {
                    biased;
                    order = replication.orders.next() => order,
                    never = replica::follow(node, &master, handover) => match never {},
                }
            }
        };
    }
}

fn become_master(node: &'static Node, epoch: Option<DataEpoch>) {
    let replication = &node.replication;
    let _frozen = node.keyspace.freeze();
    let mut state = replication.state.lock();
    let epoch = epoch.map_or(state.history.epoch, |epoch| epoch.0);
    let history = match state.copy {
        Copy::Held { .. } if node.log.is_active() => {
            history::branched(&state.history, epoch, node.log.end())
        }
        _ => history::fresh(epoch),
    };
    if state.upstream.take().is_some() {
        tracing::info!("This node is now a master, at offset {}", node.log.end());
    }
    state.set_history(node, history);
    state.set_copy(node, Copy::Held { intact: true });
    node.persistence.release_files();
    change_role(node, false);
}

fn become_replica(node: &'static Node, master: Master) {
    tracing::info!("This node is now a replica of {master}");
    let _frozen = node.keyspace.freeze();
    let mut state = node.replication.state.lock();
    if !node.log.is_active() && node.keyspace.counts().keys == 0 {
        state.set_copy(node, Copy::Nothing);
    }
    state.upstream = Some(Upstream::new(master));
    change_role(node, true);
}

fn change_role(node: &'static Node, is_replica: bool) {
    let replication = &node.replication;
    node.status.set_replica(is_replica);
    replication.link_is_up.store(false, super::Relaxed);
    // They reconnect, and so learn of the new history.
    replication.replicas.disconnect_all();
    replication.gate.begin_term(node, is_replica);
    master::size_backlog(node, &node.config.load());
    node.blocking.recheck();
}
