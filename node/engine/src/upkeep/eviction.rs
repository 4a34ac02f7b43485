//! Keeps the data under `maxmemory`, by the configured policy.
//!
//! Each thread evicts for its own commands, and passes over slots that are in use, so nobody waits.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use arc_swap::ArcSwap;
use slotwise_config::{Config, MaxmemoryPolicy as Policy};
use slotwise_memory as memory;
use slotwise_runtime::sync::Mutex;
use slotwise_runtime::time::Instant;
use slotwise_store::{Entry, Tracking, UnixMillis};
use slotwise_types::Slot;

use crate::execution::{Db, Engine};

/// The best candidates of earlier samples are kept, which comes close to true LRU.
const POOL: usize = 16;
/// How long, and for how many misses, the spread of keys over slots is taken as unchanged.
const SPREAD_LIFETIME: Duration = Duration::from_millis(100);
const SPREAD_MISSES: u32 = 16;
/// A pass ends when it has found this many slots in use.
const MOST_BUSY: u32 = 64;
/// A pass ends when this many evictions in a row have not lowered the excess.
const MOST_FRUITLESS: u32 = 256;

#[derive(Default)]
pub struct Evictor {
    spread: ArcSwap<Spread>,
    /// Held while a new spread is taken.
    counting: Mutex<()>,
    exhausted: AtomicBool,
    /// The excess that is left for upkeep, as after `maxmemory` is lowered.
    backlog: AtomicUsize,
    /// The limit that `backlog` is over.
    limit: AtomicUsize,
}

struct Spread {
    /// Each slot with candidates, and the running total of them.
    slots: Vec<(usize, Slot)>,
    is_volatile: bool,
    taken: Instant,
}

#[derive(Default)]
struct CandidatePool {
    /// The best candidate for eviction is last.
    candidates: Vec<(u64, Box<[u8]>)>,
    policy: Policy,
    /// Scores age, so a thread that has not evicted for a while begins afresh.
    last_used: Option<Instant>,
    misses: u32,
    busy: u32,
    rng: fastrand::Rng,
}

thread_local! {
    static OWN_POOL: RefCell<CandidatePool> = RefCell::default();
}

/// Replicas have none: they hold what their master holds.
#[inline]
fn excess_over(engine: &Engine, limit: usize) -> usize {
    if memory::used_at_most() <= limit || engine.status.is_replica() {
        return 0;
    }
    memory::data().saturating_sub(limit)
}

/// What to evict down to.
#[inline]
fn target(engine: &Engine, config: &Config) -> usize {
    let governor = &engine.governor;
    governor
        .data_limit(config)
        .min(governor.ceiling().saturating_sub(governor.incoming.load(Relaxed)))
}

impl Evictor {
    /// Over the limit with nothing left to evict.
    #[inline]
    pub fn is_out_of_memory(&self, engine: &Engine, config: &Config) -> bool {
        (config.maxmemory_policy == Policy::NoEviction || self.is_exhausted())
            && excess_over(engine, engine.governor.data_limit(config)) > 0
    }

    /// The last pass found nothing that may be evicted.
    #[inline]
    pub(super) fn is_exhausted(&self) -> bool {
        self.exhausted.load(Relaxed)
    }
}

#[inline]
fn has_work(engine: &Engine, config: &Config) -> bool {
    config.maxmemory_policy != Policy::NoEviction && excess_over(engine, target(engine, config)) > 0
}

/// Before a write. Past its time it still undoes the growth since the last pass, so that writes
/// cannot outrun eviction. The caller holds no slot.
#[inline]
pub fn make_room(engine: &'static Engine, config: &Config) {
    if has_work(engine, config) {
        evict(engine, config, tenacity(config), true);
    }
}

/// Before any other command, which has caused no growth, and so stops when its time is up.
#[inline]
pub fn help_make_room(engine: &'static Engine, config: &Config) {
    if has_work(engine, config) {
        evict(engine, config, tenacity(config), false);
    }
}

/// Goes on where commands ran out of time. Returns whether there is more that it can do.
pub fn catch_up(engine: &'static Engine, config: &Config, time: Duration) -> bool {
    if has_work(engine, config) {
        return evict(engine, config, time, false);
    }
    engine.evictor.backlog.store(0, Relaxed);
    engine.evictor.exhausted.store(false, Relaxed);
    false
}

fn tenacity(config: &Config) -> Duration {
    match config.maxmemory_eviction_tenacity {
        tenacity @ ..=10 => Duration::from_micros(50) * tenacity,
        100.. => Duration::MAX,
        tenacity => Duration::from_micros(500).mul_f64(1.15f64.powi(tenacity as i32 - 10)),
    }
}

