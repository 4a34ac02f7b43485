//! The node's data on disk: snapshots and the append-only file.

pub mod aof;
mod commands;
mod files;
mod flush;
mod headroom;
mod jobs;
mod lifecycle;
mod progress;
mod report;
mod save;
mod schedule;
mod snapshot;
mod snapshot_load;
mod spool;
mod volume;
mod watchdog;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_engine::keyspace::{Frozen, TempKeyspace};
use slotwise_engine::{Engine, replace_data};
use slotwise_runtime::sync::Semaphore;
use slotwise_scripting::{Libraries, Scripting};
use slotwise_shard::History;
use slotwise_types::Slot;

use self::progress::LoadProgress;

pub use self::aof::Aof;
pub use self::commands::COMMANDS;
pub use self::flush::FLUSH_COMMANDS;
pub use self::headroom::{Ceiling, CeilingReader, has_room, refusal as out_of_memory};
pub use self::jobs::{JobKind, Jobs, SnapshotJob};

pub use self::snapshot::{RdbSnapshot, SnapshotHandle};
pub use self::snapshot_load::{
    RdbMetadata, check_snapshot, load_each, load_staged, used_memory_of,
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
    progress: LoadProgress,
    /// Limits the threads that spools may block in a disk that hangs, however many spools there are.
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
            progress: LoadProgress::default(),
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
    pub fn keep_files(&self, _no_other_job: &SnapshotJob) {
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

    /// Some slots as they are now, to be written as an RDB file.
    pub fn snapshot(
        &self,
        frozen: &mut Frozen,
        slots: impl IntoIterator<Item = Slot>,
    ) -> RdbSnapshot {
        RdbSnapshot::new(self.engine, self.scripting, self.aof.history(), frozen, slots)
    }

    /// Swaps in other keys and functions; the AOF then needs a new base. An error changes nothing.
    pub fn install(
        &self,
        frozen: &mut Frozen,
        staging: TempKeyspace,
        metadata: &RdbMetadata,
    ) -> Result<(), String> {
        let libraries =
            Libraries::load(&metadata.libraries, &self.engine.config.load()).map_err(|error| {
                format!("a function library cannot be loaded: {}", error.text().escape_debug())
            })?;
        self.scripting.set_libraries(libraries);
        replace_data(self.engine, frozen, staging);
        self.engine.set_staged_slots(metadata.staged.clone());
        self.aof.note_data_replaced(frozen);
        Ok(())
    }

    /// An empty spool in `dir`.
    pub fn new_spool(&self) -> Spool {
        let (folder, runtime) =
            (self.engine.config.load().dir.clone(), self.engine.workers.background());
        Spool::new(folder, runtime.clone(), self.spool_calls.clone())
    }

    /// Changes to the data since the process started.
    fn changes(&self) -> u64 {
        self.engine.stats.total(Counter::Changes)
    }

    /// Why writes are refused, if the disk is the reason.
    #[inline]
    pub fn write_refusal(&self, config: &Config) -> Option<Error> {
        if self.aof.is_failing() {
            let problem = self.aof.error()?;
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
