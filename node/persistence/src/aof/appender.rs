//! Copying the log into the current increment.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use slotwise_engine::clock;
use slotwise_log::LogReader;
use slotwise_memory::{Charge, Purpose};
use slotwise_runtime::fs::{self, File};
use slotwise_runtime::sync::{Mutex, order};
use slotwise_shard::History;
use slotwise_types::Offset;

use super::annotation::Annotation;
use super::fsync::SyncTurns;
use super::manifest::{AofLayout, Manifest, ManifestEntry};
use super::state::{AofState, Generation};
use crate::files::{FileContext, FileError};
use crate::volume;

const WRITE_SIZE: usize = 512 * 1024;

pub(super) struct Increment {
    file: File,
    path: PathBuf,
    syncs: SyncTurns,
}

impl Increment {
    /// The empty file that follows those of `manifest`. A failed rewrite may have left one of that name.
    pub fn create_next(
        layout: &AofLayout,
        manifest: &Manifest,
    ) -> Result<(ManifestEntry, Self), FileError> {
        let entry = layout.next_increment(manifest);
        debug_assert!(!manifest.lists(&entry.name), "a listed file would be emptied");
        let increment = Self::open(layout.path(&entry))?;
        increment.file.set_len(0).file_context("empty", &increment.path)?;
        Ok((entry, increment))
    }

    pub fn open(path: PathBuf) -> Result<Self, FileError> {
        let file =
            File::options().append(true).create(true).open(&path).file_context("open", &path)?;
        Ok(Self { file, path, syncs: SyncTurns::default() })
    }

    pub fn sync(&self) -> Result<(), FileError> {
        self.syncs.run(|| self.file.sync_data()).file_context("sync", &self.path)
    }
}

pub(super) enum AppendError {
    /// The bytes are kept, and the next turn carries on where this one stopped.
    Write(FileError),
    /// The log has dropped what the file should get next, or the data has been replaced.
    Outdated,
}

pub(super) struct Appender {
    pub generation: Generation,
    pub increment: Arc<Increment>,
    pub reader: LogReader,
    /// Bytes put in files that the state's size does not count yet.
    pub growth: u64,
    pending: Vec<u8>,
    charge: Charge,
    /// Written since the page cache was last told to write the file out.
    cached: u64,
    batch_end: Offset,
    has_history: bool,
    last_timestamp: u64,
}

impl Appender {
    pub fn new(
        generation: Generation,
        increment: Increment,
        reader: LogReader,
        history: Option<History>,
    ) -> Self {
        let mut appender = Self {
            generation,
            increment: Arc::new(increment),
            growth: 0,
            pending: Vec::new(),
            charge: Charge::new(Purpose::Copies, 0),
            cached: 0,
            batch_end: reader.position(),
            reader,
            has_history: false,
            last_timestamp: 0,
        };
        if history.is_some() {
            appender.note_history(history);
        }
        appender
    }

    pub fn note_history(&mut self, history: Option<History>) {
        self.has_history = history.is_some();
        let history = history.map(|history| (self.batch_end, history));
        Annotation::History(history).write(&mut self.pending);
    }

    /// Writes the log up to `limit`, which is the end of a record.
    pub fn write_until(
        &mut self,
        limit: Offset,
        state: &Mutex<AofState, order::AofState>,
        with_timestamps: bool,
    ) -> Result<(), AppendError> {
        loop {
            if self.reader.position() == self.batch_end {
                self.begin_batch(limit, &mut state.lock(), with_timestamps)?;
            }
            debug_assert!(self.reader.position() <= self.batch_end);
            let left = (self.batch_end - self.reader.position()).min(WRITE_SIZE as u64) as usize;
            let room = WRITE_SIZE.saturating_sub(self.pending.len());
            self.reader
                .read(&mut self.pending, left.min(room))
                .map_err(|_| AppendError::Outdated)?;
            self.charge.set(self.pending.capacity());
            if self.pending.is_empty() {
                return Ok(());
            }
            self.write_pending()
                .file_context("write", &self.increment.path)
                .map_err(AppendError::Write)?;
        }
    }

    /// A batch ends at `limit`, or earlier where the history changes.
    fn begin_batch(
        &mut self,
        limit: Offset,
        state: &mut AofState,
        with_timestamps: bool,
    ) -> Result<(), AppendError> {
        if !state.is_current(self.generation) || self.reader.check().is_err() {
            return Err(AppendError::Outdated);
        }
        let (marks, next_mark) = state.on_batch_begun(self.batch_end);
        marks.into_iter().for_each(|history| self.note_history(history));
        let end = next_mark.map_or(limit, |at| limit.min(at));
        if end > self.batch_end {
            let second = clock::now() / 1000;
            if with_timestamps && std::mem::replace(&mut self.last_timestamp, second) != second {
                Annotation::Time(second).write(&mut self.pending);
            }
            if self.has_history {
                Annotation::BatchUntil(end).write(&mut self.pending);
            }
            self.batch_end = end;
        }
        Ok(())
    }

    fn write_pending(&mut self) -> io::Result<()> {
        while !self.pending.is_empty() {
            match (&self.increment.file).write(&self.pending) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    self.pending.drain(..written);
                    self.growth += written as u64;
                    self.cached += written as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        if volume::dirty_limit().is_some_and(|limit| self.cached >= limit) {
            fs::release_cache(&self.increment.file);
            self.cached = 0;
        }
        Ok(())
    }
}
