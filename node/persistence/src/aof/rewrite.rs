//! Replacing the files with a new base. The manifest lists a loadable set of files at every step:
//! the old ones; those and a new increment; then the new base and that increment.

use anyhow::{Error, Result, ensure};
use slotwise_engine::Engine;
use slotwise_runtime::probe;
use slotwise_scripting::Scripting;
use slotwise_types::Slot;

use super::Aof;
use super::appender::Increment;
use super::manifest::{AofLayout, Manifest, ManifestEntry};
use super::state::{Generation, IncrementStart};
use super::writer::Fsync;
use crate::files;
use crate::jobs::{JobKind, SnapshotJob};
use crate::snapshot::RdbSnapshot;

struct Rewrite {
    snapshot: RdbSnapshot,
    generation: Generation,
    base: ManifestEntry,
    /// `None` if the AOF is off, and only a base was asked for.
    increment: Option<ManifestEntry>,
}

impl Aof {
    pub(crate) fn rewrite(
        &self,
        engine: &'static Engine,
        scripting: &Scripting,
        job: &mut SnapshotJob,
    ) -> Result<()> {
        debug_assert_eq!(job.kind(), JobKind::Rewrite);
        let config = engine.config.snapshot();
        let layout = AofLayout::of(&config);
        let Rewrite { mut snapshot, generation, base, increment } =
            self.begin_rewrite(engine, scripting, &layout)?;
        job.note_snapshot_taken(&snapshot);
        snapshot.aux.push(("aof-base", "1".to_owned()));

        let path = layout.path(&base);
        let manifest = Manifest { base: Some(base), increments: increment.into_iter().collect() };
        let outcome = job
            .write(engine, snapshot, &config, &path)
            .and_then(|()| self.commit_rewrite(engine, &layout, generation, &manifest));
        if outcome.is_err() {
            let mut appender = self.appender.lock();
            if self.update(|state| state.on_rewrite_failed(generation)) {
                *appender = None;
            }
            return outcome;
        }
        files::remove_matching(&layout.folder, |name| layout.owns(name) && !manifest.lists(name));
        Ok(())
    }

    /// Takes the snapshot for the new base, and sends the writes after it to a new increment.
    fn begin_rewrite(
        &self,
        engine: &'static Engine,
        scripting: &Scripting,
        layout: &AofLayout,
    ) -> Result<Rewrite> {
        self.repairs.lock().apply()?;
        // Most of the old increment is synced here, before any reply has to wait for it.
        self.sync_in_background();
        let mut appender = self.appender.lock();
        let is_on = self.is_on();

        let mut frozen = engine.keyspace.freeze();
        let snapshot =
            RdbSnapshot::new(engine, scripting, self.history(), &mut frozen, Slot::all());
        let reader = is_on.then(|| engine.log.follow(&frozen));
        let generation = self.state.lock().generation();
        drop(frozen);

        // The old increment must be whole on disk before anything follows it.
        self.flush(engine, &mut appender, snapshot.offset, Fsync::Yes).map_err(Error::msg)?;
        let old_files_are_complete = appender.is_some();
        let mut manifest = match old_files_are_complete {
            true => self.manifest.lock().clone(),
            false => layout.read_or_create()?,
        };
        let base = layout.next_base(&manifest);
        debug_assert!(!manifest.lists(&base.name), "the new base would replace a listed file");
        let Some(reader) = reader else {
            *appender = None;
            self.update(|state| state.on_increment_closed(generation));
            return Ok(Rewrite { snapshot, generation, base, increment: None });
        };

        let (entry, increment) = Increment::create_next(layout, &manifest)?;
        // Otherwise writes are missing between the old files and this one, so only the new base
        // may come before it.
        if old_files_are_complete {
            debug_assert!(!manifest.increments.is_empty(), "the old increment was not listed");
            manifest.increments.push(entry.clone());
            layout.write(&manifest)?;
            *self.manifest.lock() = manifest;
        }
        let start = IncrementStart {
            generation,
            is_listed: old_files_are_complete,
            offset: reader.position(),
            history: snapshot.history.clone(),
        };
        // `PUBLISH` takes no lock, so it may lie between the two. It changes no data.
        debug_assert!(snapshot.offset <= start.offset);
        *appender = self.start_appending(&engine.log, increment, reader, start);
        Ok(Rewrite { snapshot, generation, base, increment: Some(entry) })
    }

    /// Makes the new base count, once it is on disk.
    fn commit_rewrite(
        &self,
        engine: &Engine,
        layout: &AofLayout,
        generation: Generation,
        manifest: &Manifest,
    ) -> Result<()> {
        debug_assert!(manifest.base.is_some() && manifest.increments.len() <= 1);
        let has_increment = !manifest.increments.is_empty();
        // Replies did not wait for an increment without a base, so their writes go in first.
        self.flush(engine, &mut self.appender.lock(), engine.log.end(), Fsync::No)
            .map_err(Error::msg)?;
        let may_commit = self.state.lock().may_commit_base(generation, has_increment);
        ensure!(may_commit, "the file was closed while it was being rewritten");
        probe::reached("AOF base written");
        layout.write(manifest)?;
        *self.manifest.lock() = manifest.clone();

        let size = layout.size(manifest);
        let held_no_replies = self.state.lock().awaits_base();
        self.update(|state| state.on_base_committed(generation, has_increment, size));
        if held_no_replies {
            // The rewrite ends only once the writes that were answered meanwhile are on disk too.
            // A failure refuses further writes, and the new manifest stands either way.
            let _ = self.flush(engine, &mut self.appender.lock(), engine.log.end(), Fsync::Yes);
        }
        self.wake_writer.notify_one();
        Ok(())
    }
}
