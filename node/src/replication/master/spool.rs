//! Carries a snapshot to a replica that may be slow.
//!
//! While a snapshot is unfinished, writers hand it the old values of their keys. So it goes at the
//! replica's pace only while that costs little memory, and the rest waits in a file.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::path::PathBuf;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::memory;
use crate::net::off_worker;
use crate::node::Node;
use crate::persistence::Cut;

const CHUNK: usize = 256 * 1024;
const CHUNKS_IN_MEMORY: usize = 16;
const PATIENCE: Duration = Duration::from_secs(1);
const MEMORY_GROWTH: usize = 32 << 20;

pub struct Spooled {
    chunks: mpsc::Receiver<Vec<u8>>,
    writing: Option<JoinHandle<io::Result<Option<File>>>>,
    overflow: Option<File>,
}

/// Without `streams`, all of it goes to the file, so that its length is known first.
pub fn start(node: &'static Node, cut: Cut, streams: bool) -> Spooled {
    let (sender, chunks) = mpsc::channel(CHUNKS_IN_MEMORY);
    let (config, runtime) = (node.config.snapshot(), node.workers.background());
    let spool = Spool {
        chunks: sender,
        runtime: runtime.clone(),
        memory_limit: if streams { memory::used() + MEMORY_GROWTH } else { 0 },
        folder: config.dir.clone(),
        overflow: None,
    };
    let writing = runtime.spawn_blocking(move || {
        let buffered = cut.write(&config, BufWriter::with_capacity(CHUNK, spool))?;
        let mut overflow = buffered.into_inner().map_err(|error| error.into_error())?.overflow;
        overflow.iter_mut().try_for_each(File::rewind)?;
        Ok(overflow)
    });
    Spooled { chunks, writing: Some(writing), overflow: None }
}

impl Spooled {
    /// Waits for the end of a snapshot that is not streamed. It may be cancelled and called again.
    pub async fn length(&mut self) -> io::Result<u64> {
        self.finish_writing().await?;
        self.overflow.as_ref().map_or(Ok(0), |file| Ok(file.metadata()?.len()))
    }

    pub async fn next(&mut self) -> io::Result<Option<Vec<u8>>> {
        if let Some(chunk) = self.chunks.recv().await {
            return Ok(Some(chunk));
        }
        self.finish_writing().await?;
        let Some(file) = &mut self.overflow else { return Ok(None) };
        let mut chunk = Vec::with_capacity(CHUNK);
        off_worker(|| file.take(CHUNK as u64).read_to_end(&mut chunk))?;
        Ok(Some(chunk).filter(|chunk| !chunk.is_empty()))
    }

    async fn finish_writing(&mut self) -> io::Result<()> {
        if let Some(writing) = &mut self.writing {
            let written = writing.await;
            self.writing = None;
            self.overflow = written??;
        }
        Ok(())
    }
}

struct Spool {
    chunks: mpsc::Sender<Vec<u8>>,
    runtime: Handle,
    memory_limit: usize,
    folder: PathBuf,
    overflow: Option<File>,
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(CHUNK)];
        if self.overflow.is_none() && self.memory_limit > 0 {
            let patience =
                if memory::used() < self.memory_limit { PATIENCE } else { Duration::ZERO };
            if self.runtime.block_on(self.chunks.send_timeout(bytes.to_vec(), patience)).is_ok() {
                return Ok(bytes.len());
            }
        }
        if self.chunks.is_closed() {
            return Err(io::Error::other("the replica has gone"));
        }
        match &mut self.overflow {
            Some(file) => file.write(bytes),
            none => none.insert(tempfile::tempfile_in(&self.folder)?).write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
