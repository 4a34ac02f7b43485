//! What happens by the clock: save points, automatic rewrites and `appendfsync everysec`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_config::{AppendFsync, Config, SavePoint};
use slotwise_engine::clock;
use slotwise_runtime::thread;
use slotwise_runtime::time::Instant;

use super::aof::AofStatus;
use super::jobs::{JobKind, JobState, JobStats};
use crate::Persistence;

const TICK: Duration = Duration::from_millis(100);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(60);

pub(super) fn run(persistence: &'static Persistence) {
    let mut last_sync = Instant::now();
    loop {
        thread::sleep(TICK);
        let config = persistence.engine.config.snapshot();
        if persistence.write_refusal(&config).is_none() {
            persistence.started_on_full_disk.store(false, Relaxed);
        }
        let state = persistence.jobs.state.lock().clone();
        let changes = persistence.changes().saturating_sub(state.changes_at_last_save);
        let aof = persistence.aof.status(&persistence.engine.log);
        let save_failed = persistence.jobs.last_save_failed.load(Relaxed);
        if !persistence.files_are_only_copy.load(Relaxed)
            && let Some(kind) = due_job(&config, &state, &aof, changes, save_failed)
            && let Ok(job) = persistence.jobs.try_claim(kind)
            && let Err(error) = persistence.spawn_job(job)
        {
            tracing::warn!("Cannot start a thread to save the data: {error}");
        }
        let skips_sync = config.no_appendfsync_on_rewrite && state.running.is_some();
        if config.appendfsync == AppendFsync::Everysec
            && !skips_sync
            && last_sync.elapsed() >= SYNC_INTERVAL
        {
            last_sync = Instant::now();
            persistence.aof.sync_in_background();
        }
    }
}

fn due_job(
    config: &Config,
    state: &JobState,
    aof: &AofStatus,
    changes: u64,
    save_failed: bool,
) -> Option<JobKind> {
    let growth = aof.size.saturating_sub(aof.size_after_rewrite).saturating_mul(100);
    let percentage = config.auto_aof_rewrite_percentage;
    let has_grown = aof.is_on
        && percentage > 0
        && aof.size > config.auto_aof_rewrite_min_size
        && growth >= aof.size_after_rewrite.saturating_mul(percentage);
    let since_save = Duration::from_secs((clock::now() / 1000).saturating_sub(state.last_save));
    // After a failure writes are refused, so no further change would ever bring a save point.
    let is_reached =
        |it: &SavePoint| save_failed || (changes >= it.changes && since_save > it.after);
    let at_save_point = config.save.iter().any(is_reached);

    let is_due =
        |stats: &JobStats, is_triggered| stats.scheduled || (is_triggered && may_retry(stats));
    if is_due(&state.rewrites, aof.lacks_base) {
        Some(JobKind::Rewrite)
    } else if is_due(&state.saves, at_save_point) {
        Some(JobKind::Save)
    } else {
        is_due(&state.rewrites, has_grown).then_some(JobKind::Rewrite)
    }
}

/// The pause doubles with each failure, so that a full disk is not filled again and again.
fn may_retry(stats: &JobStats) -> bool {
    let pause = Duration::from_secs(2u64.saturating_pow(stats.consecutive_failures) / 2);
    stats.last_ended.is_none_or(|ended| ended.elapsed() >= pause.min(MAX_RETRY_PAUSE))
}
