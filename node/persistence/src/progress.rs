//! How far progress has got, for `INFO`.

use std::io::{self, BufReader, Read};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_engine::clock;
use slotwise_runtime::fs::File;

const READ_SIZE: usize = 256 * 1024;

#[derive(Default)]
pub(super) struct LoadProgress {
    pub started_at: AtomicU64,
    pub total_bytes: AtomicU64,
    pub read_bytes: AtomicU64,
    pub keys_loaded: AtomicU64,
}

impl LoadProgress {
    pub fn begin(&self, total_bytes: u64) {
        self.started_at.store(clock::now(), Relaxed);
        self.total_bytes.store(total_bytes, Relaxed);
        self.read_bytes.store(0, Relaxed);
    }

    pub fn track(&self, file: File) -> TrackedFile<'_> {
        BufReader::with_capacity(READ_SIZE, ProgressReader { file, consumed: 0, progress: self })
    }
}

pub(super) type TrackedFile<'a> = BufReader<ProgressReader<'a>>;

pub(super) struct ProgressReader<'a> {
    file: File,
    consumed: u64,
    progress: &'a LoadProgress,
}

impl ProgressReader<'_> {
    pub fn consumed(&self) -> u64 {
        self.consumed
    }
}

impl Read for ProgressReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read(buffer)?;
        self.consumed += length as u64;
        self.progress.read_bytes.fetch_add(length as u64, Relaxed);
        Ok(length)
    }
}
