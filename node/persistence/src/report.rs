//! `INFO persistence`.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_engine::clock;
use slotwise_engine::stats::Fields;

use super::jobs::{JobKind, JobState, JobStats};
use crate::Persistence;

impl Persistence {
    pub fn info(&self, fields: &mut Fields) {
        let jobs = self.jobs.state.lock().clone();
        let aof = self.aof.status(&self.engine.log);
        let is_rewriting = seconds_running(&jobs, JobKind::Rewrite).is_some();
        let status = |failed: bool| if failed { "err" } else { "ok" };
        let took = |stats: &JobStats| stats.last_took.map(|time| time.as_secs());

        fields.flag("loading", self.engine.status.is_loading());
        fields.add("current_save_keys_total", jobs.running.map_or(0, |_| jobs.keys_in_running));
        let changes = self.changes().saturating_sub(jobs.changes_at_last_save);
        fields.add("rdb_changes_since_last_save", changes);
        fields.flag("rdb_bgsave_in_progress", seconds_running(&jobs, JobKind::Save).is_some());
        fields.add("rdb_last_save_time", jobs.last_save);
        fields.add("rdb_last_bgsave_status", status(jobs.saves.consecutive_failures > 0));
        add_seconds(fields, "rdb_last_bgsave_time_sec", took(&jobs.saves));
        add_seconds(fields, "rdb_current_bgsave_time_sec", seconds_running(&jobs, JobKind::Save));
        fields.add("rdb_saves", jobs.saves.started);
        fields.add("rdb_last_load_keys_loaded", self.progress.keys_loaded.load(Relaxed));

        fields.flag("aof_enabled", aof.is_on);
        fields.flag("aof_rewrite_in_progress", is_rewriting);
        let is_waiting = jobs.rewrites.scheduled || (aof.lacks_base && !is_rewriting);
        fields.flag("aof_rewrite_scheduled", is_waiting);
        add_seconds(fields, "aof_last_rewrite_time_sec", took(&jobs.rewrites));
        add_seconds(
            fields,
            "aof_current_rewrite_time_sec",
            seconds_running(&jobs, JobKind::Rewrite),
        );
        fields.add("aof_last_bgrewrite_status", status(jobs.rewrites.consecutive_failures > 0));
        fields.add("aof_rewrites", jobs.rewrites.started);
        fields.add("aof_rewrites_consecutive_failures", jobs.rewrites.consecutive_failures);
        fields.add("aof_last_write_status", status(self.aof.is_failing()));
        if aof.is_on {
            fields.add("aof_current_size", aof.size);
            fields.add("aof_base_size", aof.size_after_rewrite);
            fields.flag("aof_pending_rewrite", is_waiting);
            fields.add("aof_buffer_length", aof.unwritten);
            fields.add("aof_delayed_fsync", aof.slow_syncs);
        }
        if !self.has_loaded.load(Relaxed) {
            self.loading_info(fields);
        }
    }

    fn loading_info(&self, fields: &mut Fields) {
        let loading = &self.progress;
        let (total, read) = (loading.total_bytes.load(Relaxed), loading.read_bytes.load(Relaxed));
        let started_at = loading.started_at.load(Relaxed);
        let elapsed = clock::now().saturating_sub(started_at) / 1000;
        fields.add("loading_start_time", started_at / 1000);
        fields.add("loading_total_bytes", total);
        fields.add("loading_loaded_bytes", read);
        fields.add(
            "loading_loaded_perc",
            format_args!("{:.2}", 100.0 * read as f64 / total.max(1) as f64),
        );
        let left = elapsed.saturating_mul(total.saturating_sub(read)).checked_div(read);
        fields.add("loading_eta_seconds", left.unwrap_or(1));
    }
}

fn seconds_running(jobs: &JobState, kind: JobKind) -> Option<u64> {
    jobs.running.filter(|(running, _)| *running == kind).map(|(_, since)| since.elapsed().as_secs())
}

fn add_seconds(fields: &mut Fields, name: &'static str, seconds: Option<u64>) {
    fields.add(name, seconds.map_or(-1, i128::from));
}
