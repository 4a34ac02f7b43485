//! The files at the node's start and at its end.

use std::io::{BufRead, ErrorKind};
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

use super::aof::{AofLayout, LoadedAof, Manifest};
use super::files::{self, FileContext};
use super::headroom::{Ceiling, CeilingReader};
use super::jobs::{JobKind, SnapshotJob};
use super::snapshot_load::load_staged;
use super::{schedule, volume};
use crate::Persistence;

const JOB_POLL: Duration = Duration::from_millis(20);

impl Persistence {
    /// Loads the node's files, before any client is served, and starts keeping them. Blocks.
    pub fn load(&'static self) -> Result<Option<Restored>> {
        let config = self.engine.config.snapshot();
        // Caught, so that a limit on file size is an error like a full disk, and not the process's end.
        let _runtime = self.engine.workers.background().enter();
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        let (started, layout) = (Instant::now(), AofLayout::of(&config));
        files::remove_temporaries(&config.dir, |name| name == config.dbfilename);
        files::remove_temporaries(&layout.folder, |name| name.starts_with(&config.appendfilename));

        let from_aof = if config.appendonly { self.load_aof(&config)? } else { None };

        let (mut restored, manifest) = match from_aof {
            Some(loaded) => (Some(loaded.restored), loaded.manifest),
            // Also with the AOF on: Redis would start empty, and later save that over the file.
            None => (self.load_dump(&config)?, None),
        };
        if !config.appendonly && fs::exists(layout.manifest_path()) {
            tracing::warn!("{} is not loaded, because appendonly is off", layout.folder.display());
        }
        let marker = take_shutdown_marker(&config)?;
        if let Some(restored) = &mut restored {
            let (keys, took) =
                (self.engine.keyspace.counts().keys, started.elapsed().as_secs_f64());
            tracing::info!("DB loaded from disk: {keys} keys in {took:.3} seconds");
            if let Some(history) = &restored.history {
                restored.clean = marker == Some(marker_text(&history.id, restored.offset));
                self.engine.log.reset(&self.engine.keyspace.freeze(), restored.offset);
            }
            self.aof.set_history(&self.engine.log, restored.history.clone());
        }
        self.has_loaded.store(true, Release);
        let mut state = self.jobs.state.lock();
        (state.last_save, state.changes_at_last_save) = (clock::now() / 1000, self.changes());
        drop(state);

        self.aof.configure(&config);
        if config.appendonly {
            self.start_appending(&config, manifest)?;
        } else if !config.save.is_empty()
            && let Err(error) = volume::check_for_space(&config.dir)
        {
            tracing::warn!("No snapshot can be saved in {}: {error}", config.dir.display());
            self.jobs.note_that_saving_fails();
        }
        self.started_on_full_disk.store(self.write_refusal(&config).is_some(), Relaxed);
        self.start_threads()?;
        Ok(restored)
    }

    /// A full disk is no reason not to serve reads. The AOF then gets a new base once there is room.
    fn start_appending(&'static self, config: &Config, manifest: Option<Manifest>) -> Result<()> {
        let started = match manifest {
            Some(manifest) => self.aof.resume(self.engine, config, manifest),
            None => self.try_job(&mut self.jobs.seize(JobKind::Rewrite)),
        };
        match started {
            Err(error) if files::is_out_of_space(&error) || self.aof.is_failing() => {
                self.aof.refuse_writes_until_rewritten(format!("{error:#}"));
                Ok(())
            }
            started => started,
        }
    }

    fn load_aof(&self, config: &Config) -> Result<Option<LoadedAof>> {
        self.aof.load(self.engine, config, &self.progress, |base| self.load_snapshot(config, base))
    }

    fn load_snapshot(&self, config: &Config, source: impl BufRead) -> Result<Restored> {
        let (staging, metadata) = load_staged(config, CeilingReader::new(source, Ceiling::Limit))?;
        self.install(&mut self.engine.keyspace.freeze(), staging, &metadata)
            .map_err(anyhow::Error::msg)?;
        self.progress.keys_loaded.store(self.engine.keyspace.counts().keys as u64, Relaxed);
        Ok(Restored { history: metadata.history, offset: metadata.offset, clean: false })
    }

    fn load_dump(&'static self, config: &Config) -> Result<Option<Restored>> {
        let path = config.dir.join(&config.dbfilename);
        let Some(file) = files::open_if_present(&path)? else { return Ok(None) };
        let progress = &self.progress;
        progress.begin(file.metadata().file_context("read", &path)?.len());
        let restored = self.load_snapshot(config, progress.track(file));
        restored.map(Some).with_context(|| format!("cannot load {}", path.display()))
    }

