//! What every command may reach.

use std::any::{TypeId, type_name};
use std::sync::OnceLock;

use slotwise_config::{Config, LiveConfig};
use slotwise_log::Log;
use slotwise_runtime::time::Instant;
use slotwise_types::Slot;

use super::hooks::Standalone;
use super::{Blocking, Commands, Hooks, Pause};
use crate::acl::Acl;
use crate::clients::Clients;
use crate::keyspace::{Keyspace, LazyFree, Permit, SlotData};
use crate::messaging::{Monitors, PubSub, Tracking};
use crate::spec::CommandTable;
use crate::stats::{AllStats, LatencyMonitor, MemoryReport, RateSampler, Slowlog};
use crate::status::Status;
use crate::threads::{SlowWork, Workers};
use crate::upkeep::{Evictor, Governor, Sweeper};

/// It lives as long as its node, so it is passed around as `&'static Engine`.
pub struct Engine {
    pub config: LiveConfig,
    /// The commands as clients name them, after `rename-command`.
    pub commands: CommandTable,
    pub acl: Acl,
    pub status: Status,
    pub keyspace: Keyspace,
    pub log: Log,
    pub pause: Pause,
    pub blocking: Blocking,
    pub evictor: Evictor,
    pub sweeper: Sweeper,
    pub governor: Governor,
    pub lazy_free: LazyFree,
    pub workers: Workers,
    pub clients: Clients,
    pub pubsub: PubSub,
    pub tracking: Tracking,
    pub monitors: Monitors,
    pub stats: AllStats,
    pub slowlog: Slowlog,
    pub latency: LatencyMonitor,
    pub rates: RateSampler,
    memory_at_start: usize,
    pub started: Instant,
    pub(super) built_in: &'static Commands,
    /// For each worker, the right to each kind of [`SlowWork`].
    pub(super) permits: Box<[[Permit; SlowWork::KINDS]]>,
    hooks: OnceLock<&'static dyn Hooks>,
}

impl Engine {
    /// Starts the workers, but opens no port and reads no data.
    pub fn start(config: Config, built_in: &'static Commands) -> anyhow::Result<&'static Self> {
        let (workers, table) = (Workers::start(config.worker_threads())?, built_in.table());
        let engine = Self {
            commands: table
                .renamed(&config.directives.renamed_commands)
                .map_err(anyhow::Error::msg)?,
            acl: Acl::new(&config, table).map_err(anyhow::Error::msg)?,
            status: Status::default(),
            keyspace: Keyspace::default(),
            log: Log::default(),
            pause: Pause::default(),
            blocking: Blocking::default(),
            evictor: Evictor::default(),
            sweeper: Sweeper::default(),
            governor: Governor::default(),
            lazy_free: LazyFree::start()?,
            clients: Clients::default(),
            pubsub: PubSub::default(),
            tracking: Tracking::default(),
            monitors: Monitors::default(),
            stats: AllStats::new(workers.count(), table.all().len()),
            slowlog: Slowlog::default(),
            latency: LatencyMonitor::default(),
            rates: RateSampler::default(),
            memory_at_start: slotwise_memory::used(),
            started: Instant::now(),
            permits: (0..workers.count()).map(|_| Default::default()).collect(),
            workers,
            config: LiveConfig::new(config),
            built_in,
            hooks: OnceLock::new(),
        };
        Ok(Box::leak(Box::new(engine)))
    }

    /// Connects the layers above, once, before any client is served.
    pub fn attach(&self, hooks: &'static dyn Hooks) {
        assert!(self.hooks.set(hooks).is_ok(), "the engine has its hooks already");
    }

    #[inline]
    pub fn hooks(&self) -> &'static dyn Hooks {
        self.hooks.get().copied().unwrap_or(&Standalone)
    }

    /// A layer's own state, for its commands' handlers. Only that layer and those above it can
    /// name its type.
    #[inline]
    pub fn layer<T: 'static>(&self) -> &'static T {
        self.optional_layer().unwrap_or_else(|| panic!("{} is not attached", type_name::<T>()))
    }

    #[inline]
    pub fn optional_layer<T: 'static>(&self) -> Option<&'static T> {
        self.hooks().layer(TypeId::of::<T>())?.downcast_ref()
    }

    /// Every command under its own name, as the log and ACL rules have it.
    #[inline]
    pub fn table(&self) -> &'static CommandTable {
        self.built_in.table()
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

    pub fn memory_report(&self) -> MemoryReport {
        MemoryReport::new(&self.log, self.memory_at_start)
    }

    /// `CONFIG RESETSTAT`.
    pub fn reset_stats(&self) {
        self.stats.reset();
        self.acl.log().totals = Default::default();
        self.lazy_free.reset_count();
        self.governor.reset_stats();
        self.hooks().reset_stats();
    }
}
