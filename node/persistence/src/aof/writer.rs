//! When the increment is written and synced, and what happens when the disk refuses.

use std::sync::Arc;
use std::time::Duration;

use slotwise_config::Config;
use slotwise_memory as memory;
use slotwise_runtime::probe;
use slotwise_runtime::sync::MutexGuard;
use slotwise_runtime::task::Runtime;
use slotwise_runtime::time::Instant;
use slotwise_runtime::{select, thread};
use slotwise_types::Offset;

use super::appender::{Appender, Fault};
use super::{Aof, Phase};
use crate::files::FileError;
use crate::{Persistence, volume};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
const SLOW_SYNC: Duration = Duration::from_secs(2);
/// Where nothing waits for the increment, it is given up this far behind, for a new base.
const LONGEST_LAG: usize = 1 << 30;

pub fn run_writer(persistence: &'static Persistence, runtime: &Runtime) {
    let aof = &persistence.aof;
    loop {
        let grown = persistence.engine.log.changed();
        let mut appender = aof.appender.lock();
        let limit = persistence.engine.log.end();
        let (wanted, must_sync) = {
            let state = aof.state.lock();
            (state.wanted, state.syncs_always || state.sync_wanted > state.synced)
        };
        let outcome = aof.flush(persistence, &mut appender, limit, must_sync || !wanted);
        if !wanted && let Some(closed) = appender.take() {
            aof.update_for(closed.generation, |state| state.phase = Phase::Closed);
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
                () = aof.work.notified() => {}
            }
        });
    }
}

impl Aof {
    /// Writes the log up to `limit`. Afterwards `slot` is empty if the increment had to be given up.
    pub(super) fn flush(
        &self,
        persistence: &Persistence,
        slot: &mut Option<Appender>,
        limit: Offset,
        sync: bool,
    ) -> Result<(), String> {
        let Some(appender) = slot else { return Ok(()) };
        let generation = appender.generation;
        let config = persistence.engine.config.snapshot();
        appender.reader.set_max_lag(self.max_lag(persistence, &config).map(|bytes| bytes as u64));
        let repaired = self.repairs.lock().carry_out().map_err(Fault::Write);
        let with_timestamps = config.aof_timestamp_enabled;
        match repaired.and_then(|()| appender.write_until(limit, &self.state, with_timestamps)) {
            Ok(()) => {}
            Err(Fault::Write(error)) => return Err(self.fail(generation, &error, false)),
            Err(Fault::Outdated) => {
                *slot = None;
                self.update_for(generation, |state| state.phase = Phase::Closed);
                return Ok(());
            }
        }
        let (written, growth) = (appender.reader.position(), std::mem::take(&mut appender.growth));
        let unsynced = written.saturating_sub(self.state.lock().synced);
        // The appender only starts writeback, which a slow disk may not keep up with.
        let is_too_dirty = volume::dirty_limit().is_some_and(|limit| unsynced > 4 * limit);
        let sync = is_too_dirty || (sync && (growth > 0 || unsynced > 0));
        if sync && let Err(error) = appender.increment.sync() {
            *slot = None;
            return Err(self.fail(generation, &error, true));
        }
        self.update_for(generation, |state| {
            state.written = written;
            state.size += growth;
            if sync {
                state.synced = written;
            }
            if state.phase == Phase::Complete && state.problem.take().is_some() {
                tracing::warn!("The append-only file can be written again");
            }
        });
        Ok(())
    }

    /// `None` while the lag is bounded by those who wait for the disk: writers, or a replica's link.
    fn max_lag(&self, persistence: &Persistence, config: &Config) -> Option<usize> {
        if persistence.engine.status.is_replica() {
            let goes_on = self.is_failing() && config.replica_ignore_disk_write_errors;
            let share_of_limit = memory::limit().map_or(usize::MAX, |limit| limit / 16);
            return goes_on.then_some(LONGEST_LAG.min(share_of_limit));
        }
        // Replies do not wait for an increment that has no base yet, but they do for memory.
        let lacks_base = self.state.lock().phase == Phase::AwaitingBase;
        (lacks_base && memory::limit().is_none()).then_some(LONGEST_LAG)
    }

    /// After a failed sync the system may have dropped the data, and would not say so again. Then
    /// only a new base can be trusted.
    fn fail(&self, generation: u64, error: &FileError, needs_base: bool) -> String {
        probe::reached("AOF write failed");
        let problem = error.to_string();
        self.update_for(generation, |state| {
            if needs_base {
                state.phase = Phase::Closed;
            }
            if state.wanted && state.problem.replace(problem.clone()).is_none() {
                tracing::warn!("Writes are refused until the append-only file works: {problem}");
            }
        });
        problem
    }

    /// `appendfsync everysec`. The writer carries on meanwhile.
    pub(crate) fn sync_in_background(&self) {
        let appender = self.appender.lock();
        let Some(increment) = appender.as_ref().map(|open| open.increment.clone()) else { return };
        let (generation, written, synced) = {
            let state = self.state.lock();
            (state.generation, state.written, state.synced)
        };
        drop(appender);
        if synced >= written {
            return;
        }
        let started = Instant::now();
        let outcome = increment.sync();
        let mut appender = self.appender.lock();
        match outcome {
            Err(error) => {
                appender.take_if(|open| open.generation == generation);
                self.fail(generation, &error, true);
            }
            Ok(())
                if appender
                    .as_ref()
                    .is_some_and(|open| Arc::ptr_eq(&open.increment, &increment)) =>
            {
                self.update_for(generation, |state| {
                    state.synced = state.synced.max(written);
                    state.slow_syncs += u64::from(started.elapsed() > SLOW_SYNC);
                });
            }
            Ok(()) => {}
        }
    }

    /// Writes and syncs all of the log, and gives the offset that a restart would reach.
    pub(crate) fn sync_now(&self, persistence: &Persistence) -> Result<Offset, String> {
        let mut appender = self.appender.lock();
        self.flush(persistence, &mut appender, persistence.engine.log.end(), true)?;
        self.synced().ok_or_else(|| "the append-only file has no base".to_owned())
    }
}
