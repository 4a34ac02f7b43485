//! The files at the node's start and at its end.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use anyhow::{Context, Result};
use slotwise_config::Config;
use slotwise_engine::clock;
use slotwise_runtime::process::{SignalKind, signal};
use slotwise_runtime::time::{self, Instant};
use slotwise_runtime::{fs, task};
use slotwise_shard::Restored;
use slotwise_types::Offset;

use super::aof::{self, Layout};
use super::files::{self, NamingFile};
use super::jobs::{Job, JobKind};
use super::loading::load_snapshot;
use super::{schedule, volume};
use crate::Persistence;

const JOB_POLL: Duration = Duration::from_millis(20);

/// Loads the node's files, before any client is served, and starts keeping them. Blocks.
pub fn load(persistence: &'static Persistence) -> Result<Option<Restored>> {
    let config = persistence.engine.config.snapshot();
    // Caught, so that a limit on file size is an error like a full disk, and not the process's end.
    let _runtime = persistence.engine.workers.background().enter();
    drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
    let (started, layout) = (Instant::now(), Layout::of(&config));
    files::remove_temporaries(&config.dir, |name| name == config.dbfilename);
    files::remove_temporaries(&layout.folder, |name| name.starts_with(&config.appendfilename));

    let from_aof = if config.appendonly { aof::load(persistence, &config)? } else { None };
    let has_manifest = from_aof.as_ref().is_some_and(|loaded| loaded.has_manifest);
    let mut restored = match from_aof {
        Some(loaded) => Some(loaded.restored),
        // Also with the AOF on: Redis would start empty, and later save that over the file.
        None => load_dump(persistence, &config)?,
    };
    if !config.appendonly && fs::exists(layout.manifest_path()) {
        tracing::warn!("{} is not loaded, because appendonly is off", layout.folder.display());
    }
    let clean_mark = take_clean_mark(&config)?;
    if let Some(restored) = &mut restored {
        let (keys, took) =
            (persistence.engine.keyspace.counts().keys, started.elapsed().as_secs_f64());
        tracing::info!("DB loaded from disk: {keys} keys in {took:.3} seconds");
        if let Some(history) = &restored.history {
            restored.clean = clean_mark == Some(describe(&history.id, restored.offset));
            persistence.engine.log.reset(restored.offset);
        }
        persistence.aof.set_history(&persistence.engine.log, restored.history.clone());
    }
    persistence.has_loaded.store(true, Release);
    let mut state = persistence.jobs.state.lock();
    (state.last_save, state.changes_at_last_save) =
        (clock::now() / 1000, super::changes(persistence));
    drop(state);

    persistence.aof.configure(&config);
    if config.appendonly {
        start_appending(persistence, &config, has_manifest)?;
    } else if !config.save.is_empty()
        && let Err(error) = volume::check_for_space(&config.dir)
    {
        tracing::warn!("No snapshot can be saved in {}: {error}", config.dir.display());
        persistence.jobs.note_that_saving_fails();
    }
    persistence.started_on_full_disk.store(persistence.write_refusal(&config).is_some(), Relaxed);
    start_threads(persistence)?;
    Ok(restored)
}

/// A full disk is no reason not to serve reads. The AOF then gets a new base once there is room.
fn start_appending(
    persistence: &'static Persistence,
    config: &Config,
    has_manifest: bool,
) -> Result<()> {
    let started = match has_manifest {
        true => aof::resume(persistence, config),
        false => persistence.jobs.seize(persistence, JobKind::Rewrite).attempt(),
    };
    match started {
        Err(error) if files::is_out_of_space(&error) || persistence.aof.is_failing() => {
            persistence.aof.refuse_writes_until_rewritten(format!("{error:#}"));
            Ok(())
        }
        started => started,
    }
}

fn load_dump(persistence: &'static Persistence, config: &Config) -> Result<Option<Restored>> {
    let path = config.dir.join(&config.dbfilename);
    let Some(file) = files::open_if_present(&path)? else { return Ok(None) };
    let loading = &persistence.loading;
    loading.begin(file.metadata().naming("read", &path)?.len());
    let restored = load_snapshot(persistence, config, loading.watch(file));
    restored.map(Some).with_context(|| format!("cannot load {}", path.display()))
}

