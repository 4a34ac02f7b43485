//! Gives up on a save or a rewrite whose disk hangs while writers wait for the memory that it holds.
//!
//! A slow disk is waited for: the writers then go at its pace. The old files stay as they were, and
//! the job fails once the disk lets its thread go.

use std::time::Duration;

use slotwise_engine::Engine;
use slotwise_memory as memory;
use slotwise_memory::Pressure;
use slotwise_runtime::task::JoinHandle;
use slotwise_runtime::time::{self, Instant};

use crate::snapshot::SnapshotHandle;

const CHECK_EVERY: Duration = Duration::from_millis(250);
/// Longer than a busy disk takes to sync, since the next attempt starts from nothing.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// Freeing less than this would help no writer.
const WORTH_FREEING: usize = 1 << 20;

/// Watches until it is dropped.
pub(super) struct Watchdog(JoinHandle<()>);

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub(super) fn watch(engine: &'static Engine, snapshot: SnapshotHandle) -> Watchdog {
    Watchdog(engine.workers.background().spawn(run(engine, snapshot)))
}

async fn run(engine: &'static Engine, snapshot: SnapshotHandle) {
    let (mut written, mut last_progress) = (0, Instant::now());
    loop {
        time::sleep(CHECK_EVERY).await;
        if written != snapshot.written() {
            (written, last_progress) = (snapshot.written(), Instant::now());
        }
        let retained = slotwise_store::retained_bytes();
        if should_abandon(memory::pressure(), retained, last_progress.elapsed()) {
            tracing::warn!("Giving up on a snapshot: its disk has stalled, and memory is short");
            return snapshot.abandon(engine);
        }
    }
}

fn should_abandon(pressure: Pressure, retained: usize, stalled_for: Duration) -> bool {
    pressure >= Pressure::Short && retained >= WORTH_FREEING && stalled_for >= STALL_TIMEOUT
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_stalled_snapshot_that_keeps_writers_waiting_is_abandoned() {
        assert!(should_abandon(Pressure::Short, 8 << 20, STALL_TIMEOUT));
        assert!(!should_abandon(Pressure::Tight, 8 << 20, Duration::MAX));
        assert!(!should_abandon(Pressure::Full, 1000, Duration::MAX));
        assert!(!should_abandon(Pressure::Full, 8 << 20, Duration::from_secs(2)));
    }
}
