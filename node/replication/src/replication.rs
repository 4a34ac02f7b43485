//! The shard behind its lock, and all that is published of it for those who take no lock.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_cluster::{DataEpoch, DataStatus, View};
use slotwise_config::{Config, Durability, HostPort};
use slotwise_engine::keyspace::Frozen;
use slotwise_engine::{Engine, Error, Flags, Outcome};
use slotwise_log::LogReader;
use slotwise_net::tls::Tls;
use slotwise_persistence::Persistence;
use slotwise_runtime::sync::{AsyncMutex, AsyncMutexGuard, Mutex, Semaphore, order, watch};
use slotwise_runtime::{probe, random};
use slotwise_shard::{Change, CopyState, LogState, Master, MasterLink, NewTerm, Shard, Uptime};
use slotwise_types::NodeId;

use crate::failover::Failover;
use crate::gate::Gate;
use crate::replicas::Replicas;
use crate::role_requests::{FailoverAnswer, RoleRequest, RoleRequests};

/// Each snapshot has a thread, buffers and old values of its own. Further replicas wait their turn.
const FULL_SYNCS: usize = 4;

const MASTER_DOWN: Error = Error::fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);

pub struct Replication {
    pub(crate) engine: &'static Engine,
    pub(crate) persistence: &'static Persistence,
    pub(crate) tls: &'static Tls,
    pub gate: Gate,
    pub replicas: Replicas,
    pub(crate) role_requests: RoleRequests,
    /// Held while the master's data is applied or swapped in, and while the role changes.
    pub(crate) applying: AsyncMutex<()>,
    pub(crate) failover: Failover,
    pub(crate) full_syncs: Semaphore,
    shard: Mutex<Shard, order::Shard>,
    view: watch::Sender<Option<Arc<View>>>,
    link_is_up: AtomicBool,
}

/// 40 random hexadecimal digits.
pub(crate) fn new_id() -> String {
    // An ID must be unique, not secret, so a weaker source will do if the system's fails.
    let bytes = random::bytes::<20>();
    hex::encode(bytes.unwrap_or_else(|_| std::array::from_fn(|_| fastrand::u8(..))))
}

impl Replication {
    pub fn new(
        engine: &'static Engine,
        persistence: &'static Persistence,
        tls: &'static Tls,
    ) -> Self {
        Self {
            engine,
            persistence,
            tls,
            gate: Gate::default(),
            replicas: Replicas::default(),
            role_requests: RoleRequests::default(),
            applying: AsyncMutex::default(),
            failover: Failover::default(),
            full_syncs: Semaphore::new(FULL_SYNCS),
            shard: Mutex::new(Shard::new(new_id())),
            view: watch::Sender::new(None),
            link_is_up: AtomicBool::new(false),
        }
    }