fn start_threads(persistence: &'static Persistence) -> Result<()> {
    persistence.engine.config.on_change(move |old, new| {
        persistence.aof.configure(new);
        if old.appendonly && !new.appendonly {
            persistence.jobs.cancel(JobKind::Rewrite);
        }
        Ok(())
    });
    // CONFIG SET is served while the files load.
    persistence.aof.configure(&persistence.engine.config.load());
    let runtime = task::runtime_without_io()?;
    slotwise_engine::threads::vital::spawn("aof", move || aof::run_writer(persistence, &runtime))?;
    slotwise_engine::threads::vital::spawn("save-points", move || schedule::run(persistence))?;
    Ok(())
}

/// After the data was replaced: waits until a crash would no longer bring the old data back.
/// It cancels no job, or two syncs in a row would keep cancelling each other's.
pub async fn rebase(persistence: &'static Persistence) -> Result<(), String> {
    let config = persistence.engine.config.snapshot();
    let kind = if config.appendonly { JobKind::Rewrite } else { JobKind::Save };
    let job = loop {
        match persistence.jobs.try_claim(persistence, kind) {
            Ok(job) if !persistence.files_are_only_copy.load(Relaxed) => break job,
            busy => drop(busy),
        }
        time::sleep(JOB_POLL).await;
    };
    let is_outdated = match kind {
        JobKind::Rewrite => persistence.aof.status(&persistence.engine.log).lacks_base,
        JobKind::Save => {
            let dump = config.dir.join(&config.dbfilename);
            task::spawn_blocking(move || fs::exists(dump)).await.unwrap_or(true)
        }
    };
    if is_outdated { job.run_on_own_thread().await } else { Ok(()) }
}

/// No file is replaced until the result is dropped. Blocks.
pub fn hold_files(persistence: &'static Persistence) -> Job {
    let kind =
        if persistence.engine.config.load().appendonly { JobKind::Rewrite } else { JobKind::Save };
    persistence.jobs.claim(persistence, kind)
}

/// Brings the files up to date, once writes have stopped. Blocks. A copy that may lack
/// acknowledged writes stays so however cleanly it shuts down, so `is_intact` is asked.
pub fn shut_down(
    persistence: &'static Persistence,
    save: bool,
    is_intact: impl Fn() -> bool,
) -> Result<(), String> {
    let config = persistence.engine.config.snapshot();
    // Half-loaded data must never replace the files that it came from.
    if !persistence.has_loaded.load(Acquire) || persistence.files_are_only_copy.load(Relaxed) {
        return Ok(());
    }
    if config.appendonly {
        let stored = persistence.aof.sync_now(persistence).or_else(|_| {
            persistence.jobs.seize(persistence, JobKind::Rewrite).run()?;
            persistence.aof.sync_now(persistence)
        })?;
        // Before the snapshot, which may take longer than the process is given.
        mark_if_clean(persistence, &config, Some(stored), is_intact());
    }
    if !save {
        return Ok(());
    }
    if let Err(problem) = persistence.jobs.seize(persistence, JobKind::Save).run() {
        take_clean_mark(&config).map_err(|error| error.to_string())?;
        return Err(problem);
    }
    if !config.appendonly {
        let stored = persistence.jobs.state.lock().saved_offset;
        mark_if_clean(persistence, &config, stored, is_intact());
    }
    Ok(())
}

/// The mark is a file of its own, because a flag inside a snapshot would still be there after
/// the next run's crash. Only a cluster's nodes compare copies, so only they leave one.
fn mark_if_clean(
    persistence: &Persistence,
    config: &Config,
    stored: Option<Offset>,
    is_intact: bool,
) {
    let end = persistence.engine.log.end();
    let is_clean = stored == Some(end) && is_intact;
    if let Some(history) = persistence.history().filter(|_| is_clean && config.cluster_enabled)
        && let Err(error) =
            files::replace(&mark_path(config), describe(&history.id, end).as_bytes())
    {
        // Without the mark the next start is only more careful, so this is no reason to stay up.
        tracing::warn!("{error}");
    }
}

fn take_clean_mark(config: &Config) -> Result<Option<String>> {
    let path = mark_path(config);
    let mark = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        outcome => outcome.naming("read", &path)?,
    };
    fs::remove_file(&path).naming("delete", &path)?;
    files::sync_folder_of(&path)?;
    Ok(String::from_utf8(mark).ok())
}

fn mark_path(config: &Config) -> PathBuf {
    config.dir.join(&config.cluster_config_file).with_added_extension("clean-shutdown")
}

fn describe(replication_id: &str, offset: Offset) -> String {
    format!("{replication_id} {offset}\n")
}
