//! Active defragmentation: moves data out of sparse slabs, so that their pages can be given back.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use slotwise_config::{ActiveDefrag, Config};
use slotwise_memory as memory;
use slotwise_memory::{Pressure, Watermarks, jemalloc};
use slotwise_runtime::time::Instant;
use slotwise_store::{DefragCursor, Mover};
use slotwise_types::Slot;

use crate::execution::Engine;

/// The longest that a slot is held.
const STRETCH: Duration = Duration::from_micros(500);
/// Even under pressure, so that a slot's waiters get their turn.
const LEAST_REST: Duration = Duration::from_micros(50);
/// A pass that closed few holes is not repeated for this long, unless many new ones open.
const FRUITLESS_REST: Duration = Duration::from_secs(10);
/// A slot that is in use this many times in a row is left for the next pass.
const ATTEMPTS: u32 = 16;
const BLOCKS_PER_CLOCK_READING: u64 = 32;

#[derive(Default)]
pub struct DefragStats {
    /// The share of one CPU that it may use, in percent; 0 when it is not running.
    pub effort: AtomicU32,
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub key_hits: AtomicU64,
    pub key_misses: AtomicU64,
    /// From the starts of passes to their ends.
    pub total_micros: AtomicU64,
    pub current_micros: AtomicU64,
}

impl DefragStats {
    pub(super) fn reset(&self) {
        for counter in
            [&self.hits, &self.misses, &self.key_hits, &self.key_misses, &self.total_micros]
        {
            counter.store(0, Relaxed);
        }
    }
}

#[derive(Default)]
pub struct Defragmenter {
    pass: Option<Pass>,
    /// Where the next pass begins: the last may have been cut short.
    next_slot: usize,
    /// When the last pass ended that closed few holes, and how many bytes of them it left.
    fruitless: Option<(Instant, usize)>,
    /// The last look at the allocator.
    reading: Option<(Instant, jemalloc::Stats)>,
}

struct Pass {
    stepped: Instant,
    /// Not before this, unless memory is tight.
    next_step: Instant,
    slots_left: usize,
    cursor: DefragCursor,
    refusals: u32,
    moved_bytes: usize,
}

impl Pass {
    /// Returns the next slot.
    fn leave(&mut self, slot: usize) -> usize {
        (self.cursor, self.refusals) = (DefragCursor::default(), 0);
        self.slots_left -= 1;
        (slot + 1) % Slot::COUNT
    }
}

impl Defragmenter {
    pub fn is_running(&self) -> bool {
        self.pass.is_some()
    }

    /// Does a short stretch of work, and says how long to rest. `None` if there is none to do.
    pub fn step(
        &mut self,
        engine: &'static Engine,
        config: &Config,
        pressure: Pressure,
    ) -> Option<Duration> {
        let stats = &engine.governor.defrag;
        let effort = self.effort(config, pressure);
        stats.effort.store(effort, Relaxed);
        if effort == 0 {
            self.pass = None;
            stats.current_micros.store(0, Relaxed);
            return None;
        }
        let started = Instant::now();
        let pass = self.pass.get_or_insert_with(|| Pass {
            stepped: started,
            next_step: started,
            slots_left: Slot::COUNT,
            cursor: DefragCursor::default(),
            refusals: 0,
            moved_bytes: 0,
        });
        if effort < 100 && started < pass.next_step {
            return Some(pass.next_step - started);
        }
        let mut mover = SlabMover::new(started + STRETCH, config.active_defrag_max_scan_fields);
        while pass.slots_left > 0 && !mover.is_late() {
            let id = Slot::new(self.next_slot).filter(|id| engine.keyspace.summary(*id).keys() > 0);
            if let Some(id) = id {
                mover.begin_slot();
                let Some(mut slot) = engine.keyspace.try_lock(id) else {
                    pass.refusals += 1;
                    if pass.refusals < ATTEMPTS {
                        break;
                    }
                    self.next_slot = pass.leave(id.index());
                    continue;
                };
                pass.refusals = 0;
                if let Some(cursor) =
                    slot.table.defragment(std::mem::take(&mut pass.cursor), &mut mover)
                {
                    pass.cursor = cursor;
                    break;
                }
            }
            self.next_slot = pass.leave(self.next_slot);
        }
        let now = Instant::now();
        mover.report(stats, now - std::mem::replace(&mut pass.stepped, now));
        engine.latency.consider(config, "active-defrag-cycle", now - started);
        pass.moved_bytes += mover.moved_bytes;
        let rest = ((now - started) * (100 - effort) / effort).max(LEAST_REST);
        pass.next_step = now + rest;
        if let Some(done) = self.pass.take_if(|pass| pass.slots_left == 0) {
            let left = self.reading.insert((now, jemalloc::Stats::read())).1.fragmented();
            self.fruitless = (done.moved_bytes < left / 16).then_some((now, left));
            stats.current_micros.store(0, Relaxed);
        }
        Some(rest)
    }

