//! The append-only file: a reader of the write log, in Redis 7's layout.
//!
//! One thread writes whatever has gathered in the log since its last turn, and then releases the
//! replies that waited for it. So a worker never touches the disk, and under `appendfsync always`
//! one sync serves every client that wrote meanwhile.
//!
//! Locks are taken in this order: `appender`, the keyspace, `state`.

mod annotation;
mod appender;
mod load;
mod manifest;
mod repair;
mod replay;
mod rewrite;
mod writer;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub use self::annotation::Position;
use self::appender::Appender;
pub(super) use self::load::{load, resume};
pub(super) use self::manifest::Layout;
pub use self::manifest::Manifest;
use self::repair::Repairs;
pub use self::replay::{Ending, replay};
pub(super) use self::rewrite::rewrite;
pub(super) use self::writer::run_writer;
use slotwise_config::{AppendFsync, Config};
use slotwise_log::Log;
use slotwise_runtime::sync::{Mutex, Notify};
use slotwise_shard::History;
use slotwise_types::Offset;

pub struct Aof {
    appender: Mutex<Option<Appender>>,
    /// As it is on disk, while the AOF is complete. Only the holder of the job uses it.
    manifest: Mutex<Manifest>,
    repairs: Mutex<Repairs>,
    state: Mutex<State>,
    /// Replies that depend on no more of the log than this may be sent.
    released: AtomicU64,
    failing: AtomicBool,
    advanced: Notify,
    work: Notify,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Closed,
    /// Writes go to an increment that counts once its base is written.
    AwaitingBase,
    /// A restart would load everything that is written.
    Complete,
}

#[derive(Default)]
struct State {
    wanted: bool,
    syncs_always: bool,
    phase: Phase,
    /// Changes when the node's data is replaced, and the files no longer describe it.
    generation: u64,
    written: Offset,
    synced: Offset,
    sync_wanted: Offset,
    problem: Option<String>,
    history: Option<History>,
    /// Changes of history that are still to be noted in the file, and where in the log they fall.
    marks: VecDeque<(Offset, Option<History>)>,
    size: u64,
    size_after_rewrite: u64,
    slow_syncs: u64,
}

/// For `INFO` and the rewrite's schedule.
pub struct AofStatus {
    pub is_on: bool,
    pub lacks_base: bool,
    pub size: u64,
    pub size_after_rewrite: u64,
    pub unwritten: u64,
    pub slow_syncs: u64,
}

impl Default for Aof {
    fn default() -> Self {
        Self {
            appender: Mutex::default(),
            manifest: Mutex::default(),
            repairs: Mutex::default(),
            state: Mutex::default(),
            released: Offset::MAX.into(),
            failing: false.into(),
            advanced: Notify::new(),
            work: Notify::new(),
        }
    }
}

impl Aof {
    pub fn is_on(&self) -> bool {
        self.state.lock().wanted
    }

    #[inline]
    pub fn is_failing(&self) -> bool {
        self.failing.load(Ordering::Relaxed)
    }

    /// For a node that has started without room to open its files.
    pub(super) fn refuse_writes_until_rewritten(&self, problem: String) {
        tracing::warn!("Writes are refused until the append-only file works: {problem}");
        self.update(|state| state.problem = Some(problem));
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.state.lock().problem.clone()
    }

    /// How much of the log would survive a power cut.
    pub fn synced(&self) -> Option<Offset> {
        let state = self.state.lock();
        (state.wanted && state.phase == Phase::Complete).then_some(state.synced)
    }

    /// Whether a reply that may show the log up to `seen` has to wait.
    #[inline]
    pub fn holds_back(&self, seen: Offset) -> bool {
        seen > self.released.load(Ordering::Acquire)
    }

    /// Waits until the log up to `offset` is in the file, or the disk has refused it.
    pub async fn attempted(&self, log: &Log, offset: Offset) {
        self.wait_until(|| self.is_failing() || !self.holds_back(offset.min(log.end()))).await;
    }

    /// Waits for as long as that takes. An offset from before a full sync may lie beyond the log.
    pub async fn stored(&self, log: &Log, offset: Offset) {
        self.wait_until(|| !self.holds_back(offset.min(log.end()))).await;
    }

    /// Has the log up to `offset` synced now. It ends at once if the AOF is off.
    pub async fn sync_through(&self, offset: Offset) {
        let generation = self.update(|state| {
            state.sync_wanted = state.sync_wanted.max(offset);
            state.generation
        });
        self.work.notify_one();
        self.wait_until(|| {
            let state = self.state.lock();
            let is_synced = state.phase == Phase::Complete && state.synced >= offset;
            is_synced || !state.wanted || state.generation != generation
        })
        .await;
    }

    /// Waits for a condition that can change whenever more is written or synced.
    pub async fn wait_until(&self, mut holds: impl FnMut() -> bool) {
        loop {
            let advanced = self.advanced.notified();
            if holds() {
                return;
            }
            advanced.await;
        }
    }

    pub(super) fn history(&self) -> Option<History> {
        self.state.lock().history.clone()
    }

    pub(super) fn set_history(&self, log: &Log, history: Option<History>) {
        let mut state = self.state.lock();
        if state.history != history && state.phase != Phase::Closed {
            state.marks.push_back((log.end(), history.clone()));
            self.work.notify_one();
        }
        state.history = history;
    }

    pub(super) fn configure(&self, config: &Config) {
        self.update(|state| {
            state.wanted = config.appendonly;
            state.syncs_always = config.appendfsync == AppendFsync::Always;
            state.problem.take_if(|_| !config.appendonly);
        });
        self.work.notify_one();
    }

    /// The files stay as they are, a sound copy of the old data, until a rewrite replaces them.
    pub(super) fn abandon(&self) {
        self.update(|state| {
            state.generation += 1;
            (state.phase, state.sync_wanted) = (Phase::Closed, 0);
        });
        self.work.notify_one();
    }

    pub fn status(&self, log: &Log) -> AofStatus {
        let state = self.state.lock();
        let is_open = state.phase != Phase::Closed;
        AofStatus {
            is_on: state.wanted,
            lacks_base: state.wanted && state.phase != Phase::Complete,
            size: state.size,
            size_after_rewrite: state.size_after_rewrite,
            unwritten: if is_open { log.end().saturating_sub(state.written) } else { 0 },
            slow_syncs: state.slow_syncs,
        }
    }

    fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.failing.store(state.problem.is_some(), Ordering::Relaxed);
        // While there is a problem, no further write is answered.
        if state.problem.is_none() {
            let released = match state.phase {
                Phase::Complete if state.wanted && state.syncs_always => state.synced,
                Phase::Complete if state.wanted => state.written,
                _ => Offset::MAX,
            };
            self.released.store(released, Ordering::Release);
        }
        drop(state);
        self.advanced.notify_waiters();
        result
    }

    /// Like `update`, unless the data has been replaced since `generation`.
    fn update_for(&self, generation: u64, change: impl FnOnce(&mut State)) -> bool {
        self.update(|state| (state.generation == generation).then(|| change(state)).is_some())
    }
}
