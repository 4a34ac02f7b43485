//! Loading the files at the start, and carrying on in the last of them.

use std::io::BufRead;
use std::path::Path;

use anyhow::{Context, Result, bail};
use slotwise_config::Config;
use slotwise_engine as engine;
use slotwise_engine::Client;
use slotwise_engine::clients::Origin;
use slotwise_runtime::fs::{self, File};
use slotwise_shard::Restored;

use super::Phase;
use super::annotation::Position;
use super::appender::Increment;
use super::manifest::Layout;
use super::repair::TornTail;
use super::replay::{Ending, replay};
use crate::files::{self, NamingFile};
use crate::loading::load_snapshot;
use crate::{Ceiling, Guarded, Persistence, headroom};

pub struct LoadedAof {
    pub restored: Restored,
    /// False for the single file of Redis 6 and earlier, which needs a base in the new layout.
    pub has_manifest: bool,
}

/// `None` if there is no AOF.
pub fn load(persistence: &'static Persistence, config: &Config) -> Result<Option<LoadedAof>> {
    let layout = Layout::of(config);
    let manifest = layout.read()?.filter(|manifest| !manifest.is_empty());
    let single = config.dir.join(&config.appendfilename);
    let paths: Vec<_> = match &manifest {
        Some(manifest) => manifest.parts().map(|part| layout.path(part)).collect(),
        None if files::open_if_present(&single)?.is_some() => vec![single],
        None => return Ok(None),
    };
    let size = |path: &Path| Ok(fs::metadata(path).naming("open", path)?.len());
    let sizes = paths.iter().map(|path| size(path)).collect::<Result<Vec<_>>>()?;
    persistence.loading.begin(sizes.iter().sum());

    let mut position = Position::default();
    for (index, path) in paths.iter().enumerate() {
        let ending = load_file(persistence, config, path, index == 0, &mut position)
            .with_context(|| format!("cannot load {}", path.display()))?;
        let Ending::Torn { sound_length } = ending else { continue };
        let torn = format!("{} is cut short after byte {sound_length}", path.display());
        let is_base = index == 0 && manifest.as_ref().is_some_and(|it| it.base.is_some());
        let later = &sizes[index + 1..];
        if later.iter().any(|&size| size > 0) || (is_base && !later.is_empty()) {
            bail!("{torn}, and it is not the last file; restore it from a copy");
        }
        if !config.aof_load_truncated {
            bail!("{torn}; to start without its last command, set aof-load-truncated yes");
        }
        persistence.aof.repairs.lock().torn_tail =
            Some(TornTail { path: path.clone(), sound_length });
    }

    let has_manifest = manifest.is_some();
    *persistence.aof.manifest.lock() = manifest.unwrap_or_default();
    let restored = Restored { history: position.history, offset: position.offset, clean: false };
    Ok(Some(LoadedAof { restored, has_manifest }))
}

fn load_file(
    persistence: &'static Persistence,
    config: &Config,
    path: &Path,
    may_be_snapshot: bool,
    position: &mut Position,
) -> Result<Ending> {
    let mut source = persistence.loading.watch(File::open(path)?);
    let is_snapshot = path.extension().is_some_and(|extension| extension == "rdb")
        || matches!(source.fill_buf()?.first(), Some(b'R' | b'V'));
    if may_be_snapshot && is_snapshot {
        let restored = load_snapshot(persistence, config, &mut source)?;
        *position = Position::new(restored.history, restored.offset);
    }
    let start = source.get_ref().consumed() - source.buffer().len() as u64;
    let mut client = Client::internal(persistence.engine, Origin::Replay);
    let apply = |request: engine::Request| {
        headroom::make_room(request.copied_if_stored(persistence.engine.table()))
            .map_err(|error| error.to_string())?;
        engine::apply(persistence.engine, &mut client, request)
            .map_err(|error| error.text().escape_debug().to_string())
    };
    Ok(replay(Guarded::new(source, Ceiling::Limit), start, position, apply)?)
}

/// Carries on in the last increment of the manifest that `load` read.
pub fn resume(persistence: &'static Persistence, config: &Config) -> Result<()> {
    let (aof, layout) = (&persistence.aof, Layout::of(config));
    let mut manifest = aof.manifest.lock().clone();
    let increment = match manifest.increments.last() {
        Some(last) => Increment::open(layout.path(last))?,
        None => {
            // Only the last file may be torn.
            aof.repairs.lock().carry_out()?;
            let part = layout.next_increment(&manifest);
            let increment = Increment::create(layout.path(&part))?;
            manifest.increments.push(part);
            layout.write(&manifest)?;
            increment
        }
    };
    // What was just loaded may still have been only in the system's cache.
    increment.sync()?;
    let size = layout.size(&manifest);
    let base_size = manifest.base.as_ref().and_then(|base| fs::metadata(layout.path(base)).ok());
    *aof.manifest.lock() = manifest;
    let generation = aof.update(|state| {
        // By the base alone, or a node that restarts often would never rewrite.
        (state.size, state.size_after_rewrite) = (size, base_size.map_or(0, |it| it.len()));
        state.generation
    });
    let mut appender = aof.appender.lock();
    let frozen = persistence.engine.keyspace.freeze();
    let (reader, history) = (persistence.engine.log.follow(), aof.history());
    drop(frozen);
    *appender = aof.open(generation, Phase::Complete, increment, reader, history);

    let mut repairs = aof.repairs.lock();
    repairs.awaits_space_in = Some(layout.folder);
    match repairs.carry_out().map_err(anyhow::Error::from) {
        Err(error) if !files::is_out_of_space(&error) => return Err(error),
        _ => drop(repairs),
    }
    // On a full disk this fails, so that even the first write is refused. The writer tries again.
    let _ = aof.flush(persistence, &mut appender, persistence.engine.log.end(), false);
    Ok(())
}
