//! Reading a file at the start, with progress for `INFO`.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Error, Result};
use slotwise_config::Config;
use slotwise_engine::clock;
use slotwise_runtime::fs::File;
use slotwise_shard::Restored;

use super::{Ceiling, Guarded, install, load_staged};
use crate::Persistence;

const READ_SIZE: usize = 256 * 1024;

#[derive(Default)]
pub(super) struct Loading {
    pub started_at: AtomicU64,
    pub total_bytes: AtomicU64,
    pub read_bytes: AtomicU64,
    pub keys_loaded: AtomicU64,
}

impl Loading {
    pub fn begin(&self, total_bytes: u64) {
        self.started_at.store(clock::now(), Relaxed);
        self.total_bytes.store(total_bytes, Relaxed);
        self.read_bytes.store(0, Relaxed);
    }

    pub fn watch(&self, file: File) -> BufReader<Watched<'_>> {
        BufReader::with_capacity(READ_SIZE, Watched { file, consumed: 0, loading: self })
    }
}

pub(super) struct Watched<'a> {
    file: File,
    consumed: u64,
    loading: &'a Loading,
}

impl Watched<'_> {
    pub fn consumed(&self) -> u64 {
        self.consumed
    }
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read(buffer)?;
        self.consumed += length as u64;
        self.loading.read_bytes.fetch_add(length as u64, Relaxed);
        Ok(length)
    }
}

pub(super) fn load_snapshot(
    persistence: &'static Persistence,
    config: &Config,
    source: impl BufRead,
) -> Result<Restored> {
    let (staging, extras) = load_staged(config, Guarded::new(source, Ceiling::Limit))?;
    install(persistence, &mut persistence.engine.keyspace.freeze(), staging, &extras)
        .map_err(Error::msg)?;
    persistence
        .loading
        .keys_loaded
        .store(persistence.engine.keyspace.counts().keys as u64, Relaxed);
    Ok(Restored { history: extras.history, offset: extras.offset, clean: false })
}
