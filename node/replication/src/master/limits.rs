//! When a master gives up on a replica.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_config::Config;
use slotwise_log::{ReaderDropped, ReaderWatch};
use slotwise_memory as memory;
use slotwise_memory::Pressure;
use slotwise_net::PeerError;
use slotwise_persistence::{SnapshotHandle, Spool};
use slotwise_runtime::time::{self, Instant};

use super::feed::FeedError;
use super::psync::AcceptedSync;
use crate::replicas::Progress;

const CHECK_EVERY: Duration = Duration::from_millis(100);
const CHECK_VOLUME_EVERY: Duration = Duration::from_millis(500);
/// The log that a full sync may keep in memory where there is no disk, and no `memory-limit`.
const MAX_LAG_IN_SYNC: u64 = 1 << 30;
/// A replica that holds less memory than this is not disconnected to free it.
const MIN_BYTES_TO_FREE: u64 = 1 << 20;
/// Longer than the pause between the empty lines of a replica that is loading.
const STALL_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a slow, online replica may keep writers waiting for memory.
const MAX_WRITER_WAIT: Duration = Duration::from_secs(5);
/// The same during a full sync, which would have to start again. It is shorter than the wait after
/// which writers get errors.
const MAX_WRITER_WAIT_IN_SYNC: Duration = Duration::from_secs(8);

/// What is waiting to be sent to one replica.
pub(super) struct ReplicaBuffers<'a> {
    /// `None` if it wants only a snapshot.
    pub log: Option<(ReaderWatch, Arc<Spool>)>,
    pub snapshot: Option<(SnapshotHandle, Arc<Spool>)>,
    /// Bytes of either that the socket has taken.
    pub sent: &'a AtomicU64,
}

pub(super) async fn enforce(
    accepted: &AcceptedSync,
    buffers: &ReplicaBuffers<'_>,
) -> Result<Infallible, FeedError> {
    let mut output_limit = OutputLimit::default();
    let (mut moved, mut last_moved, mut last_unblocked) = (0, Instant::now(), Instant::now());
    let mut is_syncing = buffers.snapshot.is_some();
    loop {
        let (config, progress) =
            (accepted.replication.engine.config.snapshot(), accepted.replica.progress());
        if progress.is_online
            && accepted.acknowledges
            && progress.last_heard.elapsed() > config.repl_timeout
        {
            return Err(PeerError::Silent.into());
        }
        if let Some((reader, spool)) = &buffers.log {
            output_limit.check(&config, reader, spool.unread(), is_syncing)?;
        }
        // A sync lasts until the replica has loaded its snapshot.
        is_syncing &= !progress.is_online || (accepted.acknowledges && progress.applied.is_none());

        if moved != buffers.moved() {
            (moved, last_moved) = (buffers.moved(), Instant::now());
        } else if is_syncing && progress.is_online {
            last_moved = last_moved.max(progress.last_heard);
        }
        if memory::pressure() < Pressure::Short || buffers.memory_held(&config) < MIN_BYTES_TO_FREE
        {
            last_unblocked = Instant::now();
        } else if last_moved.elapsed() > STALL_TIMEOUT {
            return Err(FeedError::StalledWhileShort);
        } else {
            let longest = if is_syncing { MAX_WRITER_WAIT_IN_SYNC } else { MAX_WRITER_WAIT };
            if last_unblocked.elapsed() > longest && is_furthest_behind(accepted, progress) {
                return Err(FeedError::SlowWhileShort);
            }
        }
        time::sleep(CHECK_EVERY).await;
    }
}

/// Ends when the node's own files need the space that this replica's spools take.
pub(super) async fn volume_runs_out(buffers: &ReplicaBuffers<'_>) {
    let spools = [buffers.log.as_ref().map(|it| &it.1), buffers.snapshot.as_ref().map(|it| &it.1)];
    loop {
        time::sleep(CHECK_VOLUME_EVERY).await;
        for spool in spools.into_iter().flatten() {
            if spool.unread() > 0 && spool.volume_is_nearly_full().await {
                return;
            }
        }
    }
}

/// A replica in a full sync is behind all that are not.
fn is_furthest_behind(accepted: &AcceptedSync, own: Progress) -> bool {
    let is_further = |other: Progress| other.applied.is_some() && other.applied < own.applied;
    accepted.replication.replicas.count(|other| is_further(other.progress())) == 0
}

impl ReplicaBuffers<'_> {
    /// A counter that changes whenever bytes are sent or spooled.
    fn moved(&self) -> u64 {
        let read = self.log.as_ref().map_or(0, |(reader, _)| reader.position());
        let serialised = self.snapshot.as_ref().map_or(0, |(snapshot, _)| snapshot.written());
        self.sent.load(Relaxed).wrapping_add(read).wrapping_add(serialised)
    }

    fn memory_held(&self, config: &Config) -> u64 {
        let lag = self.log.as_ref().map_or(0, |(reader, _)| reader.lag());
        let holds_old_values =
            self.snapshot.as_ref().is_some_and(|(snapshot, _)| !snapshot.has_ended());
        let retained = if holds_old_values { slotwise_store::retained_bytes() } else { 0 };
        lag.saturating_sub(config.repl_backlog_size as u64) + retained as u64
    }
}

/// `client-output-buffer-limit replica`, on the lag in memory and on disk together.
#[derive(Default)]
struct OutputLimit {
    /// The lag that built up during the full sync. It does not count towards the limit, or a busy
    /// master would never finish a sync. It shrinks as the replica catches up.
    lag_from_sync: u64,
    over_soft_limit_since: Option<Instant>,
}

impl OutputLimit {
    fn check(
        &mut self,
        config: &Config,
        reader: &ReaderWatch,
        spooled: u64,
        is_syncing: bool,
    ) -> Result<(), ReaderDropped> {
        let (limit, lag) = (config.client_output_buffer_limit.replica, reader.lag() + spooled);
        self.lag_from_sync = if is_syncing { lag } else { self.lag_from_sync.min(lag) };
        // What the backlog holds anyway costs nothing more.
        let bound = |bytes: usize| (bytes > 0).then(|| bytes.max(config.repl_backlog_size) as u64);
        reader.set_max_lag(bound(limit.hard_bytes).map(|bytes| match is_syncing {
            true => bytes.max(MAX_LAG_IN_SYNC),
            false => bytes.saturating_add(self.lag_from_sync),
        }));
        reader.check()?;

        let is_over = |bytes| bound(bytes).is_some_and(|bytes| lag - self.lag_from_sync > bytes);
        let since = self.over_soft_limit_since.unwrap_or_else(Instant::now);
        if is_over(limit.hard_bytes)
            || (is_over(limit.soft_bytes) && since.elapsed() > limit.soft_time)
        {
            return Err(ReaderDropped::TooFarBehind);
        }
        self.over_soft_limit_since = is_over(limit.soft_bytes).then_some(since);
        Ok(())
    }
}
