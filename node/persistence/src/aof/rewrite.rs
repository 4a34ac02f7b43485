//! Replacing the files with a new base. The manifest names a sound set of files at every step:
//! the old ones; those and a new increment; then the new base and that increment.

use anyhow::{Error, Result, ensure};
use slotwise_log::LogReader;
use slotwise_runtime::probe;
use slotwise_types::Slot;

use super::appender::{Appender, Increment};
use super::manifest::{Layout, Manifest, Part};
use super::{Aof, Phase};
use crate::jobs::Job;
use crate::{Cut, Persistence, files};

struct Rewrite {
    cut: Cut,
    generation: u64,
    base: Part,
    /// None if the AOF is off, and only a base was asked for.
    increment: Option<Part>,
}

pub fn rewrite(persistence: &'static Persistence, job: &mut Job) -> Result<()> {
    let (aof, config) = (&persistence.aof, persistence.engine.config.snapshot());
    let layout = Layout::of(&config);
    let Rewrite { mut cut, generation, base, increment } = begin(persistence, &layout)?;
    job.has_cut(&cut);
    cut.aux.push(("aof-base", "1".to_owned()));

    let path = layout.path(&base);
    let manifest = Manifest { base: Some(base), increments: increment.into_iter().collect() };
    let outcome = job
        .write(cut, &config, &path, config.aof_rewrite_incremental_fsync)
        .and_then(|()| commit(persistence, &layout, generation, &manifest));
    if outcome.is_err() {
        let mut appender = aof.appender.lock();
        aof.update_for(generation, |state| {
            if state.phase == Phase::AwaitingBase {
                (*appender, state.phase) = (None, Phase::Closed);
            }
        });
        return outcome;
    }
    let is_listed = |name: &str| manifest.parts().any(|part| part.name == name);
    files::remove_matching(&layout.folder, |name| layout.is_part(name) && !is_listed(name));
    Ok(())
}

fn begin(persistence: &'static Persistence, layout: &Layout) -> Result<Rewrite> {
    let aof = &persistence.aof;
    aof.repairs.lock().carry_out()?;
    // Most of the old increment is synced here, before any reply has to wait for it.
    aof.sync_in_background();
    let mut appender = aof.appender.lock();
    let wanted = aof.is_on();

    let mut frozen = persistence.engine.keyspace.freeze();
    let cut = Cut::new(persistence, &mut frozen, Slot::all());
    let reader = wanted.then(|| persistence.engine.log.follow());
    let generation = aof.state.lock().generation;
    drop(frozen);

    // The old increment must be whole on disk before anything follows it.
    aof.flush(persistence, &mut appender, cut.offset, true).map_err(Error::msg)?;
    let continues = appender.is_some();
    let mut manifest = match continues {
        true => aof.manifest.lock().clone(),
        false => manifest_on_disk(layout)?,
    };
    let base = layout.next_base(&manifest);
    let Some(reader) = reader else {
        *appender = None;
        aof.update_for(generation, |state| state.phase = Phase::Closed);
        return Ok(Rewrite { cut, generation, base, increment: None });
    };

    let part = layout.next_increment(&manifest);
    let increment = Increment::create(layout.path(&part))?;
    if continues {
        manifest.increments.push(part.clone());
        layout.write(&manifest)?;
        *aof.manifest.lock() = manifest;
    }
    let phase = if continues { Phase::Complete } else { Phase::AwaitingBase };
    *appender = aof.open(generation, phase, increment, reader, cut.history.clone());
    Ok(Rewrite { cut, generation, base, increment: Some(part) })
}

fn manifest_on_disk(layout: &Layout) -> Result<Manifest> {
    match layout.read()? {
        Some(manifest) => Ok(manifest),
        None => Ok(layout.write(&Manifest::default()).map(|()| Manifest::default())?),
    }
}

fn commit(
    persistence: &Persistence,
    layout: &Layout,
    generation: u64,
    manifest: &Manifest,
) -> Result<()> {
    let aof = &persistence.aof;
    let has_increment = !manifest.increments.is_empty();
    let is_outdated = |state: &super::State| {
        state.generation != generation || (has_increment && state.phase == Phase::Closed)
    };
    // Replies were not held for the new increment, so what they reported goes in first.
    aof.flush(persistence, &mut aof.appender.lock(), persistence.engine.log.end(), false)
        .map_err(Error::msg)?;
    ensure!(!is_outdated(&aof.state.lock()), "the file was closed while it was being rewritten");
    probe::reached("AOF base written");
    layout.write(manifest)?;
    *aof.manifest.lock() = manifest.clone();

    let size = layout.size(manifest);
    aof.update(|state| {
        (state.size, state.size_after_rewrite) = (size, size);
        if has_increment && !is_outdated(state) {
            state.phase = Phase::Complete;
        }
    });
    aof.work.notify_one();
    Ok(())
}

impl Aof {
    /// Starts appending at the reader's position, where the data has this history.
    pub(super) fn open(
        &self,
        generation: u64,
        phase: Phase,
        increment: Increment,
        reader: LogReader,
        history: Option<slotwise_shard::History>,
    ) -> Option<Appender> {
        let is_current = self.update_for(generation, |state| {
            if state.phase == Phase::Closed {
                // A change since the cut left no mark. Noting it late only understates the data.
                state.marks.clear();
                if state.history != history {
                    state
                        .marks
                        .push_back((reader.position() + reader.lag(), state.history.clone()));
                }
            }
            (state.phase, state.written, state.synced) =
                (phase, reader.position(), reader.position());
        });
        self.work.notify_one();
        is_current.then(|| Appender::new(generation, increment, reader, history))
    }
}
