//! Keeps the process under `maxmemory`, by the configured policy.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_store::{Entry, SlotId, Tracking, UnixMillis};

use crate::config::{Config, MaxmemoryPolicy as Policy};
use crate::engine::Db;
use crate::node::Node;

/// The best candidates of earlier samples are kept, which comes close to true LRU.
const POOL: usize = 16;
/// How long, and for how many misses, the spread of keys over slots is taken as unchanged.
const SPREAD_LIFETIME: Duration = Duration::from_millis(100);
const SPREAD_MISSES: u32 = 16;

#[derive(Default)]
pub struct Evictor {
    state: Mutex<State>,
    exhausted: AtomicBool,
}

#[derive(Default)]
struct State {
    /// The most deserving last.
    pool: Vec<(u64, Box<[u8]>)>,
    /// Each slot with candidates, and the running total of them.
    spread: Vec<(usize, SlotId)>,
    spread_taken: Option<Instant>,
    misses: u32,
    settings: (u64, Policy),
    /// How far over the limit the last pass left the process.
    excess: u64,
    rng: fastrand::Rng,
}

/// Bytes over the limit. Replicas have none: they hold what their master holds.
fn excess(node: &Node, config: &Config) -> u64 {
    if config.maxmemory == 0
        || crate::memory::used_at_most() as u64 <= config.maxmemory
        || node.status.is_replica()
    {
        return 0;
    }
    match (crate::memory::data() as u64).saturating_sub(config.maxmemory) {
        0 => 0,
        excess => excess.saturating_sub(node.log.memory_beyond_backlog() as u64),
    }
}

impl Evictor {
    /// Over the limit with nothing left to evict.
    #[inline]
    pub fn is_out_of_memory(&self, node: &Node, config: &Config) -> bool {
        config.maxmemory > 0
            && (config.maxmemory_policy == Policy::NoEviction || self.exhausted.load(Relaxed))
            && excess(node, config) > 0
    }
}

/// Before a command. The caller holds no slot.
pub fn make_room(node: &'static Node, config: &Config) {
    let limit = match config.maxmemory_eviction_tenacity {
        tenacity @ ..=10 => Duration::from_micros(50) * tenacity,
        100.. => Duration::MAX,
        tenacity => Duration::from_micros(500).mul_f64(1.15f64.powi(tenacity as i32 - 10)),
    };
    evict(node, config, limit);
}

/// Goes on where writes ran out of time, as they do after `maxmemory` is lowered.
pub fn catch_up(node: &'static Node, config: &Config) {
    for _ in 0..50 {
        evict(node, config, Duration::from_millis(1));
    }
}

fn evict(node: &'static Node, config: &Config, limit: Duration) {
    if config.maxmemory_policy == Policy::NoEviction
        || node.status.is_loading()
        || excess(node, config) == 0
    {
        return;
    }
    if node.pause.stops_writes(None, crate::clock::now()) {
        return;
    }
    let Some(mut state) = node.evictor.state.try_lock_for(Duration::from_millis(5)) else { return };
    let settings = (config.maxmemory, config.maxmemory_policy);
    if state.settings != settings {
        *state = State { settings, excess: excess(node, config), ..State::default() };
    }
    let (started, mut exhausted) = (Instant::now(), false);
    loop {
        let left = excess(node, config);
        // Past its time a pass still undoes the growth since the last, so writes cannot outrun it.
        if left == 0 || exhausted || (left <= state.excess && started.elapsed() > limit) {
            state.excess = left;
            break;
        }
        exhausted = !state.evict_one(node, config);
    }
    node.evictor.exhausted.store(exhausted, Relaxed);
    node.latency.consider(config, "eviction-cycle", started.elapsed());
}

impl State {
    /// False if there is nothing that may be evicted.
    fn evict_one(&mut self, node: &'static Node, config: &Config) -> bool {
        let policy = config.maxmemory_policy;
        let random = matches!(policy, Policy::AllkeysRandom | Policy::VolatileRandom);
        loop {
            for _ in 0..if random { 1 } else { config.maxmemory_samples } {
                let Some(slot) = self.pick_slot(node, policy) else { return false };
                self.sample(node, policy, slot);
            }
            while let Some((_, key)) = self.pool.pop() {
                let slot = SlotId::of_key(&key);
                let evicted = Db::with_slot(node, slot, |db| {
                    let eligible =
                        |entry: &Entry| entry.expiry().is_some() || !policy.is_volatile();
                    db.may_remove_unasked(slot)
                        && db.slot(slot).table.get(&key).is_some_and(eligible)
                        && db.evict(&key)
                });
                if evicted {
                    return true;
                }
                self.misses += 1;
            }
        }
    }

    /// Each key is as likely as any other, however few slots hold them.
    fn pick_slot(&mut self, node: &Node, policy: Policy) -> Option<SlotId> {
        let stale = self.spread_taken.is_none_or(|taken| taken.elapsed() > SPREAD_LIFETIME);
        if stale || self.misses >= SPREAD_MISSES || self.spread.is_empty() {
            let (mut total, now) = (0, crate::clock::now());
            let open =
                node.keyspace.visible().filter(|(id, _)| !node.pause.stops_writes(Some(*id), now));
            let weighted = open.filter_map(|(id, slot)| {
                let candidates = if policy.is_volatile() { slot.expiring() } else { slot.keys() };
                total += candidates;
                (candidates > 0).then_some((total, id))
            });
            self.spread.clear();
            if !node.status.is_replica() && !node.status.is_loading() {
                self.spread.extend(weighted);
            }
            (self.spread_taken, self.misses) = (Some(Instant::now()), 0);
        }
        let pick = self.rng.usize(..self.spread.last()?.0);
        Some(self.spread[self.spread.partition_point(|(total, _)| *total <= pick)].1)
    }

    fn sample(&mut self, node: &'static Node, policy: Policy, id: SlotId) {
        Db::with_slot(node, id, |db| {
            let (now, tracking) = (db.now(), db.usage_tracking());
            let table = &db.slot(id).table;
            let entry = if policy.is_volatile() {
                table.random_expiring(&mut self.rng)
            } else {
                table.random(&mut self.rng)
            };
            let Some(entry) = entry else { return self.misses += 1 };
            let score = deserving(entry, policy, tracking, now);
            let place = self.pool.partition_point(|(other, _)| *other < score);
            if place > 0 || self.pool.len() < POOL {
                self.pool.insert(place, (score, entry.key().into()));
                self.pool.drain(..self.pool.len().saturating_sub(POOL));
            }
        });
    }
}

/// Higher goes first.
fn deserving(entry: &Entry, policy: Policy, tracking: Tracking, now: UnixMillis) -> u64 {
    match (policy, tracking) {
        (Policy::VolatileTtl, _) => u64::MAX - entry.expiry().unwrap_or(u64::MAX),
        (_, Tracking::Frequency { decay_minutes, .. }) => {
            (u8::MAX - entry.usage().frequency(decay_minutes, now)).into()
        }
        (_, Tracking::Recency) => entry.usage().idle_seconds(now),
    }
}
