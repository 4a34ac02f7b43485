//! Bytes that a replica is not ready for, kept on disk so that they do not stay in memory.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use slotwise_memory as memory;
use slotwise_memory::{Charge, Pressure, Purpose};
use slotwise_persistence as persistence;
use slotwise_persistence::{Spool, SpoolUse};
use slotwise_runtime::task::JoinHandle;
use slotwise_runtime::time::{self, Instant};

use crate::replication::Replication;

pub(super) const CHUNK: usize = 256 * 1024;
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(1);
const ALLOWANCE_WITHOUT_LIMIT: usize = 32 << 20;

/// How much memory a replica may keep in use before what it waits for is spooled.
pub(super) fn memory_allowance() -> usize {
    match memory::limit() {
        None => ALLOWANCE_WITHOUT_LIMIT,
        Some(_) if memory::pressure() >= Pressure::Tight => CHUNK,
        Some(limit) => limit / 32,
    }
}

/// At most [`CHUNK`] bytes on their way to a replica.
pub(super) struct Chunk {
    pub bytes: Vec<u8>,
    _charge: Charge,
}

impl Chunk {
    pub fn new() -> Self {
        Self { bytes: Vec::with_capacity(CHUNK), _charge: Charge::new(Purpose::Copies, CHUNK) }
    }
}

type Refusal = (Chunk, io::Error);

/// A queue. The oldest bytes are in the spool, and one more chunk may be on its way there.
pub(super) struct Overflow {
    replication: &'static Replication,
    spool: Arc<Spool>,
    appending: Option<JoinHandle<io::Result<Result<(), Refusal>>>>,
    refused: Option<Chunk>,
    paused_until: Instant,
    has_warned: bool,
}

impl Overflow {
    pub fn new(replication: &'static Replication) -> Self {
        Self {
            replication,
            spool: Arc::new(replication.persistence.new_spool()),
            appending: None,
            refused: None,
            paused_until: Instant::now(),
            has_warned: false,
        }
    }

    pub fn spool(&self) -> Arc<Spool> {
        self.spool.clone()
    }

    /// Waits until `push` may be called, which without a disk is never. It may be cancelled.
    pub async fn ready(&mut self) -> io::Result<()> {
        loop {
            self.finish_append().await?;
            if self.paused_until > Instant::now() {
                time::sleep_until(self.paused_until).await;
            }
            match self.refused.take() {
                Some(chunk) => self.push(chunk),
                None => return Ok(()),
            }
        }
    }

    pub fn push(&mut self, chunk: Chunk) {
        debug_assert!(self.appending.is_none() && self.refused.is_none());
        let (spool, spool_use) =
            (self.spool(), persistence::overflow(&self.replication.engine.config.load()));
        let append = move || spool.append(&chunk.bytes, spool_use).map_err(|error| (chunk, error));
        self.appending = Some(self.spool.in_background(append));
    }

    /// For bytes that cannot wait in memory instead.
    pub async fn push_required(&mut self, chunk: Chunk) -> io::Result<()> {
        let spool = self.spool();
        self.spool.in_background(move || spool.append(&chunk.bytes, SpoolUse::Required)).await??
    }

    /// The oldest bytes, if there are any. They are lost if it is cancelled.
    pub async fn pop(&mut self) -> io::Result<Option<Chunk>> {
        if self.spool.unread() == 0 && self.appending.is_some() {
            let began = Instant::now();
            self.finish_append().await?;
            // The replica had to wait for the disk, so pause spooling and let it read from memory.
            self.paused_until = self.paused_until.max(Instant::now() + 4 * began.elapsed());
        }
        if self.spool.unread() == 0 {
            return Ok(self.refused.take());
        }
        let (spool, is_only_user) = (self.spool(), self.appending.is_none());
        let read = move || {
            let mut chunk = Chunk::new();
            spool.take(&mut chunk.bytes, CHUNK)?;
            if is_only_user {
                spool.truncate_if_read()?;
            }
            Ok(Some(chunk))
        };
        self.spool.in_background(read).await??
    }

    async fn finish_append(&mut self) -> io::Result<()> {
        let Some(appending) = &mut self.appending else { return Ok(()) };
        let outcome = appending.await;
        self.appending = None;
        if let Err((chunk, error)) = outcome?? {
            if !std::mem::replace(&mut self.has_warned, true) {
                tracing::warn!("What a replica has yet to get stays in memory: {error}");
            }
            (self.refused, self.paused_until) = (Some(chunk), Instant::now() + RETRY_AFTER_REFUSAL);
        }
        Ok(())
    }
}
