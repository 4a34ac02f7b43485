//! Saves and rewrites. One runs at a time, as each holds old values in memory while it does.

use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use slotwise_config::Config;
use slotwise_engine::Engine;
use slotwise_runtime::sync::{Condvar, Mutex, oneshot};
use slotwise_runtime::time::Instant;
use slotwise_types::Offset;

use super::files::{AtomicFile, FileContext};
use super::snapshot::RdbSnapshot;
use super::watchdog;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobKind {
    Save,
    Rewrite,
}

#[derive(Clone, Default)]
pub(super) struct JobStats {
    pub scheduled: bool,
    pub started: u64,
    pub consecutive_failures: u32,
    pub last_ended: Option<Instant>,
    pub last_took: Option<Duration>,
}

impl JobStats {
    fn note_start(&mut self) {
        self.scheduled = false;
        self.started += 1;
    }

    fn note_end(&mut self, succeeded: bool, started: Instant) {
        self.consecutive_failures =
            if succeeded { 0 } else { self.consecutive_failures.saturating_add(1) };
        (self.last_ended, self.last_took) = (Some(Instant::now()), Some(started.elapsed()));
    }
}

#[derive(Clone, Default)]
pub(super) struct JobState {
    pub running: Option<(JobKind, Instant)>,
    pub keys_in_running: usize,
    pub saves: JobStats,
    pub rewrites: JobStats,
    /// Unix seconds of the last successful save, or of the start.
    pub last_save: u64,
    pub changes_at_last_save: u64,
    /// The offset of the last successful save.
    pub saved_offset: Option<Offset>,
}

impl JobState {
    pub fn stats(&mut self, kind: JobKind) -> &mut JobStats {
        match kind {
            JobKind::Save => &mut self.saves,
            JobKind::Rewrite => &mut self.rewrites,
        }
    }
}

#[derive(Default)]
pub struct Jobs {
    pub(super) state: Mutex<JobState>,
    pub(super) last_save_failed: AtomicBool,
    cancelled: AtomicBool,
    idle: Condvar,
}

impl Jobs {
    /// Fails with the kind of job that is running.
    pub fn try_claim(&'static self, kind: JobKind) -> Result<SnapshotJob, JobKind> {
        let mut state = self.state.lock();
        match state.running {
            Some((running, _)) => Err(running),
            None => Ok(self.grant(&mut state, kind)),
        }
    }

    /// Blocks until whatever is running has ended.
    pub fn claim(&'static self, kind: JobKind) -> SnapshotJob {
        let mut state = self.state.lock();
        self.idle.wait_while(&mut state, |state| state.running.is_some());
        self.grant(&mut state, kind)
    }

    /// Cancels whatever is running, and takes its place. Blocks.
    pub(super) fn seize(&'static self, kind: JobKind) -> SnapshotJob {
        let mut state = self.state.lock();
        while state.running.is_some() {
            self.cancelled.store(true, Relaxed);
            self.idle.wait(&mut state);
        }
        self.grant(&mut state, kind)
    }

    pub fn running(&self) -> Option<JobKind> {
        self.state.lock().running.map(|(kind, _)| kind)
    }

    fn grant(&'static self, state: &mut JobState, kind: JobKind) -> SnapshotJob {
        debug_assert!(state.running.is_none(), "two jobs at once");
        self.cancelled.store(false, Relaxed);
        (state.running, state.keys_in_running) = (Some((kind, Instant::now())), 0);
        SnapshotJob { jobs: self, kind, on_snapshot: None }
    }

    /// Asks for a job of this kind as soon as no other is running.
    pub fn schedule(&self, kind: JobKind) {
        self.state.lock().stats(kind).scheduled = true;
    }

    pub fn cancel(&self, kind: JobKind) {
        let mut state = self.state.lock();
        state.stats(kind).scheduled = false;
        if state.running.is_some_and(|(running, _)| running == kind) {
            self.cancelled.store(true, Relaxed);
        }
    }

    /// As if a save had just failed, so that it is tried again.
    pub(super) fn note_that_saving_fails(&self) {
        self.last_save_failed.store(true, Relaxed);
        let mut state = self.state.lock();
        (state.saves.consecutive_failures, state.saves.last_ended) = (1, Some(Instant::now()));
    }

    pub fn last_save(&self) -> u64 {
        self.state.lock().last_save
    }
}

/// The right to run one job, and so to replace files. There is at most one.
pub struct SnapshotJob {
    jobs: &'static Jobs,
    kind: JobKind,
    on_snapshot: Option<oneshot::Sender<()>>,
}

impl SnapshotJob {
    pub(super) fn kind(&self) -> JobKind {
        self.kind
    }

    /// The receiver hears when later writes can no longer be in the job's snapshot.
    pub(super) fn snapshot_taken(&mut self) -> oneshot::Receiver<()> {
        let (sender, taken) = oneshot::channel();
        self.on_snapshot = Some(sender);
        taken
    }

    /// Does the job's work, and logs and counts its outcome.
    pub(super) fn record(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let (jobs, started) = (self.jobs, Instant::now());
        jobs.state.lock().stats(self.kind).note_start();
        let outcome = work(self);
        let what = match self.kind {
            JobKind::Save => "Saving the snapshot",
            JobKind::Rewrite => "Rewriting the append-only file",
        };
        match &outcome {
            Ok(()) => tracing::info!("{what} took {:.3} s", started.elapsed().as_secs_f64()),
            Err(_) if jobs.cancelled.load(Relaxed) => {
                tracing::info!("{what} was cancelled");
                return outcome;
            }
            Err(problem) => tracing::warn!("{what} failed: {problem:#}"),
        }
        if self.kind == JobKind::Save {
            jobs.last_save_failed.store(outcome.is_err(), Relaxed);
        }
        jobs.state.lock().stats(self.kind).note_end(outcome.is_ok(), started);
        outcome
    }

    pub(super) fn note_snapshot_taken(&mut self, snapshot: &RdbSnapshot) {
        self.jobs.state.lock().keys_in_running = snapshot.counts.keys;
        if let Some(waiter) = self.on_snapshot.take() {
            // The client that asked may have left.
            let _ = waiter.send(());
        }
    }

    /// Replaces the file at `path`, unless the job is cancelled or its disk stalls.
    pub(super) fn write(
        &self,
        engine: &'static Engine,
        snapshot: RdbSnapshot,
        config: &Config,
        path: &Path,
    ) -> Result<()> {
        debug_assert_eq!(self.jobs.running(), Some(self.kind));
        let incremental_fsync = match self.kind {
            JobKind::Save => config.rdb_save_incremental_fsync,
            JobKind::Rewrite => config.aof_rewrite_incremental_fsync,
        };
        let _watchdog = watchdog::watch(engine, snapshot.handle());
        let file = AtomicFile::create(path, incremental_fsync)?;
        let sink = Cancellable { file, cancelled: &self.jobs.cancelled };
        let sink = snapshot.write(config, sink).file_context("write", path)?;
        Ok(sink.file.commit()?)
    }
}

impl Drop for SnapshotJob {
    fn drop(&mut self) {
        let ended = self.jobs.state.lock().running.take();
        debug_assert_eq!(ended.map(|(kind, _)| kind), Some(self.kind));
        self.jobs.idle.notify_all();
    }
}

struct Cancellable<'a> {
    file: AtomicFile,
    cancelled: &'a AtomicBool,
}

impl Write for Cancellable<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.cancelled.load(Relaxed) {
            true => Err(io::Error::other("it was cancelled")),
            false => self.file.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
