//! Carries a snapshot to a replica that may be slow.
//!
//! While a snapshot is unfinished, writers hand it the old values of their keys. So it goes at the
//! replica's pace only while that costs little memory, and the rest waits on disk.

use std::convert::Infallible;
use std::io::{self, Write};
use std::time::Duration;

use slotwise_persistence::{RdbSnapshot, SnapshotHandle};
use slotwise_runtime::sync::{SemaphorePermit, blocking_send, mpsc};
use slotwise_runtime::time::{self, Instant};

use super::overflow::{CHUNK, Chunk, Overflow, memory_allowance};
use crate::replication::Replication;

const CHUNKS_IN_MEMORY: usize = 2;
/// A replica that takes nothing for this long no longer keeps a snapshot's thread waiting.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(10);

enum Message {
    Chunk(Chunk),
    End(io::Result<()>),
}

pub(super) struct OutgoingSnapshot {
    pub handle: SnapshotHandle,
    pub overflow: Overflow,
    /// `None` after the last chunk.
    messages: Option<mpsc::Receiver<Message>>,
}

impl OutgoingSnapshot {
    /// Starts the thread that serialises `rdb`, and holds `permit` until it ends.
    pub fn start(
        replication: &'static Replication,
        rdb: RdbSnapshot,
        permit: SemaphorePermit<'static>,
    ) -> io::Result<Self> {
        let (sender, messages) = mpsc::channel(CHUNKS_IN_MEMORY);
        let (config, handle) = (replication.engine.config.snapshot(), rdb.handle());
        slotwise_runtime::thread::spawn("full-sync", move || {
            let _permit = permit;
            let sink = ChunkSink { sender: &sender, chunk: Chunk::new() };
            let outcome = rdb.write(&config, sink).and_then(|mut sink| sink.send_chunk());
            // It fails only if the replica has gone.
            let _ = blocking_send(&sender, Message::End(outcome));
        })?;
        Ok(Self { handle, overflow: Overflow::new(replication), messages: Some(messages) })
    }

    pub async fn next(&mut self) -> io::Result<Option<Chunk>> {
        match self.overflow.pop().await? {
            Some(chunk) => Ok(Some(chunk)),
            None => self.receive().await,
        }
    }

    /// Runs while the replica is busy with a chunk, and is then cancelled.
    pub async fn spool_as_needed(&mut self) -> io::Result<Infallible> {
        let began = Instant::now();
        loop {
            self.overflow.ready().await?;
            let is_costly = slotwise_store::retained_bytes() > memory_allowance();
            if !is_costly && began.elapsed() < STALL_TIMEOUT {
                time::sleep(POLL).await;
                continue;
            }
            match self.receive().await? {
                Some(chunk) => self.overflow.push(chunk),
                None => return std::future::pending().await,
            }
        }
    }

    /// For a replica that must be told the length first, which this gives.
    pub async fn spool_whole(&mut self) -> io::Result<u64> {
        while let Some(chunk) = self.receive().await? {
            self.overflow.push_required(chunk).await?;
        }
        Ok(self.overflow.spool().unread())
    }

    async fn receive(&mut self) -> io::Result<Option<Chunk>> {
        let Some(messages) = &mut self.messages else { return Ok(None) };
        match messages.recv().await {
            Some(Message::Chunk(chunk)) => Ok(Some(chunk)),
            Some(Message::End(outcome)) => {
                self.messages = None;
                outcome.map(|()| None)
            }
            None => Err(io::Error::other("its thread hit a fault")),
        }
    }
}

struct ChunkSink<'a> {
    sender: &'a mpsc::Sender<Message>,
    chunk: Chunk,
}

impl ChunkSink<'_> {
    fn send_chunk(&mut self) -> io::Result<()> {
        let chunk = Message::Chunk(std::mem::replace(&mut self.chunk, Chunk::new()));
        blocking_send(self.sender, chunk).map_err(|_| io::Error::other("the replica has gone"))
    }
}

impl Write for ChunkSink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.chunk.bytes.len() == CHUNK {
            self.send_chunk()?;
        }
        let length = bytes.len().min(CHUNK - self.chunk.bytes.len());
        self.chunk.bytes.extend_from_slice(&bytes[..length]);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
