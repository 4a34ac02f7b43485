//! Counters. Each worker has its own, so that counting writes to nothing shared.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_runtime::sync::Mutex;

use crate::spec::{CommandSpec, CommandTable};

/// Bucket `n` counts the calls that took at most 2^n microseconds; the last one, all the rest.
const BUCKETS: usize = 25;
/// Scripts can invent error codes, so the table of them has a limit.
const MAX_ERROR_CODES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// Changes to the data since the start. It is never reset: save points depend on it.
    Changes,
    KeyspaceHits,
    KeyspaceMisses,
    ExpiredKeys,
    EvictedKeys,
    EvictedScripts,
    EvictedClients,
    ErrorReplies,
    ConnectionsReceived,
    ConnectionsRejected,
    InputBytes,
    OutputBytes,
    ReplicationInputBytes,
    ReplicationOutputBytes,
    Reads,
    Writes,
    InputLimitDisconnections,
    OutputLimitDisconnections,
}

const COUNTERS: usize = Counter::OutputLimitDisconnections as usize + 1;

#[repr(align(128))]
pub struct Stats {
    counters: [AtomicU64; COUNTERS],
    commands: Box<[CommandStats]>,
}

#[derive(Default)]
#[repr(align(64))]
struct CommandStats {
    calls: AtomicU64,
    nanos: AtomicU64,
    rejected: AtomicU64,
    failed: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
}

impl Stats {
    #[inline]
    pub fn add(&self, counter: Counter, amount: u64) {
        self.counters[counter as usize].fetch_add(amount, Relaxed);
    }

    #[inline]
    pub fn record_call(
        &self,
        command: &CommandSpec,
        took: Duration,
        failed: bool,
        histogram: bool,
    ) {
        let stats = &self.commands[command.id];
        let nanos = took.as_nanos() as u64;
        stats.calls.fetch_add(1, Relaxed);
        stats.nanos.fetch_add(nanos, Relaxed);
        if histogram {
            let bucket = nanos.div_ceil(1000).next_power_of_two().trailing_zeros() as usize;
            stats.buckets[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
        }
        if failed {
            self.record_failure(command);
        }
    }

    pub fn record_failure(&self, command: &CommandSpec) {
        self.commands[command.id].failed.fetch_add(1, Relaxed);
    }

    pub fn record_rejection(&self, command: &CommandSpec) {
        self.commands[command.id].rejected.fetch_add(1, Relaxed);
    }
}

/// One command's figures, summed over the workers.
#[derive(Clone, Debug, Default)]
pub struct CommandTotals {
    pub calls: u64,
    pub time: Duration,
    pub rejected: u64,
    pub failed: u64,
    buckets: [u64; BUCKETS],
}

impl CommandTotals {
    /// Each bucket's upper bound in microseconds, and the calls that took at most that long.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        self.buckets.iter().enumerate().scan(0, |sum, (bucket, calls)| {
            *sum += calls;
            Some((1 << bucket, *sum))
        })
    }

    pub fn timed_calls(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// In microseconds, interpolated within its bucket.
    pub fn percentile(&self, percent: f64) -> f64 {
        let wanted = self.timed_calls() as f64 * percent / 100.0;
        let mut below = (0.0, 0.0);
        for (bound, calls) in self.cumulative().map(|(bound, calls)| (bound as f64, calls as f64)) {
            if calls >= wanted && calls > below.1 {
                return below.0 + (bound - below.0) * (wanted - below.1) / (calls - below.1);
            }
            below = (bound, calls);
        }
        0.0
    }
}

pub struct AllStats {
    /// One for each worker, and a last one for background work.
    shards: Box<[Stats]>,
    errors: Mutex<BTreeMap<String, u64>>,
}

impl AllStats {
    pub fn new(workers: usize, commands: usize) -> Self {
        let shard = |_| Stats {
            counters: Default::default(),
            commands: (0..commands).map(|_| CommandStats::default()).collect(),
        };
        Self { shards: (0..=workers).map(shard).collect(), errors: Mutex::default() }
    }

    pub fn background_index(&self) -> usize {
        self.shards.len() - 1
    }

    pub fn background(&self) -> &Stats {
        self.of_worker(self.background_index())
    }

    pub fn of_worker(&self, worker: usize) -> &Stats {
        &self.shards[worker]
    }

    pub fn total(&self, counter: Counter) -> u64 {
        self.shards.iter().map(|shard| shard.counters[counter as usize].load(Relaxed)).sum()
    }

    pub fn total_calls(&self) -> u64 {
        self.shards
            .iter()
            .flat_map(|shard| &shard.commands)
            .map(|stats| stats.calls.load(Relaxed))
            .sum()
    }

    pub fn of_command(&self, command: &CommandSpec) -> CommandTotals {
        let mut totals = CommandTotals::default();
        for stats in self.shards.iter().map(|shard| &shard.commands[command.id]) {
            totals.calls += stats.calls.load(Relaxed);
            totals.time += Duration::from_nanos(stats.nanos.load(Relaxed));
            totals.rejected += stats.rejected.load(Relaxed);
            totals.failed += stats.failed.load(Relaxed);
            totals
                .buckets
                .iter_mut()
                .zip(&stats.buckets)
                .for_each(|(sum, calls)| *sum += calls.load(Relaxed));
        }
        totals
    }

    /// The commands that were called or refused at least once.
    pub fn of_used(
        &self,
        table: &'static CommandTable,
    ) -> impl Iterator<Item = (&'static CommandSpec, CommandTotals)> {
        let all = table.all().iter().map(|command| (*command, self.of_command(command)));
        all.filter(|(_, totals)| totals.calls + totals.rejected > 0)
    }

    pub fn record_error(&self, own: &Stats, code: &str) {
        own.add(Counter::ErrorReplies, 1);
        let plain = (1..=32).contains(&code.len())
            && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let code = if plain { code } else { "ERR" };
        let mut errors = self.errors.lock();
        if let Some(count) = errors.get_mut(code) {
            *count += 1;
        } else if errors.len() < MAX_ERROR_CODES {
            errors.insert(code.into(), 1);
        }
    }

    pub fn errors(&self) -> BTreeMap<String, u64> {
        self.errors.lock().clone()
    }

    pub fn reset(&self) {
        for shard in &self.shards {
            let commands = shard.commands.iter().flat_map(|stats| {
                [&stats.calls, &stats.nanos, &stats.rejected, &stats.failed]
                    .into_iter()
                    .chain(&stats.buckets)
            });
            let counters = &shard.counters[Counter::Changes as usize + 1..];
            counters.iter().chain(commands).for_each(|counter| counter.store(0, Relaxed));
        }
        self.errors.lock().clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_come_from_all_workers_together() {
        let stats = AllStats::new(2, 1);
        let command = CommandSpec::new("c", 1, "");
        (0..90).for_each(|_| {
            stats.of_worker(0).record_call(&command, Duration::from_micros(3), false, true)
        });
        (0..10).for_each(|_| {
            stats.of_worker(1).record_call(&command, Duration::from_micros(900), true, true)
        });
        let totals = stats.of_command(&command);
        assert_eq!((totals.calls, totals.failed), (100, 10));
        assert!((2.0..=4.0).contains(&totals.percentile(50.0)));
        assert!((512.0..=1024.0).contains(&totals.percentile(99.0)));
    }
}
