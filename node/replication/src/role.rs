//! Becoming a master or a replica.

use std::fmt;

use slotwise_cluster::DataEpoch;
use slotwise_config::{Config, Durability, HostPort};
use slotwise_persistence::Restored;
use slotwise_runtime::probe;
use slotwise_runtime::select;
use slotwise_runtime::sync::{Mutex, Notify, oneshot, watch};
use slotwise_types::NodeId;

use super::replica::{self, Upstream};
use super::{Copy, history, master};
use crate::Replication;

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
pub(super) fn replicate(
    replication: &Replication,
    master: Option<HostPort>,
    handover: Option<Handover>,
) {
    replication.engine.config.update(|config| {
        replication.orders.give(match &master {
            Some(address) => Order::Follow { master: Master::At(address.clone()), handover },
            None => Order::Lead { epoch: None },
        });
        config.replicaof = master;
    });
}

/// Waits until the node has the role that it was last told to take.
pub(super) async fn settled(replication: &Replication) {
    let orders = &replication.orders;
    let mut changes = orders.carried_out.subscribe();
    while orders.is_pending() && changes.changed().await.is_ok() {}
}

/// Takes up the history that was loaded from disk. Call it before any client is served.
pub fn start(replication: &'static Replication) -> anyhow::Result<()> {
    let config = replication.engine.config.snapshot();
    check(&config).map_err(anyhow::Error::msg)?;
    replication.engine.config.on_change(move |_, new| {
        check(new)?;
        replication.gate.configure(&replication.engine.log, new);
        master::size_backlog(replication, new);
        Ok(())
    });
    replication.gate.configure(&replication.engine.log, &config);

    let mut state = replication.state.lock();
    let restored =
        replication.persistence.restored().filter(|restored| !is_blank(replication, restored));
    let history = restored.and_then(|restored| restored.lineage.clone());
    state.set_history(replication, history.unwrap_or_else(|| history::fresh(0)));
    state.set_copy(
        replication,
        restored.map_or(Copy::Nothing, |it| Copy::Held { intact: it.clean }),
    );
    drop(state);
    match &config.replicaof {
        _ if config.cluster_enabled => {}
        None => become_master(replication, None),
        Some(address) => {
            replication.engine.status.set_replica(true);
            replication.orders.give(Order::follow(Master::At(address.clone())));
        }
    }

    replication.engine.workers.background().spawn(master::look_after_replicas(replication));
    let runtime = slotwise_engine::threads::Pool::REPLICATION.for_one_thread()?;
    slotwise_engine::threads::vital::spawn("replication", move || {
        runtime.block_on(obey(replication))
    })?;
    Ok(())
}

/// A node that starts with no data writes such files before it has a role. They are no copy of its
/// shard: a master that took them for one would, on its next start, wipe its replicas.
fn is_blank(replication: &Replication, restored: &Restored) -> bool {
    let has_led = restored.lineage.as_ref().is_some_and(|lineage| lineage.epoch > 0);
    !probe::fault("blank files count as a copy")
        && !has_led
        && restored.offset == 0
        && replication.engine.keyspace.counts().keys == 0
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

async fn obey(replication: &'static Replication) {
    let mut order = replication.orders.next().await;
    loop {
        let changing = replication.changing.lock().await;
        order = match order {
            Order::Lead { epoch } => {
                become_master(replication, epoch);
                replication.orders.finish();
                drop(changing);
                replication.orders.next().await
            }
            Order::Follow { master, handover } => {
                become_replica(replication, master.clone());
                replication.orders.finish();
                drop(changing);
                select! {
                    biased;
                    order = replication.orders.next() => order,
                    never = replica::follow(replication, &master, handover) => match never {},
                }
            }
        };
    }
}

fn become_master(replication: &'static Replication, epoch: Option<DataEpoch>) {
    let _frozen = replication.engine.keyspace.freeze();
    let mut state = replication.state.lock();
    let epoch = epoch.map_or(state.history.epoch, |epoch| epoch.0);
    let history = match state.copy {
        Copy::Held { .. } if replication.engine.log.is_active() => {
            history::branched(&state.history, epoch, replication.engine.log.end())
        }
        _ => history::fresh(epoch),
    };
    if state.upstream.take().is_some() {
        tracing::info!("This node is now a master, at offset {}", replication.engine.log.end());
    }
    state.set_history(replication, history);
    state.set_copy(replication, Copy::Held { intact: true });
    replication.persistence.release_files();
    probe::reached("became master");
    change_role(replication, false);
}

fn become_replica(replication: &'static Replication, master: Master) {
    tracing::info!("This node is now a replica of {master}");
    let _frozen = replication.engine.keyspace.freeze();
    let mut state = replication.state.lock();
    if !replication.engine.log.is_active() && replication.engine.keyspace.counts().keys == 0 {
        state.set_copy(replication, Copy::Nothing);
    }
    state.upstream = Some(Upstream::new(master));
    probe::reached("became replica");
    change_role(replication, true);
}

fn change_role(replication: &'static Replication, is_replica: bool) {
    replication.engine.status.set_replica(is_replica);
    replication.link_is_up.store(false, super::Relaxed);
    // They reconnect, and so learn of the new history.
    replication.replicas.disconnect_all();
    replication.gate.begin_term(&replication.engine.log, is_replica);
    master::size_backlog(replication, &replication.engine.config.load());
    replication.engine.blocking.recheck();
}
