//! Replication by Redis's PSYNC2, as a master and as a replica, and the holding of replies that
//! `durability replicated` asks for.
//!
//! One thread changes the node's role and applies its master's stream, so the two never overlap.
//! A link to a replica stays on the worker that accepted it.

mod commands;
mod failover;
mod gate;
mod history;
mod master;
mod replica;
mod report;
mod role;
mod wait;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_cluster::{DataEpoch, DataStatus, Holding, Position, View};
use slotwise_engine::Engine;
use slotwise_net::tls::Tls;
use slotwise_persistence::Persistence;
use slotwise_runtime::probe;
use slotwise_runtime::sync::{AsyncMutex, AsyncMutexGuard, Mutex, Semaphore, watch};
use slotwise_types::NodeId;

pub use self::commands::COMMANDS;
pub use self::gate::Gate;
pub use self::master::{Replica, Replicas};
pub use self::report::{info, metrics, stats};
pub use self::role::start;
use self::role::{Master, Order, Orders, settled};
pub use self::wait::let_replicas_catch_up;
use slotwise_config::{Config, Durability};
use slotwise_engine::keyspace::Frozen;
use slotwise_engine::{Error, Flags, Outcome};
use slotwise_log::LogReader;
use slotwise_persistence::Lineage;

pub struct Replication {
    engine: &'static Engine,
    persistence: &'static Persistence,
    tls: &'static Tls,
    pub gate: Gate,
    pub replicas: Replicas,
    state: Mutex<State>,
    orders: Orders,
    view: watch::Sender<Option<Arc<View>>>,
    /// Held while the master's data is applied or swapped in, and while the role changes.
    changing: AsyncMutex<()>,
    link_is_up: AtomicBool,
    failover: failover::Failover,
    full_syncs: Semaphore,
}

/// It changes only with the keyspace frozen, or on the replication thread.
struct State {
    history: Lineage,
    copy: Copy,
    upstream: Option<replica::Upstream>,
    /// Full syncs whose data a crash would still replace with that of older files.
    unsaved_syncs: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Copy {
    Loading,
    /// Whatever keys there are belong to no point of any history.
    Nothing,
    /// `intact` means that nothing acknowledged or confirmed is missing.
    Held {
        intact: bool,
    },
}

impl Replication {
    pub fn new(
        engine: &'static Engine,
        persistence: &'static Persistence,
        tls: &'static Tls,
    ) -> Self {
        let history = history::fresh(0);
        let state = State { history, copy: Copy::Loading, upstream: None, unsaved_syncs: 0 };
        Self {
            engine,
            persistence,
            tls,
            gate: Gate::default(),
            replicas: Replicas::default(),
            state: Mutex::new(state),
            orders: Orders::default(),
            view: watch::Sender::new(None),
            changing: AsyncMutex::default(),
            link_is_up: AtomicBool::new(false),
            failover: failover::Failover::default(),
            full_syncs: Semaphore::new(master::FULL_SYNCS),
        }
    }

    /// For the handlers of this layer's commands.
    #[inline]
    pub(crate) fn of(engine: &Engine) -> &'static Self {
        engine.layer()
    }

    /// The cluster as this node last saw it; `None` on a plain server.
    pub fn view(&self) -> Option<Arc<View>> {
        self.view.borrow().clone()
    }

    pub fn views(&self) -> watch::Receiver<Option<Arc<View>>> {
        self.view.subscribe()
    }

    /// Stops applying the master's stream until the guard is dropped.
    pub async fn suspend(&self) -> AsyncMutexGuard<'_, ()> {
        self.changing.lock().await
    }

    /// Refuses what the replicas, or the link to the master, are in no state to allow.
    #[inline]
    pub fn admit(&self, config: &Config, flags: Flags, is_replica: bool) -> Outcome {
        if is_replica {
            let serves = config.replica_serve_stale_data
                || flags.contains(Flags::STALE)
                || self.link_is_up.load(Relaxed);
            return serves.then_some(()).ok_or(Error::fixed(
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
            ));
        }
        let lacks_replicas = config.min_replicas_to_write > 0
            && flags.contains(Flags::WRITE)
            && self.good_replicas(config).is_some_and(|good| good < config.min_replicas_to_write);
        if lacks_replicas {
            return Err(Error::fixed("NOREPLICAS Not enough good replicas to write."));
        }
        Ok(())
    }

    /// What `min-replicas-to-write` counts; `None` if it is switched off.
    fn good_replicas(&self, config: &Config) -> Option<usize> {
        match config.durability {
            _ if config.min_replicas_to_write == 0 => None,
            Durability::Replicated => Some(self.gate.in_sync()),
            Durability::Async if config.min_replicas_max_lag.is_zero() => None,
            Durability::Async => Some(self.replicas.in_touch()),
        }
    }
}

impl State {
    /// Files record a history only while the log is active, as offsets stand still before that.
    fn set_history(&mut self, replication: &Replication, history: Lineage) {
        replication.persistence.set_lineage(
            &replication.engine.log,
            replication.engine.log.is_active().then(|| history.clone()),
        );
        self.history = history;
    }

    fn set_copy(&mut self, replication: &Replication, copy: Copy) {
        replication.persistence.set_intact(copy == Copy::Held { intact: true });
        self.copy = copy;
        let is_intact = copy == Copy::Held { intact: true };
        probe::reached(if is_intact { "copy is intact" } else { "copy is not intact" });
    }
}

/// Makes this node a master of the cluster. Blocks until it is one.
pub fn lead(replication: &Replication, epoch: DataEpoch) {
    replication.orders.give(Order::Lead { epoch: Some(epoch) });
    replication.engine.workers.background().block_on(settled(replication));
}

/// Makes this node a replica of a member of the cluster. Blocks until it is one.
pub fn follow(replication: &Replication, master: NodeId) {
    replication.orders.give(Order::follow(Master::Member(master)));
    replication.engine.workers.background().block_on(settled(replication));
}

/// Reads the log from now on. Its offsets then move, so the files must record their history.
pub fn follow_log(replication: &'static Replication, _frozen: &Frozen) -> LogReader {
    let reader = replication.engine.log.follow();
    if replication.persistence.lineage().is_none() {
        let history = replication.state.lock().history.clone();
        replication.persistence.set_lineage(&replication.engine.log, Some(history));
    }
    reader
}

/// Takes note of each new view of the cluster, before clients are routed by it.
pub fn set_view(replication: &Replication, view: Arc<View>) {
    replication.gate.set_view(&replication.engine.log, &view);
    replication.view.send_replace(Some(view));
}

/// What the cluster's state machine needs to know. It takes no slot's lock.
pub fn status(replication: &Replication) -> DataStatus {
    let mut state = replication.state.lock();
    let position =
        Position { epoch: DataEpoch(state.history.epoch), offset: replication.engine.log.end() };
    let holding = match state.copy {
        Copy::Loading => Holding::Loading,
        Copy::Nothing => Holding::Nothing,
        Copy::Held { intact } => Holding::Copy { position, intact },
    };
    let is_saved = state.unsaved_syncs == 0;
    let upstream = state.upstream.as_mut().filter(|_| is_saved);
    let streaming_from = upstream.and_then(replica::Upstream::report_streaming);
    DataStatus { holding, streaming_from, replicas: replication.replicas.progress() }
}
