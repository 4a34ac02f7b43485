//! The source's end of the link. Copied keys and changes take turns on it, and however long the
//! target takes, the log is still read and the writers are still kept in check.

use std::time::Duration;

use slotwise_config::Config;
use slotwise_engine::clock;
use slotwise_engine::keyspace::Snapshot;
use slotwise_log::RecordReader;
use slotwise_memory as memory;
use slotwise_memory::{Charge, Pressure, Purpose};
use slotwise_net::{PeerConnection, PeerError};
use slotwise_resp::encode_request;
use slotwise_runtime::task::{self, off_worker};
use slotwise_runtime::time::{Instant, timeout};
use slotwise_store::{Entry, ValueRef};
use slotwise_types::Slot;
use tokio::io::AsyncWriteExt;

use super::changes::Changes;
use super::pieces::{self, Argument};
use super::throttle::{Backlog, BacklogLimits, Throttle};
use crate::job::Job;
use crate::{Failure, Migration, Signal};

const BATCH: usize = 256 * 1024;
/// Waiting for the target after this much keeps its replicas and its disk from being overrun.
const CHECKPOINT_EVERY: usize = 16 << 20;
/// How often the log is read while the target is waited for.
const TICK: Duration = Duration::from_millis(2);
/// How long the target may take nothing while every client of this node waits because of it.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
const REFUSAL_TIMEOUT: Duration = Duration::from_millis(50);

pub struct ExportStream<'a> {
    migration: &'static Migration,
    job: &'a Job,
    link: PeerConnection,
    changes: Changes,
    throttle: Throttle<'a>,
    /// Of the slot that is being copied.
    snapshot: Option<Snapshot>,
    shares_large_value: bool,
    /// The slot that is being copied, if a write could double a string in it that is too long.
    pinned: Option<Slot>,
    /// Commands that go before any further change.
    batch: Vec<u8>,
    batch_size: usize,
    charge: Charge,
    unconfirmed: usize,
    last_progress: Instant,
}

impl<'a> ExportStream<'a> {
    pub fn new(
        migration: &'static Migration,
        job: &'a Job,
        link: PeerConnection,
        reader: RecordReader,
    ) -> Self {
        Self {
            migration,
            job,
            link,
            changes: Changes::new(reader),
            throttle: Throttle::new(&migration.engine.pause, &job.slots),
            snapshot: None,
            shares_large_value: false,
            pinned: None,
            batch: Vec::new(),
            batch_size: memory::queue_size(4 * BATCH) / 4,
            charge: Charge::new(Purpose::Migration, 0),
            unconfirmed: 0,
            last_progress: Instant::now(),
        }
    }

    pub fn into_link(self) -> PeerConnection {
        self.link
    }

    /// Returns how many keys the slot has.
    pub async fn begin_slot(&mut self, slot: Slot) -> Result<usize, Failure> {
        if self.has_string_over(slot, self.bounds().stop).await? {
            self.pinned = Some(slot);
            self.read_log()?;
        }
        debug_assert!(self.snapshot.is_none(), "the previous slot was sent to its end");
        let (snapshot, cut) =
            self.migration.engine.keyspace.snapshot_slot(slot, &self.migration.engine.log).await;
        self.changes.begin_slot(slot, cut);
        Ok(self.snapshot.insert(snapshot).counts().keys)
    }

    /// A snapshot shares a collection by segment, but a string only whole.
    async fn has_string_over(&mut self, slot: Slot, bytes: usize) -> Result<bool, Failure> {
        let (mut cursor, mut found) = (0, false);
        let is_long =
            |entry: &Entry| matches!(entry.value(), ValueRef::String(text) if text.len() > bytes);
        loop {
            let visit = self
                .migration
                .engine
                .keyspace
                .visit(slot, |slot| slot.table.scan(cursor, |entry| found |= is_long(entry)));
            cursor = visit.await;
            if found || cursor == 0 {
                return Ok(found);
            }
            self.read_log()?;
            task::consume_budget().await;
        }
    }

    /// Replaces `entries` with the slot's next keys. False ends the slot, once all have been added.
    pub fn next_entries(&mut self, entries: &mut Vec<Entry>) -> bool {
        let has_more = self.snapshot.as_mut().is_some_and(|it| it.next_batch(entries));
        if !has_more {
            (self.snapshot, self.pinned) = (None, None);
            self.changes.end_slot();
        }
        has_more
    }

    pub fn add(&mut self, args: &[impl AsRef<[u8]>]) {
        encode_request(&mut self.batch, args);
    }

    pub fn is_batch_full(&self) -> bool {
        self.batch.len() >= self.batch_size
    }

    pub fn add_small(&mut self, entry: &Entry, config: &Config) -> Result<(), Failure> {
        pieces::encode_whole(&mut self.batch, entry, config).map_err(Failure::new)
    }

    pub async fn send_large(&mut self, entry: &Entry, config: &Config) -> Result<(), Failure> {
        self.shares_large_value = true;
        for command in off_worker(|| pieces::split(entry, config)).map_err(Failure::new)? {
            self.add_piece(&command).await?;
            if self.is_batch_full() {
                self.flush().await?;
            }
        }
        self.shares_large_value = false;
        Ok(())
    }

