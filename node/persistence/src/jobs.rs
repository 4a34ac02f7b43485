//! Saves and rewrites. One runs at a time, as each holds old values in memory while it does.

use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use slotwise_config::Config;
use slotwise_engine::clock;
use slotwise_runtime::sync::{Condvar, Mutex, oneshot};
use slotwise_runtime::thread;
use slotwise_runtime::time::Instant;
use slotwise_types::{Offset, Slot};

use super::files::{NamingFile, Replacement};
use super::{Cut, aof, watchdog};
use crate::Persistence;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobKind {
    Save,
    Rewrite,
}

#[derive(Clone, Default)]
pub(super) struct Record {
    pub scheduled: bool,
    pub started: u64,
    pub consecutive_failures: u32,
    pub last_ended: Option<Instant>,
    pub last_took: Option<Duration>,
}

impl Record {
    fn note_start(&mut self) {
        self.scheduled = false;
        self.started += 1;
    }
}

#[derive(Clone, Default)]
pub(super) struct JobState {
    pub running: Option<(JobKind, Instant)>,
    pub keys_in_running: usize,
    pub saves: Record,
    pub rewrites: Record,
    /// Unix seconds of the last successful save, or of the start.
    pub last_save: u64,
    pub changes_at_last_save: u64,
    /// The offset of the last successful save.
    pub saved_offset: Option<Offset>,
}

impl JobState {
    pub fn record(&mut self, kind: JobKind) -> &mut Record {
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
    /// Otherwise, says what is running.
    pub fn try_claim(
        &self,
        persistence: &'static Persistence,
        kind: JobKind,
    ) -> Result<Job, JobKind> {
        let mut state = self.state.lock();
        match state.running {
            Some((running, _)) => Err(running),
            None => Ok(self.grant(persistence, &mut state, kind)),
        }
    }

    /// Blocks until whatever is running has ended.
    pub fn claim(&self, persistence: &'static Persistence, kind: JobKind) -> Job {
        let mut state = self.state.lock();
        self.idle.wait_while(&mut state, |state| state.running.is_some());
        self.grant(persistence, &mut state, kind)
    }

    /// Stops whatever is running, and takes its place. Blocks.
    pub(super) fn seize(&self, persistence: &'static Persistence, kind: JobKind) -> Job {
        let mut state = self.state.lock();
        while state.running.is_some() {
            self.cancelled.store(true, Relaxed);
            self.idle.wait(&mut state);
        }
        self.grant(persistence, &mut state, kind)
    }

    pub fn running(&self) -> Option<JobKind> {
        self.state.lock().running.map(|(kind, _)| kind)
    }

    fn grant(&self, persistence: &'static Persistence, state: &mut JobState, kind: JobKind) -> Job {
        self.cancelled.store(false, Relaxed);
        (state.running, state.keys_in_running) = (Some((kind, Instant::now())), 0);
        Job { persistence, kind, on_cut: None }
    }

    /// Has it run once nothing else is running.
    pub fn schedule(&self, kind: JobKind) {
        self.state.lock().record(kind).scheduled = true;
    }

    pub fn cancel(&self, kind: JobKind) {
        let mut state = self.state.lock();
        state.record(kind).scheduled = false;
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

/// The right to run one job.
pub struct Job {
    persistence: &'static Persistence,
    kind: JobKind,
    on_cut: Option<oneshot::Sender<()>>,
}

impl Job {
    /// Runs it on a thread of its own. The receiver hears when the snapshot has been cut.
    pub fn spawn(mut self) -> io::Result<oneshot::Receiver<()>> {
        let (on_cut, cut) = oneshot::channel();
        self.on_cut = Some(on_cut);
        thread::spawn("snapshot", move || drop(self.run()))?;
        Ok(cut)
    }

    /// Runs it on a thread of its own, and waits for the outcome.
    pub(super) async fn run_on_own_thread(mut self) -> Result<(), String> {
        let (ended, outcome) = oneshot::channel();
        thread::spawn("snapshot", move || drop(ended.send(self.run())))
            .map_err(|error| error.to_string())?;
        outcome.await.map_err(|error| error.to_string())?
    }

    /// Blocks. The outcome is logged and recorded as well as returned.
    pub fn run(&mut self) -> Result<(), String> {
        self.attempt().map_err(|error| format!("{error:#}"))
    }

    pub(super) fn attempt(&mut self) -> Result<()> {
        ensure!(
            !self.persistence.files_are_only_copy.load(Relaxed),
            "the files are this replica's only copy until a full sync has been loaded"
        );
        let (jobs, started) = (&self.persistence.jobs, Instant::now());
        jobs.state.lock().record(self.kind).note_start();
        let (outcome, what) = match self.kind {
            JobKind::Save => (self.save(), "Saving the snapshot"),
            JobKind::Rewrite => {
                (aof::rewrite(self.persistence, self), "Rewriting the append-only file")
            }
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
        let mut state = jobs.state.lock();
        let record = state.record(self.kind);
        record.consecutive_failures =
            if outcome.is_ok() { 0 } else { record.consecutive_failures.saturating_add(1) };
        (record.last_ended, record.last_took) = (Some(Instant::now()), Some(started.elapsed()));
        outcome
    }

    fn save(&mut self) -> Result<()> {
        let (persistence, config) = (self.persistence, self.persistence.engine.config.snapshot());
        let mut frozen = persistence.engine.keyspace.freeze();
        let (cut, changes) =
            (Cut::new(persistence, &mut frozen, Slot::all()), super::changes(persistence));
        drop(frozen);
        let offset = cut.offset;
        self.has_cut(&cut);
        let path = config.dir.join(&config.dbfilename);
        self.write(cut, &config, &path, config.rdb_save_incremental_fsync)?;
        let mut state = persistence.jobs.state.lock();
        (state.last_save, state.changes_at_last_save) = (clock::now() / 1000, changes);
        state.saved_offset = Some(offset);
        Ok(())
    }

    pub(super) fn has_cut(&mut self, cut: &Cut) {
        self.persistence.jobs.state.lock().keys_in_running = cut.counts.keys;
        self.on_cut.take().map(|waiter| waiter.send(()));
    }

    pub(super) fn write(
        &self,
        cut: Cut,
        config: &Config,
        path: &Path,
        sync_as_it_grows: bool,
    ) -> Result<()> {
        let _watchdog = watchdog::watch(self.persistence, cut.handle());
        let file = Replacement::create(path, sync_as_it_grows)?;
        let sink = Cancellable { file, cancelled: &self.persistence.jobs.cancelled };
        let sink = cut.write(config, sink).naming("write", path)?;
        Ok(sink.file.commit()?)
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let jobs = &self.persistence.jobs;
        jobs.state.lock().running = None;
        jobs.idle.notify_all();
    }
}

struct Cancellable<'a> {
    file: Replacement,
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