    /// For the handlers of this layer's commands.
    #[inline]
    pub(crate) fn of(engine: &Engine) -> &'static Self {
        engine.layer()
    }

    /// Nothing changes the shard while this is held.
    pub(crate) fn shard(&self) -> impl Deref<Target = Shard> {
        self.shard.lock()
    }

    pub(crate) fn log_state(&self) -> LogState {
        LogState { end: self.engine.log.end(), is_active: self.engine.log.is_active() }
    }

    pub(crate) fn uptime(&self) -> Uptime {
        self.engine.started.elapsed()
    }

    pub(crate) fn change(&self, step: impl FnOnce(&mut Shard, LogState) -> Change) {
        let mut shard = self.shard.lock();
        let change = step(&mut shard, self.log_state());
        debug_assert_eq!(shard.is_replica(), self.engine.status.is_replica());
        self.publish(&shard);
        if change == Change::NewHistory {
            self.replicas.disconnect_all();
        }
    }

    pub(crate) fn begin_term(
        &self,
        frozen: &Frozen,
        step: impl FnOnce(&mut Shard, LogState) -> NewTerm,
    ) {
        let mut shard = self.shard.lock();
        let NewTerm = step(&mut shard, self.log_state());
        self.publish(&shard);
        self.engine.status.set_replica(frozen, shard.is_replica());
        self.replicas.disconnect_all();
        self.gate.begin_term(&self.engine.log, shard.is_replica());
        self.size_backlog(&self.engine.config.load());
        self.engine.blocking.recheck();
    }

    fn publish(&self, shard: &Shard) {
        self.persistence.set_history(shard.history_for_files(self.log_state()).cloned());
        self.link_is_up.store(shard.master_link().is_some_and(MasterLink::is_up), Relaxed);
        let is_intact = shard.copy() == CopyState::Intact;
        probe::reached(if is_intact { "copy is intact" } else { "copy is not intact" });
    }

    /// It does nothing on a master.
    pub(crate) fn update_link(&self, edit: impl FnOnce(&mut MasterLink, Uptime)) {
        if let Some(link) = self.shard.lock().master_link_mut() {
            edit(link, self.uptime());
            self.link_is_up.store(link.is_up(), Relaxed);
        }
    }

    /// Makes this node a master of the cluster. Blocks until it is one.
    pub fn lead(&self, epoch: DataEpoch) {
        self.role_requests.set(RoleRequest::Lead { epoch: Some(epoch) });
        self.engine.workers.background().block_on(self.role_requests.carried_out());
    }

    /// Makes this node a replica of a member of the cluster. Blocks until it is one.
    pub fn follow(&self, master: NodeId) {
        self.role_requests.set(RoleRequest::follow(Master::Member(master)));
        self.engine.workers.background().block_on(self.role_requests.carried_out());
    }

    /// Outside a cluster: follows `master`, or with `None` leads. `CONFIG REWRITE` then keeps that.
    pub(crate) fn replicate(&self, master: Option<HostPort>, failover: Option<FailoverAnswer>) {
        self.engine.config.update(|config| {
            self.role_requests.set(match &master {
                Some(address) => {
                    RoleRequest::Follow { master: Master::At(address.clone()), failover }
                }
                None => RoleRequest::Lead { epoch: None },
            });
            config.replicaof = master;
        });
    }

    /// Reads the log from now on. Its offsets then move, so the files must record their history.
    pub fn follow_log(&self, frozen: &Frozen) -> LogReader {
        let reader = self.engine.log.follow(frozen);
        self.change(|_, _| Change::Publish);
        reader
    }

    /// What the cluster's state machine needs to know. It takes no slot's lock.
    pub fn status(&self) -> DataStatus {
        let mut shard = self.shard.lock();
        DataStatus {
            holding: shard.holding(self.log_state()),
            streaming_from: shard.report_streaming(),
            replicas: self.replicas.progress(),
        }
    }

    /// Whether the data lacks nothing that this node acknowledged or confirmed.
    pub fn is_intact(&self) -> bool {
        self.shard().copy() == CopyState::Intact
    }

    /// Takes note of each new view of the cluster, before clients are routed by it.
    pub fn set_view(&self, view: Arc<View>) {
        self.gate.set_view(&self.engine.log, &view);
        self.view.send_replace(Some(view));
    }

    /// The cluster as this node last saw it; `None` on a standalone server.
    pub(crate) fn view(&self) -> Option<Arc<View>> {
        self.view.borrow().clone()
    }

    pub(crate) fn views(&self) -> watch::Receiver<Option<Arc<View>>> {
        self.view.subscribe()
    }

    pub(crate) fn address_of(&self, master: &Master) -> Option<HostPort> {
        let id = match master {
            Master::At(address) => return Some(address.clone()),
            Master::Member(id) => *id,
        };
        let (config, view) = (self.engine.config.load(), self.view()?);
        let address = &view.node(id)?.info.address;
        // The primary port is of the bus's kind, TLS or plain, and the secondary one of the other.
        let wants_secondary =
            config.tls_replication != config.tls_cluster && address.secondary_port != 0;
        let port = if wants_secondary { address.secondary_port } else { address.port };
        Some(HostPort { host: address.ip?.to_string(), port })
    }

    /// A replica keeps a backlog for the day that it is promoted, and a master while it has replicas.
    pub(crate) fn size_backlog(&self, config: &Config) {
        let is_unused = !self.engine.status.is_replica()
            && !config.repl_backlog_ttl.is_zero()
            && self.replicas.alone_for().is_some_and(|alone| alone > config.repl_backlog_ttl);
        self.engine.log.set_backlog(if is_unused { 0 } else { config.repl_backlog_size });
    }

    /// Stops applying the master's stream until the guard is dropped.
    pub async fn suspend(&self) -> AsyncMutexGuard<'_, ()> {
        self.applying.lock().await
    }

    /// Refuses what the replicas, or the link to the master, are in no state to allow.
    #[inline]
    pub fn admit(&self, config: &Config, flags: Flags) -> Outcome {
        if self.engine.status.is_replica() {
            let serves = config.replica_serve_stale_data
                || flags.contains(Flags::STALE)
                || self.link_is_up.load(Relaxed);
            return if serves { Ok(()) } else { Err(MASTER_DOWN) };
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
    pub(crate) fn good_replicas(&self, config: &Config) -> Option<usize> {
        match config.durability {
            _ if config.min_replicas_to_write == 0 => None,
            Durability::Replicated => Some(self.gate.in_sync()),
            Durability::Async if config.min_replicas_max_lag.is_zero() => None,
            Durability::Async => Some(self.replicas.good()),
        }
    }
}