    /// A member cannot be split, so a long one is sent from where it is.
    async fn add_piece(&mut self, command: &[Argument<'_>]) -> Result<(), Failure> {
        self.add_header(b'*', command.len());
        for word in command {
            let word = word.as_ref();
            self.add_header(b'$', word.len());
            if self.batch.len() + word.len() > self.batch_size + pieces::PIECE {
                self.write_batch().await?;
                self.write(word).await?;
            } else {
                self.batch.extend_from_slice(word);
            }
            self.batch.extend_from_slice(b"\r\n");
        }
        Ok(())
    }

    fn add_header(&mut self, kind: u8, length: usize) {
        self.batch.push(kind);
        self.batch.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
        self.batch.extend_from_slice(b"\r\n");
    }

    /// Sends the batch, and then no more changes than that, so that the copy always advances.
    pub async fn flush(&mut self) -> Result<(), Failure> {
        self.send_changes(self.batch_size).await?;
        if self.unconfirmed >= CHECKPOINT_EVERY {
            self.confirm(Signal::CHECKPOINT).await?;
        }
        Ok(())
    }

    /// Sends every change that has been made so far.
    pub async fn drain(&mut self) -> Result<(), Failure> {
        let end = self.migration.engine.log.end();
        loop {
            self.read_log()?;
            let has_read_all = self.changes.position() >= end;
            self.send_changes(self.changes.ready_bytes()).await?;
            if has_read_all {
                return Ok(());
            }
        }
    }

    pub fn unsent_bytes(&self) -> usize {
        self.changes.ready_bytes() + self.changes.lag()
    }

    /// Sends the batch, and changes up to the first end of a record after `wanted` bytes.
    async fn send_changes(&mut self, wanted: usize) -> Result<(), Failure> {
        self.write_batch().await?;
        let (mut sent, mut is_between_records) = (0, true);
        while sent < wanted || !is_between_records {
            match self.changes.next_chunk() {
                Some(chunk) => {
                    self.write(&chunk.bytes).await?;
                    (sent, is_between_records) = (sent + chunk.bytes.len(), chunk.ends_record);
                }
                None if is_between_records => break,
                None => self.read_log()?,
            }
        }
        task::yield_now().await;
        Ok(())
    }

    /// Sends a signal that the target answers, and waits for that.
    pub async fn confirm(&mut self, signal: &str) -> Result<(), Failure> {
        self.add(&[signal]);
        self.write_batch().await?;
        while timeout(TICK, self.link.stream.flush()).await.is_err() {
            self.wait_for_target(self.link.io_timeout)?;
        }
        while timeout(TICK, self.link.reply()).await.ok().transpose()?.is_none() {
            // The target gives up on its replicas within one timeout, and says so.
            self.wait_for_target(2 * self.link.io_timeout)?;
        }
        self.unconfirmed = 0;
        self.job.update(|progress| progress.last_heard = clock::now());
        Ok(())
    }

    async fn write_batch(&mut self) -> Result<(), Failure> {
        let mut batch = std::mem::take(&mut self.batch);
        self.charge.set(batch.capacity());
        self.write(&batch).await?;
        batch.clear();
        batch.shrink_to(2 * self.batch_size);
        self.charge.set(batch.capacity());
        self.batch = batch;
        Ok(())
    }

    async fn write(&mut self, mut bytes: &[u8]) -> Result<(), Failure> {
        self.unconfirmed += bytes.len();
        self.last_progress = Instant::now();
        while !bytes.is_empty() {
            let part = &bytes[..bytes.len().min(BATCH)];
            match timeout(TICK, self.link.stream.write(part)).await {
                Ok(Ok(0)) => return Err(self.why_broken(PeerError::Closed).await),
                Ok(Err(error)) => return Err(self.why_broken(error.into()).await),
                Ok(Ok(written)) => {
                    (bytes, self.last_progress) = (&bytes[written..], Instant::now())
                }
                Err(_) => {}
            }
            self.wait_for_target(self.link.io_timeout)?;
        }
        Ok(())
    }

    /// A target that gives up says why before it closes the link.
    async fn why_broken(&mut self, error: PeerError) -> Failure {
        match timeout(REFUSAL_TIMEOUT, self.link.reply()).await {
            Ok(Err(refusal @ PeerError::Refused(_))) => refusal.into(),
            _ => error.into(),
        }
    }

    /// The more clients wait for a target that makes no progress, the sooner it is given up.
    fn wait_for_target(&mut self, usual_timeout: Duration) -> Result<(), Failure> {
        let stalled = self.last_progress.elapsed();
        self.read_log()?;
        if stalled > usual_timeout {
            return Err(PeerError::Silent.into());
        }
        let limit = if !self.throttle.is_engaged() {
            return Ok(());
        } else if self.throttle.stops_every_writer() || memory::pressure() >= Pressure::Short {
            STALL_TIMEOUT
        } else {
            self.migration.engine.config.load().cluster_node_timeout
        };
        if stalled > limit {
            return Err(Failure::new(format_args!(
                "the target made no progress for {limit:?}, while writes waited for it"
            )));
        }
        Ok(())
    }

    fn bounds(&self) -> BacklogLimits {
        BacklogLimits::now(self.migration.exporting())
    }

    /// Reads the log, and slows or frees the writers.
    fn read_log(&mut self) -> Result<(), Failure> {
        let bounds = self.bounds();
        // Bounded, so that the writers are looked at even if they are faster than this.
        let end = self.migration.engine.log.end().min(self.changes.position() + bounds.slow as u64);
        self.changes.collect(end, bounds.stop)?;
        let backlog = Backlog {
            unread: self.changes.lag(),
            ready: self.changes.ready_bytes(),
            held: self.changes.held_bytes()
                + self.snapshot.as_ref().map_or(0, Snapshot::backlog_bytes),
            copying: self.changes.copying(),
            shares_large_value: self.shares_large_value,
            pinned: self.pinned,
        };
        self.throttle.adjust(backlog, bounds);
        let unsent = self.changes.ready_bytes() + self.changes.held_bytes();
        self.job.update(|progress| progress.unsent_bytes = unsent as u64);
        Ok(())
    }
}
