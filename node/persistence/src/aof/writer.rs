//! Writing and syncing the increment, and what happens when the disk refuses.

use std::sync::Arc;
use std::time::Duration;

use slotwise_config::Config;
use slotwise_engine::Engine;
use slotwise_log::{Log, LogReader};
use slotwise_memory as memory;
use slotwise_runtime::sync::MutexGuard;
use slotwise_runtime::task::Runtime;
use slotwise_runtime::time::Instant;
use slotwise_runtime::{probe, select, thread};
use slotwise_types::Offset;

use super::appender::{AppendError, Appender, Increment};
use super::state::{AofState, Flushed, Generation, IncrementStart};
use super::{Aof, warn_of_failure};
use crate::files::FileError;
use crate::volume;

const RETRY_PAUSE: Duration = Duration::from_millis(100);
const SLOW_SYNC: Duration = Duration::from_secs(2);
/// An increment that nobody waits for is closed once it is this far behind, and gets a new base.
const MAX_LAG: usize = 1 << 30;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fsync {
    Yes,
    /// Unless too much of the file is dirty for the memory limit.
    No,
}

impl Aof {
    /// The writer's thread.
    pub(crate) fn run_writer(&self, engine: &Engine, runtime: &Runtime) {
        loop {
            let grown = engine.log.changed();
            let mut appender = self.appender.lock();
            let limit = engine.log.end();
            let (is_on, fsync) = {
                let state = self.state.lock();
                (state.is_on(), if state.needs_sync() { Fsync::Yes } else { Fsync::No })
            };
            let outcome = self.flush(engine, &mut appender, limit, fsync);
            if !is_on && let Some(closed) = appender.take() {
                self.update(|state| state.on_increment_closed(closed.generation));
            }
            let is_open = appender.is_some();
            // Fairly, or a busy writer would keep a rewrite from ever starting.
            MutexGuard::unlock_fair(appender);
            if outcome.is_err() {
                thread::sleep(RETRY_PAUSE);
                continue;
            }
            runtime.block_on(async {
                select! {
                    () = grown, if is_open => {}
                    () = self.wake_writer.notified() => {}
                }
            });
        }
    }

    /// `None` if the data has been replaced since `start`.
    pub(super) fn start_appending(
        &self,
        log: &Log,
        increment: Increment,
        reader: LogReader,
        start: IncrementStart,
    ) -> Option<Appender> {
        debug_assert_eq!(reader.position(), start.offset);
        let is_current = self.update(|state| state.on_increment_opened(&start, log.end()));
        self.wake_writer.notify_one();
        is_current.then(|| Appender::new(start.generation, increment, reader, start.history))
    }

    /// Writes the log up to `limit`. Afterwards `current` is empty if the increment had to be closed.
    pub(super) fn flush(
        &self,
        engine: &Engine,
        current: &mut Option<Appender>,
        limit: Offset,
        fsync: Fsync,
    ) -> Result<(), String> {
        debug_assert!(self.agrees_with(current.as_ref()), "the appender and the state disagree");
        let Some(appender) = current else { return Ok(()) };
        let generation = appender.generation;
        let config = engine.config.snapshot();
        appender.reader.set_max_lag(self.max_lag(engine, &config).map(|bytes| bytes as u64));
        let repaired = self.repairs.lock().apply().map_err(AppendError::Write);
        let with_timestamps = config.aof_timestamp_enabled;
        match repaired.and_then(|()| appender.write_until(limit, &self.state, with_timestamps)) {
            Ok(()) => {}
            Err(AppendError::Write(error)) => {
                return Err(self.fail(AofState::on_write_failed, generation, &error));
            }
            Err(AppendError::Outdated) => {
                *current = None;
                self.update(|state| state.on_increment_closed(generation));
                return Ok(());
            }
        }
        let (offset, bytes) = (appender.reader.position(), std::mem::take(&mut appender.growth));
        let unsynced = offset.saturating_sub(self.state.lock().synced());
        // The appender only starts writeback, which a slow disk may not keep up with.
        let is_too_dirty = volume::dirty_limit().is_some_and(|limit| unsynced > 4 * limit);
        let has_changed = bytes > 0 || unsynced > 0;
        let syncs = is_too_dirty || (fsync == Fsync::Yes && has_changed);
        if syncs && let Err(error) = appender.increment.sync() {
            *current = None;
            return Err(self.fail(AofState::on_sync_failed, generation, &error));
        }
        let flushed = Flushed { offset, bytes, is_synced: syncs };
        self.update(|state| {
            if state.on_flushed(generation, &flushed, engine.log.end()) {
                tracing::warn!("The append-only file can be written again");
            }
        });
        Ok(())
    }

    fn agrees_with(&self, appender: Option<&Appender>) -> bool {
        let state = self.state.lock();
        state.is_open() == appender.is_some_and(|it| state.is_current(it.generation))
    }

    /// `None` while the lag is bounded by those who wait for the disk: writers, or a replica's link.
    fn max_lag(&self, engine: &Engine, config: &Config) -> Option<usize> {
        if engine.status.is_replica() {
            let ignores_disk = self.is_failing() && config.replica_ignore_disk_write_errors;
            let share_of_limit = memory::limit().map_or(usize::MAX, |limit| limit / 16);
            return ignores_disk.then_some(MAX_LAG.min(share_of_limit));
        }
        // Replies do not wait for an increment that has no base yet. Under a memory limit, writers
        // still wait for the memory that its lag takes.
        let awaits_base = self.state.lock().awaits_base();
        (awaits_base && memory::limit().is_none()).then_some(MAX_LAG)
    }

    fn fail(
        &self,
        event: fn(&mut AofState, Generation, String) -> bool,
        generation: Generation,
        error: &FileError,
    ) -> String {
        probe::reached("AOF write failed");
        let error = error.to_string();
        self.update(|state| {
            if event(state, generation, error.clone()) {
                warn_of_failure(&error);
            }
        });
        error
    }

    /// `appendfsync everysec`. The writer carries on meanwhile.
    pub(crate) fn sync_in_background(&self) {
        let appender = self.appender.lock();
        let Some(increment) = appender.as_ref().map(|open| open.increment.clone()) else { return };
        let (generation, written, synced) = {
            let state = self.state.lock();
            (state.generation(), state.written(), state.synced())
        };
        drop(appender);
        if synced >= written {
            return;
        }
        let started = Instant::now();
        let outcome = increment.sync();
        let mut appender = self.appender.lock();
        if let Err(error) = outcome {
            appender.take_if(|open| open.generation == generation);
            self.fail(AofState::on_sync_failed, generation, &error);
            return;
        }
        // A rewrite may have begun another increment, of which this sync says nothing.
        if appender.as_ref().is_some_and(|open| Arc::ptr_eq(&open.increment, &increment)) {
            let was_slow = started.elapsed() > SLOW_SYNC;
            self.update(|state| state.on_background_sync(generation, written, was_slow));
        }
    }

    /// Writes and syncs all of the log, and gives the offset that a restart would reach.
    pub(crate) fn sync_now(&self, engine: &Engine) -> Result<Offset, String> {
        let mut appender = self.appender.lock();
        self.flush(engine, &mut appender, engine.log.end(), Fsync::Yes)?;
        self.synced().ok_or_else(|| "the append-only file has no base".to_owned())
    }
}
