//! The node's data on disk: snapshots and the append-only file.

pub mod aof;
mod commands;
mod files;
mod flush;
mod headroom;
mod jobs;
mod lifecycle;
mod loading;
mod report;
mod schedule;
mod snapshot;
mod snapshot_load;
mod spool;
mod volume;
mod watchdog;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_engine::Engine;
use slotwise_runtime::sync::Semaphore;
use slotwise_scripting::Scripting;
use slotwise_shard::History;

pub use self::aof::Aof;
pub use self::commands::COMMANDS;
pub use self::flush::FLUSH_COMMANDS;
pub use self::headroom::{Ceiling, Guarded, has_room, refusal as out_of_memory};
pub use self::jobs::{Job, JobKind, Jobs};
pub use self::lifecycle::{hold_files, load, rebase, shut_down};
pub use self::report::report;
pub use self::snapshot::{Cut, CutHandle};
pub use self::snapshot_load::{
    Extras, check_snapshot, install, load_each, load_staged, used_memory_of,
};
pub use self::spool::Spool;
pub use self::volume::{SpoolUse, is_out_of_space};
use slotwise_config::Config;
use slotwise_engine::Error;
use slotwise_engine::stats::Counter;

pub struct Persistence {
    engine: &'static Engine,
    scripting: &'static Scripting,
    pub aof: Aof,
    pub jobs: Jobs,
    loading: loading::Loading,
    /// A disk that hangs holds only a few of the pool's threads, however many spools there are.
    spool_calls: Arc<Semaphore>,
    has_loaded: AtomicBool,
    /// The data was dropped to make room for a full sync, and nothing has taken its place yet.
    files_are_only_copy: AtomicBool,
    started_on_full_disk: AtomicBool,
}

impl Persistence {
    pub fn new(engine: &'static Engine, scripting: &'static Scripting) -> Self {
        Self {
            engine,
            scripting,
            aof: Aof::default(),
            jobs: Jobs::default(),
            loading: Default::default(),
            spool_calls: Arc::new(Semaphore::new(spool::DISK_CALLS)),
            has_loaded: false.into(),
            files_are_only_copy: false.into(),
            started_on_full_disk: false.into(),
        }
    }

    /// For the handlers of this layer's commands.
    #[inline]
    pub(crate) fn of(engine: &Engine) -> &'static Self {
        engine.layer()
    }

    fn history(&self) -> Option<History> {
        self.aof.history()
    }

    /// What the files record from the log's present end on. It is `None` while the log is not active.
    pub fn set_history(&self, history: Option<History>) {
        self.aof.set_history(&self.engine.log, history);
    }

    /// Before the data is dropped: no file is replaced until `release_files`, however loading ends.
    pub fn keep_files(&self, _no_other_job: &Job) {
        self.files_are_only_copy.store(true, Relaxed);
    }

    /// Ends `keep_files`: the data in memory is a copy again.
    pub fn release_files(&self) {
        self.files_are_only_copy.store(false, Relaxed);
    }

    /// True until writes are first taken. `PING` is answered meanwhile, or whatever waits for the
    /// node to start would never let a reader in.
    pub fn started_on_full_disk(&self) -> bool {
        self.started_on_full_disk.load(Relaxed)
    }

    /// Why writes are refused, if the disk is the reason.
    #[inline]
    pub fn write_refusal(&self, config: &Config) -> Option<Error> {
        if self.aof.is_failing() {
            let problem = self.aof.problem()?;
            return Some(Error::coded(format!(
                "MISCONF Errors writing to the AOF file: {problem}"
            )));
        }
        let cannot_save = self.jobs.last_save_failed.load(Relaxed)
            && config.stop_writes_on_bgsave_error
            && !config.save.is_empty();
        cannot_save.then_some(Error::fixed(
            "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist \
             to disk. Commands that may modify the data set are disabled, because this instance is \
             configured to report errors during writes if RDB snapshotting fails \
             (stop-writes-on-bgsave-error option). Please check the Redis logs for details about \
             the RDB error.",
        ))
    }
}

/// A spool that only frees memory must leave room for the node's next snapshot or AOF base.
pub fn overflow(config: &Config) -> SpoolUse {
    let saves = config.appendonly || !config.save.is_empty();
    SpoolUse::Overflow { kept_for_saves: if saves { slotwise_memory::data() as u64 } else { 0 } }
}

/// Changes to the data since the process started.
fn changes(persistence: &Persistence) -> u64 {
    persistence.engine.stats.total(Counter::Changes)
}
