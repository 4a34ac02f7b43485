//! Everything that a running node's threads share.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;

use parking_lot::Mutex;
use slotwise_types::Slot;

use crate::acl::Acl;
use crate::client::Clients;
use crate::cluster;
use crate::config::{Config, LiveConfig};
use crate::engine::{Blocking, CommandTable, Error, Outcome, Pause, commands};
use crate::keyspace::{Keyspace, Reaper, SlotData};
use crate::log::Log;
use crate::messaging::{Monitors, PubSub, Tracking};
use crate::migration::Migration;
use crate::net::Workers;
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::scripting::Scripting;
use crate::shutdown::Shutdowns;
use crate::telemetry::{AllStats, LatencyMonitor, RateSampler, Slowlog};
use crate::tls::Tls;
use crate::upkeep::{Evictor, Governor, Sweeper};

/// There is one for the life of the process, so it is passed around as `&'static Node`.
pub struct Node {
    pub config: LiveConfig,
    /// The commands as clients name them, after `rename-command`.
    pub commands: CommandTable,
    pub acl: Acl,
    pub tls: Tls,
    pub scripting: Scripting,
    pub status: Status,
    /// `None` with `cluster-enabled no`.
    pub cluster: Option<cluster::Handle>,
    pub migrate: cluster::migrate::Connections,
    pub keyspace: Keyspace,
    pub log: Log,
    pub persistence: Persistence,
    pub replication: Replication,
    pub migration: Migration,
    pub pause: Pause,
    pub shutdowns: Shutdowns,
    pub blocking: Blocking,
    pub evictor: Evictor,
    pub sweeper: Sweeper,
    pub governor: Governor,
    pub reaper: Reaper,
    pub workers: Workers,
    pub clients: Clients,
    pub pubsub: PubSub,
    pub tracking: Tracking,
    pub monitors: Monitors,
    pub stats: AllStats,
    pub slowlog: Slowlog,
    pub latency: LatencyMonitor,
    pub rates: RateSampler,
    pub memory_at_start: usize,
    pub run_id: String,
    pub started: Instant,
}

impl Node {
    /// Starts its threads, but opens no port and reads no data.
    pub fn new(config: Config, cluster: Option<cluster::Handle>) -> anyhow::Result<&'static Self> {
        let workers = Workers::start(config.worker_threads())?;
        let node = Self {
            commands: commands()
                .renamed(&config.directives.renamed_commands)
                .map_err(anyhow::Error::msg)?,
            acl: Acl::new(&config).map_err(anyhow::Error::msg)?,
            tls: Tls::new(&config)?,
            scripting: Scripting::new(workers.count() + 1),
            status: Status::default(),
            cluster,
            migrate: Default::default(),
            keyspace: Keyspace::default(),
            log: Log::default(),
            persistence: Persistence::default(),
            replication: Replication::default(),
            migration: Migration::default(),
            pause: Pause::default(),
            shutdowns: Shutdowns::default(),
            blocking: Blocking::default(),
            evictor: Evictor::default(),
            sweeper: Sweeper::default(),
            governor: Governor::default(),
            reaper: Reaper::start()?,
            clients: Clients::default(),
            pubsub: PubSub::default(),
            tracking: Tracking::default(),
            monitors: Monitors::default(),
            stats: AllStats::new(workers.count(), commands().all().len()),
            slowlog: Slowlog::default(),
            latency: LatencyMonitor::default(),
            run_id: hex::encode(random_bytes::<20>()?),
            rates: RateSampler::default(),
            memory_at_start: crate::memory::used(),
            started: Instant::now(),
            workers,
            config: LiveConfig::new(config),
        };
        Ok(Box::leak(Box::new(node)))
    }

    /// Runs `tidy` on a slot: now if the slot is free, and otherwise in the background in its turn.
    /// It is for removing what was added under the slot's lock, which bounds how much can wait.
    pub fn tidy_slot(
        &'static self,
        id: Slot,
        mut tidy: impl FnMut(&mut SlotData) + Send + 'static,
    ) {
        match self.keyspace.try_lock(id) {
            Some(mut slot) => tidy(&mut slot),
            None => drop(self.workers.control().spawn(self.keyspace.visit(id, tidy))),
        }
    }

    /// `CONFIG RESETSTAT`.
    pub fn reset_stats(&self) {
        self.stats.reset();
        self.migration.reset_stats();
        self.cluster.iter().for_each(cluster::Handle::reset_stats);
        self.replication.replicas.reset_stats();
        self.acl.log().totals = Default::default();
        self.reaper.reset_count();
        self.governor.reset_stats();
    }
}

/// From the system's secure source.
pub fn random_bytes<const N: usize>() -> std::io::Result<[u8; N]> {
    use ring::rand::{SecureRandom, SystemRandom};
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| std::io::Error::other("the system gives no random bytes"))?;
    Ok(bytes)
}

/// The few facts that every request looks at.
#[derive(Default)]
pub struct Status {
    loading: AtomicBool,
    replica: AtomicBool,
    expiry_stopped: AtomicBool,
    busy_scripts: AtomicUsize,
    busy_reply: Mutex<Option<Error>>,
}

/// Clients are refused until it is dropped.
#[must_use]
pub struct Busy(&'static Status);

impl Status {
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.loading.load(SeqCst)
    }

    pub fn set_loading(&self, loading: bool) {
        self.loading.store(loading, SeqCst);
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.replica.load(SeqCst)
    }

    /// Set it with the keyspace frozen, so that no write is admitted in one role and logged in the
    /// other.
    pub fn set_replica(&self, replica: bool) {
        self.replica.store(replica, SeqCst);
    }

    pub fn is_expiry_stopped(&self) -> bool {
        self.expiry_stopped.load(SeqCst)
    }

    pub fn set_expiry_stopped(&self, stopped: bool) {
        self.expiry_stopped.store(stopped, SeqCst);
    }

    /// A script has passed `busy-reply-threshold`. Clients that are waiting for it hear so too.
    pub fn busy(&'static self, reply: Error) -> Busy {
        *self.busy_reply.lock() = Some(reply);
        self.busy_scripts.fetch_add(1, SeqCst);
        crate::keyspace::wake_all_waiters();
        Busy(self)
    }

    #[inline]
    pub fn check_not_busy(&self) -> Outcome {
        match self.busy_scripts.load(SeqCst) {
            0 => Ok(()),
            _ => self.busy_reply.lock().clone().map_or(Ok(()), Err),
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy_scripts.fetch_sub(1, SeqCst);
    }
}