/// Returns whether it stopped only because its time was up.
fn evict(engine: &'static Engine, config: &Config, time: Duration, keeps_pace: bool) -> bool {
    if engine.status.is_loading() || engine.pause.stops_writes(None, crate::clock::now()) {
        return false;
    }
    let (evictor, limit, started) = (&engine.evictor, target(engine, config), Instant::now());
    let mut left = excess_over(engine, limit);
    let old_limit = evictor.limit.load(Relaxed);
    if old_limit != limit && evictor.limit.swap(limit, Relaxed) != limit {
        let lowered = if old_limit == 0 { left } else { old_limit.saturating_sub(limit) };
        evictor
            .backlog
            .store(left.min(lowered.saturating_add(evictor.backlog.load(Relaxed))), Relaxed);
    }
    let (mut least, mut fruitless, mut outcome) = (left, 0, Outcome::Evicted);
    OWN_POOL.with_borrow_mut(|pool| {
        pool.begin_pass(config.maxmemory_policy, started);
        while left > 0 && outcome == Outcome::Evicted && fruitless < MOST_FRUITLESS {
            outcome = pool.evict_one(engine, config);
            left = excess_over(engine, limit);
            (least, fruitless) = if left < least { (left, 0) } else { (least, fruitless + 1) };
            let has_kept_pace = !keeps_pace || left <= evictor.backlog.load(Relaxed);
            if left > 0 && has_kept_pace && started.elapsed() > time {
                break;
            }
        }
    });
    if left < evictor.backlog.load(Relaxed) {
        evictor.backlog.store(left, Relaxed);
    }
    if evictor.is_exhausted() != (outcome == Outcome::Exhausted) {
        evictor.exhausted.store(outcome == Outcome::Exhausted, Relaxed);
    }
    engine.latency.consider(config, "eviction-cycle", started.elapsed());
    left > 0 && outcome == Outcome::Evicted && fruitless < MOST_FRUITLESS
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Evicted,
    /// The slots that it tried are in use, or may not be changed now.
    Busy,
    /// There is nothing that the policy allows to evict.
    Exhausted,
}

impl CandidatePool {
    fn begin_pass(&mut self, policy: Policy, now: Instant) {
        let is_fresh =
            self.last_used.replace(now).is_some_and(|last| now - last < Duration::from_secs(1));
        if std::mem::replace(&mut self.policy, policy) != policy || !is_fresh {
            self.candidates.clear();
        }
        self.busy = 0;
    }

    fn evict_one(&mut self, engine: &'static Engine, config: &Config) -> Outcome {
        let policy = self.policy;
        let random = matches!(policy, Policy::AllkeysRandom | Policy::VolatileRandom);
        while self.busy < MOST_BUSY {
            let spread = self.spread(engine);
            let Some((total, _)) = spread.slots.last() else { return Outcome::Exhausted };
            // Each key is as likely as any other, however few slots hold them.
            for _ in 0..if random { 1 } else { config.maxmemory_samples } {
                let pick = self.rng.usize(..*total);
                self.sample(
                    engine,
                    spread.slots[spread.slots.partition_point(|(total, _)| *total <= pick)].1,
                );
            }
            while let Some((_, key)) = self.candidates.pop() {
                let slot = Slot::of_key(&key);
                let evicted = Db::try_with_slot(engine, slot, |db| {
                    let eligible =
                        |entry: &Entry| entry.expiry().is_some() || !policy.is_volatile();
                    db.may_expire_or_evict(slot).then(|| {
                        db.slot(slot).table.get(&key).is_some_and(eligible) && db.evict(&key)
                    })
                });
                match evicted.flatten() {
                    Some(true) => return Outcome::Evicted,
                    Some(false) => self.misses += 1,
                    None => self.busy += 1,
                }
            }
        }
        Outcome::Busy
    }

    fn spread(&mut self, engine: &Engine) -> arc_swap::Guard<Arc<Spread>> {
        let (evictor, is_volatile) = (&engine.evictor, self.policy.is_volatile());
        let known = evictor.spread.load();
        let is_usable = known.is_volatile == is_volatile && !known.slots.is_empty();
        if is_usable && known.taken.elapsed() < SPREAD_LIFETIME && self.misses < SPREAD_MISSES {
            return known;
        }
        self.misses = 0;
        let counting = evictor.counting.try_lock();
        if is_usable && counting.is_none() {
            return known;
        }
        let spread = Arc::new(Spread::take(engine, is_volatile));
        evictor.spread.store(spread.clone());
        arc_swap::Guard::from_inner(spread)
    }

    fn sample(&mut self, engine: &'static Engine, id: Slot) {
        let policy = self.policy;
        let sampled = Db::try_with_slot(engine, id, |db| {
            let (now, tracking) = (db.now(), db.usage_tracking());
            let table = &db.slot(id).table;
            let entry = if policy.is_volatile() {
                table.random_expiring(&mut self.rng)
            } else {
                table.random(&mut self.rng)
            };
            let Some(entry) = entry else { return self.misses += 1 };
            let score = deserving(entry, policy, tracking, now);
            let place = self.candidates.partition_point(|(other, _)| *other < score);
            if place > 0 || self.candidates.len() < POOL {
                self.candidates.insert(place, (score, entry.key().into()));
                self.candidates.drain(..self.candidates.len().saturating_sub(POOL));
            }
        });
        self.busy += u32::from(sampled.is_none());
    }
}

impl Default for Spread {
    fn default() -> Self {
        Self { slots: Vec::new(), is_volatile: false, taken: Instant::now() }
    }
}

impl Spread {
    fn take(engine: &Engine, is_volatile: bool) -> Self {
        let (mut total, now) = (0, crate::clock::now());
        let open =
            engine.keyspace.visible().filter(|(id, _)| !engine.pause.stops_writes(Some(*id), now));
        let weighted = open.filter_map(|(id, slot)| {
            let candidates = if is_volatile { slot.expiring() } else { slot.keys() };
            total += candidates;
            (candidates > 0).then_some((total, id))
        });
        Self { slots: weighted.collect(), is_volatile, taken: Instant::now() }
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
