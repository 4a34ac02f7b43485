//! Copying the log into the current increment.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use slotwise_engine::clock;
use slotwise_log::LogReader;
use slotwise_memory::{Charge, Purpose};
use slotwise_runtime::fs::{self, File};
use slotwise_runtime::sync::Mutex;
use slotwise_shard::History;
use slotwise_types::Offset;

use super::State;
use super::annotation::Annotation;
use crate::files::{FileError, NamingFile};
use crate::volume;

const WRITE_SIZE: usize = 512 * 1024;

pub(super) struct Increment {
    file: File,
    path: PathBuf,
}

impl Increment {
    /// The caller knows that no manifest lists it with anything in it.
    pub fn create(path: PathBuf) -> Result<Self, FileError> {
        let increment = Self::open(path)?;
        increment.file.set_len(0).naming("empty", &increment.path)?;
        Ok(increment)
    }

    pub fn open(path: PathBuf) -> Result<Self, FileError> {
        let file = File::options().append(true).create(true).open(&path).naming("open", &path)?;
        Ok(Self { file, path })
    }

    pub fn sync(&self) -> Result<(), FileError> {
        self.file.sync_data().naming("sync", &self.path)
    }
}

pub(super) enum Fault {
    /// The bytes are kept, and the next turn carries on where this one stopped.
    Write(FileError),
    /// The log no longer has, or no longer is, what the file should get next.
    Outdated,
}

pub(super) struct Appender {
    pub generation: u64,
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
        generation: u64,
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
        state: &Mutex<State>,
        with_timestamps: bool,
    ) -> Result<(), Fault> {
        loop {
            if self.reader.position() == self.batch_end {
                self.begin_batch(limit, &mut state.lock(), with_timestamps)?;
            }
            let left = (self.batch_end - self.reader.position()).min(WRITE_SIZE as u64) as usize;
            let room = WRITE_SIZE.saturating_sub(self.pending.len());
            self.reader.read(&mut self.pending, left.min(room)).map_err(|_| Fault::Outdated)?;
            self.charge.set(self.pending.capacity());
            if self.pending.is_empty() {
                return Ok(());
            }
            self.write_pending().naming("write", &self.increment.path).map_err(Fault::Write)?;
        }
    }

    /// A batch ends at `limit`, or earlier where the history changes.
    fn begin_batch(
        &mut self,
        limit: Offset,
        state: &mut State,
        with_timestamps: bool,
    ) -> Result<(), Fault> {
        if state.generation != self.generation || self.reader.check().is_err() {
            return Err(Fault::Outdated);
        }
        while let Some((_, history)) = state.marks.pop_front_if(|(at, _)| *at <= self.batch_end) {
            self.note_history(history);
        }
        let end = state.marks.front().map_or(limit, |(at, _)| limit.min(*at));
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
