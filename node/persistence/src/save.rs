//! Running a save or a rewrite.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use slotwise_engine::clock;
use slotwise_runtime::sync::oneshot;
use slotwise_runtime::thread;
use slotwise_types::Slot;

use crate::Persistence;
use crate::jobs::{JobKind, SnapshotJob};

impl Persistence {
    /// Runs it on a thread of its own. The receiver hears when the snapshot has been taken.
    pub(crate) fn spawn_job(
        &'static self,
        mut job: SnapshotJob,
    ) -> io::Result<oneshot::Receiver<()>> {
        let taken = job.snapshot_taken();
        thread::spawn("snapshot", move || drop(self.run_job(&mut job)))?;
        Ok(taken)
    }

    /// Runs it on a thread of its own, and waits for the outcome.
    pub(crate) async fn await_job(&'static self, mut job: SnapshotJob) -> Result<(), String> {
        let (ended, outcome) = oneshot::channel();
        thread::spawn("snapshot", move || drop(ended.send(self.run_job(&mut job))))
            .map_err(|error| error.to_string())?;
        outcome.await.map_err(|error| error.to_string())?
    }

    /// Blocks. The outcome is logged and counted as well as returned.
    pub(crate) fn run_job(&self, job: &mut SnapshotJob) -> Result<(), String> {
        self.try_job(job).map_err(|error| format!("{error:#}"))
    }

    /// The same, for a caller that looks at the error's cause.
    pub(crate) fn try_job(&self, job: &mut SnapshotJob) -> Result<()> {
        ensure!(
            !self.files_are_only_copy.load(Relaxed),
            "the files are this replica's only copy until a full sync has been loaded"
        );
        job.record(|job| match job.kind() {
            JobKind::Save => self.save(job),
            JobKind::Rewrite => self.aof.rewrite(self.engine, self.scripting, job),
        })
    }

    fn save(&self, job: &mut SnapshotJob) -> Result<()> {
        let config = self.engine.config.snapshot();
        let mut frozen = self.engine.keyspace.freeze();
        let (snapshot, changes) = (self.snapshot(&mut frozen, Slot::all()), self.changes());
        drop(frozen);
        let offset = snapshot.offset;
        job.note_snapshot_taken(&snapshot);
        job.write(self.engine, snapshot, &config, &config.dir.join(&config.dbfilename))?;
        let mut state = self.jobs.state.lock();
        (state.last_save, state.changes_at_last_save) = (clock::now() / 1000, changes);
        state.saved_offset = Some(offset);
        Ok(())
    }
}
