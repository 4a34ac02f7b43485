//! Removes expired keys that nobody asks for.
//!
//! A worker that gives keys an expiry also looks for due ones, so the work keeps pace however many
//! workers there are. The upkeep thread finds what is left when they stop.

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_config::Config;
use slotwise_runtime::thread;
use slotwise_runtime::time::Instant;
use slotwise_store::UnixMillis;
use slotwise_types::Slot;

use crate::execution::{Db, Engine};

/// Upkeep rests after each stretch, so that it never has a busy slot to itself.
const STRETCH: Duration = Duration::from_millis(1);
const REST: Duration = Duration::from_micros(100);
/// How often upkeep asks for a slot that is in use before it goes on.
const ATTEMPTS: u32 = 4;

/// For each expiry that a worker sets, and each expired key that it removes, it checks N keys.
/// That keeps the share of expired keys near 1/(2N).
const LOOKS_PER_KEY: i64 = 4;
/// Bounds one turn of a worker to a few milliseconds.
const MOST_LOOKS: i64 = 32 * 1024;
/// A worker checks keys only once it owes this many, since finding a due slot has a cost too.
const LEAST_LOOKS: i64 = 64;
/// Passing over this many slots with nothing due costs as much as one look.
const SLOTS_PER_LOOK: usize = 32;

thread_local! {
    static LOOKS_OWED: Cell<i64> = const { Cell::new(0) };
}

/// Goes round the slots that may hold an expired key, one segment for each turn of a slot's lock.
#[derive(Default)]
pub struct Sweeper {
    next_slot: AtomicUsize,
}

fn may_expire(engine: &Engine) -> bool {
    !(engine.status.is_replica() || engine.status.is_loading() || engine.status.is_expiry_stopped())
}

impl Sweeper {
    /// The next of `count` slots that may hold a due key, and how many were passed over.
    fn next_due(&self, engine: &Engine, now: UnixMillis, count: usize) -> (Option<Slot>, usize) {
        let first = self.next_slot.load(Relaxed);
        let (end, keyspace) = (first + count, &engine.keyspace);
        let wrapped =
            || Some(keyspace.first_due(0..end.checked_sub(Slot::COUNT)?, now)? + Slot::COUNT);
        let due = keyspace.first_due(first..end.min(Slot::COUNT), now).or_else(wrapped);
        let passed = due.map(|index| index - first);
        let reached = (first + passed.unwrap_or(count)) % Slot::COUNT;
        self.next_slot.store(reached, Relaxed);
        (passed.and(Slot::new(reached)), passed.unwrap_or(count))
    }

    fn leave(&self, id: Slot) {
        self.next_slot.store((id.index() + 1) % Slot::COUNT, Relaxed);
    }

    /// For a worker whose client has given `added` keys an expiry. The caller holds no slot.
    pub fn keep_pace(&self, engine: &'static Engine, added: u32) {
        let mut owed = LOOKS_OWED.get() + i64::from(added) * LOOKS_PER_KEY;
        if owed >= LEAST_LOOKS && may_expire(engine) {
            let (now, mut looked, mut slots_left) = (crate::clock::now(), 0, Slot::COUNT);
            while owed > 0 && looked < MOST_LOOKS && slots_left > 0 {
                let (due, passed) =
                    self.next_due(engine, now, slots_left.min(owed as usize * SLOTS_PER_LOOK));
                (owed, slots_left) =
                    (owed - passed.div_ceil(SLOTS_PER_LOOK) as i64, slots_left - passed);
                let Some(id) = due else { continue };
                let step =
                    Db::try_with_slot(engine, id, |db| sweep_segment(db, id)).unwrap_or_default();
                if !step.unfinished {
                    self.leave(id);
                    slots_left -= 1;
                }
                owed -= step.seen as i64 - step.removed as i64 * LOOKS_PER_KEY;
                looked += step.seen.max(1) as i64;
            }
        }
        LOOKS_OWED.set(owed.min(MOST_LOOKS));
    }

    /// For upkeep. It spends a little time in any case, and more while many keys are expired.
    pub fn run(&self, engine: &'static Engine, config: &Config) {
        if !may_expire(engine) {
            return;
        }
        let effort = config.active_expire_effort;
        let (least, most) =
            (Duration::from_millis(2) * effort, Duration::from_millis(23 + 2 * u64::from(effort)));
        let (started, now) = (Instant::now(), crate::clock::now());
        let (mut seen, mut removed, mut refusals) = (0, 0, 0);
        let (mut rested, mut slots_left) = (started, Slot::COUNT);
        while let (Some(id), passed) = self.next_due(engine, now, slots_left) {
            slots_left -= passed;
            let step = Db::try_with_slot(engine, id, |db| sweep_segment(db, id));
            refusals = if step.is_some() { 0 } else { refusals + 1 };
            let step = step
                .unwrap_or(SweepStep { unfinished: refusals < ATTEMPTS, ..SweepStep::default() });
            (seen, removed) = (seen + step.seen, removed + step.removed);
            let took = started.elapsed();
            let is_late = took > if removed * 10 >= seen { most } else { least };
            if !step.unfinished || is_late {
                self.leave(id);
                (slots_left, refusals) = (slots_left - 1, 0);
            }
            if is_late {
                return engine.latency.consider(config, "expire-cycle", took);
            }
            if refusals > 0 || rested.elapsed() > STRETCH {
                thread::sleep(REST);
                rested = Instant::now();
            }
        }
    }
}

#[derive(Default)]
struct SweepStep {
    seen: usize,
    removed: usize,
    unfinished: bool,
}

fn sweep_segment(db: &mut Db, id: Slot) -> SweepStep {
    if !db.may_expire_or_evict(id) {
        return SweepStep::default();
    }
    let (now, mut expired) = (db.now(), Vec::new());
    let seen = db.slot(id).table.sweep(now, &mut expired);
    expired.iter().for_each(|key| db.expire(key));
    SweepStep { seen, removed: expired.len(), unfinished: db.slot(id).table.is_mid_sweep() }
}
