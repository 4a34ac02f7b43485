//! The part of the log that one replica has yet to get: first from its spool, then from memory.

use std::convert::Infallible;
use std::time::Duration;

use slotwise_log::LogReader;
use slotwise_runtime::time;

use super::feed::FeedError;
use super::overflow::{CHUNK, Chunk, Overflow, memory_allowance};
use crate::replication::Replication;

/// Memory may also become tight while nothing is written.
const RECHECK: Duration = Duration::from_millis(100);
/// How long `repl-disable-tcp-nodelay` lets small writes gather.
const NAGLE_DELAY: Duration = Duration::from_millis(40);

pub(super) struct OutgoingStream {
    replication: &'static Replication,
    pub reader: LogReader,
    pub overflow: Overflow,
}

impl OutgoingStream {
    pub fn new(replication: &'static Replication, reader: LogReader) -> Self {
        Self { replication, reader, overflow: Overflow::new(replication) }
    }

    /// Waits for the next bytes, and puts them in the place of `chunk`'s.
    pub async fn next(&mut self, chunk: &mut Chunk) -> Result<(), FeedError> {
        if let Some(spooled) = self.overflow.pop().await.map_err(FeedError::Spool)? {
            *chunk = spooled;
            return Ok(self.reader.check()?);
        }
        self.reader.readable().await?;
        let delays = self.replication.engine.config.load().repl_disable_tcp_nodelay;
        if delays && self.reader.lag() < CHUNK as u64 {
            time::sleep(NAGLE_DELAY).await;
        }
        chunk.bytes.clear();
        self.reader.read(&mut chunk.bytes, CHUNK)?;
        Ok(())
    }

    /// Runs while the replica is busy with something else, and is then cancelled.
    pub async fn spool_as_needed(&mut self) -> Result<Infallible, FeedError> {
        loop {
            self.overflow.ready().await.map_err(FeedError::Spool)?;
            let grown = self.replication.engine.log.changed();
            // The backlog stays in memory anyway.
            let kept = self
                .replication
                .engine
                .config
                .load()
                .repl_backlog_size
                .saturating_add(memory_allowance());
            if self.reader.lag() > kept as u64 {
                let mut chunk = Chunk::new();
                self.reader.read(&mut chunk.bytes, CHUNK)?;
                self.overflow.push(chunk);
            } else {
                let _ = time::timeout(RECHECK, grown).await;
            }
        }
    }
}