    /// The share of one CPU to use now, in percent.
    fn effort(&mut self, config: &Config, pressure: Pressure) -> u32 {
        let marks = memory::limit().map(Watermarks::under);
        let is_routine = match config.activedefrag {
            ActiveDefrag::Auto => marks.is_some(),
            choice => choice == ActiveDefrag::Yes,
        };
        if !is_routine && pressure == Pressure::Low {
            return 0;
        }
        self.reading.take_if(|(taken, _)| taken.elapsed() > Duration::from_millis(20));
        let (_, stats) =
            *self.reading.get_or_insert_with(|| (Instant::now(), jemalloc::Stats::read()));
        let holes = stats.fragmented();
        let step = marks.map_or(usize::MAX, Watermarks::step);
        self.fruitless.take_if(|(ended, left)| {
            ended.elapsed() > FRUITLESS_REST || holes.saturating_sub(*left) > (step / 8).min(*left)
        });
        match pressure {
            _ if self.fruitless.is_some() => 0,
            Pressure::Low => routine_effort(config, stats, step, self.pass.is_some()),
            _ if holes > step / 8 => 100,
            _ => 0,
        }
    }
}

/// Redis's rule, but a small limit lowers `active-defrag-ignore-bytes` to one of its steps.
fn routine_effort(config: &Config, stats: jemalloc::Stats, step: usize, is_running: bool) -> u32 {
    let percent = (stats.fragmented() * 100 / stats.allocated.max(1)) as u64;
    let (lower, upper) =
        (config.active_defrag_threshold_lower, config.active_defrag_threshold_upper);
    let is_needed =
        percent >= lower && stats.fragmented() >= config.active_defrag_ignore_bytes.min(step);
    if !(is_needed || is_running) {
        return 0;
    }
    let (least, most) = (config.active_defrag_cycle_min, config.active_defrag_cycle_max);
    let more = u64::from(most.saturating_sub(least)) * percent.saturating_sub(lower)
        / upper.saturating_sub(lower).max(1);
    (u64::from(least) + more).min(most.into()) as u32
}

struct SlabMover {
    deadline: Instant,
    blocks_per_lock: u64,
    blocks_left: u64,
    moved_bytes: usize,
    /// Those that stayed, and those that were moved.
    blocks: [u64; 2],
    keys: [u64; 2],
}

impl SlabMover {
    fn new(deadline: Instant, blocks_per_lock: u64) -> Self {
        Self {
            deadline,
            blocks_per_lock,
            blocks_left: 0,
            moved_bytes: 0,
            blocks: [0; 2],
            keys: [0; 2],
        }
    }

    fn begin_slot(&mut self) {
        self.blocks_left = self.blocks_per_lock;
    }

    fn is_late(&self) -> bool {
        Instant::now() >= self.deadline
    }

    fn report(&self, stats: &DefragStats, passed: Duration) {
        let counters = [&stats.misses, &stats.hits, &stats.key_misses, &stats.key_hits];
        for (counter, count) in counters.into_iter().zip(self.blocks.into_iter().chain(self.keys)) {
            counter.fetch_add(count, Relaxed);
        }
        stats.total_micros.fetch_add(passed.as_micros() as u64, Relaxed);
        stats.current_micros.fetch_add(passed.as_micros() as u64, Relaxed);
    }
}

impl Mover for SlabMover {
    fn should_move(&mut self, block: *const u8, size: usize) -> bool {
        let moves = jemalloc::is_in_sparse_slab(block);
        self.blocks[usize::from(moves)] += 1;
        self.moved_bytes += if moves { size } else { 0 };
        moves
    }

    fn is_out_of_time(&mut self) -> bool {
        self.blocks_left = self.blocks_left.saturating_sub(1);
        self.blocks_left == 0
            || (self.blocks_left.is_multiple_of(BLOCKS_PER_CLOCK_READING) && self.is_late())
    }

    fn count_key(&mut self, was_moved: bool) {
        self.keys[usize::from(was_moved)] += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_effort_rises_between_the_thresholds_and_small_waste_is_ignored() {
        let effort = |holes_mib: usize, allocated_mib: usize, step| {
            let (allocated, active) = (allocated_mib << 20, (allocated_mib + holes_mib) << 20);
            let stats = jemalloc::Stats { allocated, active, ..Default::default() };
            routine_effort(&Config::default(), stats, step, false)
        };
        let by_waste = [199, 200, 1100, 2000, 9000].map(|holes| effort(holes, 2000, usize::MAX));
        assert_eq!(by_waste, [0, 1, 13, 25, 25]);
        assert_eq!([effort(50, 50, usize::MAX), effort(50, 50, 8 << 20)], [0, 25]);
    }
}
