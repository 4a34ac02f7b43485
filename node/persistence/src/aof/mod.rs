//! The append-only file: a reader of the write log, in Redis 7's layout.
//!
//! One thread writes whatever the log has gained since its last turn, and then releases the
//! replies that waited for it. So a worker never touches the disk, and under `appendfsync always`
//! one sync serves every client that wrote meanwhile.
//!
//! Locks are taken in this order: `appender`, the keyspace, `state`.

mod annotation;
mod appender;
mod fsync;
mod load;
mod manifest;
mod repair;
mod replay;
mod rewrite;
mod state;
mod writer;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use slotwise_config::{AppendFsync, Config};
use slotwise_engine::keyspace::Frozen;
use slotwise_log::Log;
use slotwise_runtime::sync::{Mutex, Notify, order};
use slotwise_shard::History;
use slotwise_types::Offset;

use self::appender::Appender;
use self::repair::Repairs;
use self::state::AofState;

pub use self::annotation::ReplayPosition;
pub(super) use self::load::LoadedAof;
pub(super) use self::manifest::AofLayout;
pub use self::manifest::Manifest;
pub use self::replay::{ReplayEnd, replay};
pub use self::state::AofStatus;

pub struct Aof {
    /// It is of the current generation exactly while `state` is open.
    appender: Mutex<Option<Appender>, order::AofAppender>,
    /// As it is on disk, while an increment that it lists is appended to.
    manifest: Mutex<Manifest>,
    repairs: Mutex<Repairs>,
    state: Mutex<AofState, order::AofState>,
    /// The last [`AofState::reply_limit`], for workers to read without a lock.
    reply_limit: AtomicU64,
    /// Whether `state` has an error, likewise.
    failing: AtomicBool,
    state_changed: Notify,
    wake_writer: Notify,
}

impl Default for Aof {
    fn default() -> Self {
        Self {
            appender: Mutex::default(),
            manifest: Mutex::default(),
            repairs: Mutex::default(),
            state: Mutex::default(),
            reply_limit: Offset::MAX.into(),
            failing: false.into(),
            state_changed: Notify::new(),
            wake_writer: Notify::new(),
        }
    }
}

impl Aof {
    pub fn is_on(&self) -> bool {
        self.state.lock().is_on()
    }

    #[inline]
    pub fn is_failing(&self) -> bool {
        self.failing.load(Ordering::Relaxed)
    }

    /// For a node that has started without room to open its files.
    pub(super) fn refuse_writes_until_rewritten(&self, error: String) {
        warn_of_failure(&error);
        self.update(|state| state.on_start_failed(error));
    }

    pub(super) fn error(&self) -> Option<String> {
        self.state.lock().error().map(str::to_owned)
    }

    /// How much of the log would survive a power cut.
    pub fn synced(&self) -> Option<Offset> {
        self.state.lock().durable_offset()
    }

    /// Whether a reply that may show the log up to `seen` has to wait.
    #[inline]
    pub fn holds_back(&self, seen: Offset) -> bool {
        seen > self.reply_limit.load(Ordering::Acquire)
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
        let generation = self.update(|state| state.on_sync_requested(offset));
        self.wake_writer.notify_one();
        self.wait_until(|| self.state.lock().has_answered_sync(generation, offset)).await;
    }

    /// Waits for a condition that can change whenever more is written or synced.
    pub async fn wait_until(&self, mut holds: impl FnMut() -> bool) {
        loop {
            let changed = self.state_changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }

    pub(super) fn history(&self) -> Option<History> {
        self.state.lock().history().cloned()
    }

    pub(super) fn set_history(&self, log: &Log, history: Option<History>) {
        let mut state = self.state.lock();
        if state.on_history_changed(history, log.end()) {
            self.wake_writer.notify_one();
        }
    }

    pub(super) fn configure(&self, config: &Config) {
        let syncs_always = config.appendfsync == AppendFsync::Always;
        self.update(|state| state.on_configured(config.appendonly, syncs_always));
        self.wake_writer.notify_one();
    }

    /// Stops appending, because the files describe data that is no longer the node's. It comes
    /// before the log is reset, so that offsets of the current generation never pass the log's end.
    pub(super) fn note_data_replaced(&self, _frozen: &Frozen) {
        self.update(AofState::on_data_replaced);
        self.wake_writer.notify_one();
    }

    pub fn status(&self, log: &Log) -> AofStatus {
        let state = self.state.lock();
        state.status(log.end())
    }

    /// Gives the state an event, and shows the outcome to those who read it without the lock.
    fn update<R>(&self, event: impl FnOnce(&mut AofState) -> R) -> R {
        let mut state = self.state.lock();
        let result = event(&mut state);
        debug_assert!(state.synced() <= state.written());
        self.failing.store(state.error().is_some(), Ordering::Relaxed);
        if let Some(limit) = state.reply_limit() {
            self.reply_limit.store(limit, Ordering::Release);
        }
        drop(state);
        self.state_changed.notify_waiters();
        result
    }
}

fn warn_of_failure(error: &str) {
    tracing::warn!("Writes are refused until the append-only file works: {error}");
}