    fn start_threads(&'static self) -> Result<()> {
        self.engine.config.on_change(move |old, new| {
            self.aof.configure(new);
            if old.appendonly && !new.appendonly {
                self.jobs.cancel(JobKind::Rewrite);
            }
            Ok(())
        });
        // CONFIG SET is served while the files load.
        self.aof.configure(&self.engine.config.load());
        let runtime = task::runtime_without_io()?;
        slotwise_engine::threads::vital::spawn("aof", move || {
            self.aof.run_writer(self.engine, &runtime)
        })?;
        slotwise_engine::threads::vital::spawn("save-points", move || schedule::run(self))?;
        Ok(())
    }

    /// After the data was replaced: waits until a crash would no longer bring the old data back.
    /// It cancels no job, or two syncs in a row would keep cancelling each other's.
    pub async fn persist_replaced_data(&'static self) -> Result<(), String> {
        let config = self.engine.config.snapshot();
        let kind = if config.appendonly { JobKind::Rewrite } else { JobKind::Save };
        let job = loop {
            match self.jobs.try_claim(kind) {
                Ok(job) if !self.files_are_only_copy.load(Relaxed) => break job,
                busy => drop(busy),
            }
            time::sleep(JOB_POLL).await;
        };
        let is_outdated = match kind {
            JobKind::Rewrite => self.aof.status(&self.engine.log).lacks_base,
            JobKind::Save => {
                let dump = config.dir.join(&config.dbfilename);
                task::spawn_blocking(move || fs::exists(dump)).await.unwrap_or(true)
            }
        };
        if is_outdated { self.await_job(job).await } else { Ok(()) }
    }

    /// No file is replaced until the result is dropped. Blocks.
    pub fn hold_files(&'static self) -> SnapshotJob {
        let kind =
            if self.engine.config.load().appendonly { JobKind::Rewrite } else { JobKind::Save };
        self.jobs.claim(kind)
    }

    /// Brings the files up to date, once writes have stopped. Blocks. A copy that may lack
    /// acknowledged writes stays so however cleanly it shuts down, so `is_intact` is asked.
    pub fn shut_down(
        &'static self,
        save: bool,
        is_intact: impl Fn() -> bool,
    ) -> Result<(), String> {
        let config = self.engine.config.snapshot();
        // Half-loaded data must never replace the files that it came from.
        if !self.has_loaded.load(Acquire) || self.files_are_only_copy.load(Relaxed) {
            return Ok(());
        }
        if config.appendonly {
            let stored = self.aof.sync_now(self.engine).or_else(|_| {
                self.run_job(&mut self.jobs.seize(JobKind::Rewrite))?;
                self.aof.sync_now(self.engine)
            })?;
            // Before the snapshot, which may take longer than the process is given.
            self.write_marker_if_clean(&config, Some(stored), is_intact());
        }
        if !save {
            return Ok(());
        }
        if let Err(problem) = self.run_job(&mut self.jobs.seize(JobKind::Save)) {
            take_shutdown_marker(&config).map_err(|error| error.to_string())?;
            return Err(problem);
        }
        if !config.appendonly {
            let stored = self.jobs.state.lock().saved_offset;
            self.write_marker_if_clean(&config, stored, is_intact());
        }
        Ok(())
    }

    /// The marker is a file of its own, because a flag inside a snapshot would still be there after
    /// the next run's crash. Only a cluster's nodes compare copies, so only they leave one.
    fn write_marker_if_clean(&self, config: &Config, stored: Option<Offset>, is_intact: bool) {
        let end = self.engine.log.end();
        let is_clean = stored == Some(end) && is_intact;
        if let Some(history) = self.history().filter(|_| is_clean && config.cluster_enabled)
            && let Err(error) =
                files::replace(&marker_path(config), marker_text(&history.id, end).as_bytes())
        {
            // Without the marker the next start is only more careful, so this is no reason to stay up.
            tracing::warn!("{error}");
        }
    }
}

fn take_shutdown_marker(config: &Config) -> Result<Option<String>> {
    let path = marker_path(config);
    let marker = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        outcome => outcome.file_context("read", &path)?,
    };
    fs::remove_file(&path).file_context("delete", &path)?;
    files::sync_folder_of(&path)?;
    Ok(String::from_utf8(marker).ok())
}

fn marker_path(config: &Config) -> PathBuf {
    config.dir.join(&config.cluster_config_file).with_added_extension("clean-shutdown")
}

fn marker_text(replication_id: &str, offset: Offset) -> String {
    format!("{replication_id} {offset}\n")
}
