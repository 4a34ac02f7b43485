//! Loading the files at the start, and carrying on in the last of them.

use std::io::BufRead;
use std::path::Path;

use anyhow::{Context, Result, bail};
use slotwise_config::Config;
use slotwise_engine::clients::Origin;
use slotwise_engine::{Client, Engine, Request};
use slotwise_runtime::fs::{self, File};
use slotwise_shard::Restored;

use super::Aof;
use super::annotation::ReplayPosition;
use super::appender::Increment;
use super::manifest::{AofLayout, Manifest};
use super::repair::TornTail;
use super::replay::{ReplayEnd, replay};
use super::state::IncrementStart;
use super::writer::Fsync;
use crate::files::{self, FileContext};
use crate::headroom::{self, Ceiling, CeilingReader};
use crate::progress::{LoadProgress, TrackedFile};

pub struct LoadedAof {
    pub restored: Restored,
    /// `None` for the single file of Redis 6 and earlier, which needs a base in the new layout.
    pub manifest: Option<Manifest>,
}

impl Aof {
    /// `None` if there is no AOF. `load_base` loads the snapshot that the files may begin with.
    pub(crate) fn load(
        &self,
        engine: &'static Engine,
        config: &Config,
        progress: &LoadProgress,
        load_base: impl Fn(&mut TrackedFile) -> Result<Restored>,
    ) -> Result<Option<LoadedAof>> {
        let layout = AofLayout::of(config);
        let manifest = layout.read()?.filter(|manifest| !manifest.is_empty());
        let single = config.dir.join(&config.appendfilename);
        let paths: Vec<_> = match &manifest {
            Some(manifest) => manifest.entries().map(|entry| layout.path(entry)).collect(),
            None if files::open_if_present(&single)?.is_some() => vec![single],
            None => return Ok(None),
        };
        let size = |path: &Path| Ok(fs::metadata(path).file_context("open", path)?.len());
        let sizes = paths.iter().map(|path| size(path)).collect::<Result<Vec<_>>>()?;
        progress.begin(sizes.iter().sum());

        let mut position = ReplayPosition::default();
        for (index, path) in paths.iter().enumerate() {
            let ending = load_file(
                engine,
                progress,
                path,
                (index == 0).then_some(&load_base),
                &mut position,
            )
            .with_context(|| format!("cannot load {}", path.display()))?;
            let ReplayEnd::Torn { valid_length } = ending else { continue };
            let torn = format!("{} is cut short after byte {valid_length}", path.display());
            let is_base = index == 0 && manifest.as_ref().is_some_and(|it| it.base.is_some());
            let later = &sizes[index + 1..];
            if later.iter().any(|&size| size > 0) || (is_base && !later.is_empty()) {
                bail!("{torn}, and it is not the last file; restore it from a copy");
            }
            if !config.aof_load_truncated {
                bail!("{torn}; to start without its last command, set aof-load-truncated yes");
            }
            self.repairs.lock().torn_tail = Some(TornTail { path: path.clone(), valid_length });
        }

        let restored =
            Restored { history: position.history, offset: position.offset, clean: false };
        Ok(Some(LoadedAof { restored, manifest }))
    }

    /// Carries on in the last increment of the manifest that was loaded.
    pub(crate) fn resume(
        &self,
        engine: &'static Engine,
        config: &Config,
        mut manifest: Manifest,
    ) -> Result<()> {
        let layout = AofLayout::of(config);
        let increment = match manifest.increments.last() {
            Some(last) => Increment::open(layout.path(last))?,
            None => {
                // Only the last file may be torn, so the base is repaired before another follows it.
                self.repairs.lock().apply()?;
                let (entry, increment) = Increment::create_next(&layout, &manifest)?;
                manifest.increments.push(entry);
                layout.write(&manifest)?;
                increment
            }
        };
        // What was just loaded may still have been only in the system's cache.
        increment.sync()?;
        let size = layout.size(&manifest);
        let base = manifest.base.as_ref().and_then(|base| fs::metadata(layout.path(base)).ok());
        *self.manifest.lock() = manifest;
        self.update(|state| state.on_files_loaded(size, base.map_or(0, |it| it.len())));

        let mut appender = self.appender.lock();
        let frozen = engine.keyspace.freeze();
        let (reader, history) = (engine.log.follow(&frozen), self.history());
        let generation = self.state.lock().generation();
        drop(frozen);
        let start =
            IncrementStart { generation, is_listed: true, offset: reader.position(), history };
        *appender = self.start_appending(&engine.log, increment, reader, start);

        let mut repairs = self.repairs.lock();
        repairs.awaits_space_in = Some(layout.folder);
        match repairs.apply().map_err(anyhow::Error::from) {
            Err(error) if !files::is_out_of_space(&error) => return Err(error),
            _ => drop(repairs),
        }
        // On a full disk this fails, so that even the first write is refused. The writer tries again.
        let _ = self.flush(engine, &mut appender, engine.log.end(), Fsync::No);
        Ok(())
    }
}

fn load_file(
    engine: &'static Engine,
    progress: &LoadProgress,
    path: &Path,
    load_base: Option<impl Fn(&mut TrackedFile) -> Result<Restored>>,
    position: &mut ReplayPosition,
) -> Result<ReplayEnd> {
    let mut source = progress.track(File::open(path)?);
    let is_snapshot = path.extension().is_some_and(|extension| extension == "rdb")
        || matches!(source.fill_buf()?.first(), Some(b'R' | b'V'));
    if is_snapshot && let Some(load_base) = load_base {
        let restored = load_base(&mut source)?;
        *position = ReplayPosition::new(restored.history, restored.offset);
    }
    let start = source.get_ref().consumed() - source.buffer().len() as u64;
    let mut client = Client::internal(engine, Origin::Replay);
    let apply = |request: Request| {
        headroom::make_room(request.copied_if_stored(engine.table()))
            .map_err(|error| error.to_string())?;
        slotwise_engine::apply(engine, &mut client, request)
            .map_err(|error| error.text().escape_debug().to_string())
    };
    Ok(replay(CeilingReader::new(source, Ceiling::Limit), start, position, apply)?)
}
