//! The defragmentation walk.

use std::sync::Arc;

use slotwise_store::{DefragCursor, Entry, Mover, PreImages, SlotTable, retained_bytes};

use crate::allocator::Recorder;
use crate::samples::{TYPES, digest, finish_snapshot, mixed_slot, sample, write_at_random};

const LARGEST_MOVED: usize = 14 * 1024;

/// Checks every address against the allocator, and pauses at every chance or at one in `pace`.
struct CheckingMover<'a> {
    heap: &'a Recorder,
    moves: bool,
    pace: usize,
    rng: fastrand::Rng,
    asked: usize,
    key_hits: usize,
    key_misses: usize,
}

impl<'a> CheckingMover<'a> {
    fn new(heap: &'a Recorder, moves: bool, pace: usize) -> Self {
        let rng = fastrand::Rng::with_seed(1);
        Self { heap, moves, pace, rng, asked: 0, key_hits: 0, key_misses: 0 }
    }

    /// Returns the most blocks that one step asked about.
    fn walk(&mut self, slot: &mut SlotTable) -> usize {
        let (mut cursor, mut longest) = (Some(DefragCursor::default()), 0);
        while let Some(from) = cursor {
            let before = self.asked;
            cursor = slot.defragment(from, self);
            longest = longest.max(self.asked - before);
        }
        longest
    }
}

impl Mover for CheckingMover<'_> {
    fn should_move(&mut self, block: *const u8, size: usize) -> bool {
        assert_eq!(self.heap.block_at(block).map(|block| block.size), Some(size));
        self.asked += 1;
        self.moves
    }

    fn is_out_of_time(&mut self) -> bool {
        self.rng.usize(..self.pace) == 0
    }

    fn count_key(&mut self, was_moved: bool) {
        *(if was_moved { &mut self.key_hits } else { &mut self.key_misses }) += 1;
    }
}

#[test]
fn moving_everything_replaces_every_block_and_changes_nothing() {
    let heap = Recorder::start();
    let mut slot = mixed_slot();
    let observe = |slot: &SlotTable| {
        let usage: usize = slot.iter().map(Entry::memory_usage).sum();
        (digest(slot.iter()), usage, slot.scan(0, |_| ()), heap.count(|_| true))
    };
    let before = observe(&slot);
    for pace in [1, 7, usize::MAX] {
        let (first_new, mut mover) = (heap.next_serial(), CheckingMover::new(&heap, true, pace));
        mover.walk(&mut slot);
        assert_eq!(heap.count(|old| old.serial < first_new && old.size <= LARGEST_MOVED), 0);
        assert_eq!(observe(&slot), before);
        assert_eq!((mover.key_hits, mover.key_misses), (slot.len(), 0));
    }
}

#[test]
fn blocks_that_are_not_picked_stay_and_are_offered_once() {
    let heap = Recorder::start();
    let mut slot = mixed_slot();
    let (first_new, mut mover) = (heap.next_serial(), CheckingMover::new(&heap, false, 1));
    mover.walk(&mut slot);
    assert_eq!(heap.count(|block| block.serial >= first_new), 0);
    assert_eq!(mover.asked, heap.count(|block| block.size <= LARGEST_MOVED));
    assert_eq!((mover.key_hits, mover.key_misses), (0, slot.len()));
}

#[test]
fn a_step_can_end_inside_a_large_collection() {
    let heap = Recorder::start();
    for name in TYPES {
        let mut slot = SlotTable::default();
        slot.insert(Entry::new(b"key", sample(name, 5000), None));
        let longest = CheckingMover::new(&heap, true, 1).walk(&mut slot);
        assert!(longest < 16, "one step over a {name} asked about {longest} blocks");
    }
}

#[test]
fn what_a_snapshot_shares_is_not_copied() {
    let heap = Recorder::start();
    let (mut slot, mut rng) = (mixed_slot(), fastrand::Rng::with_seed(2));
    let (pre_images, at_the_cut) = (Arc::new(PreImages::default()), digest(slot.iter()));
    slot.begin_snapshot(&pre_images);
    CheckingMover::new(&heap, true, 50).walk(&mut slot);
    assert_eq!(pre_images.bytes(), 0, "a move is no write");
    let saved = finish_snapshot(&mut slot, &pre_images);
    for writes in [0, 60] {
        (0..writes).for_each(|_| write_at_random(&mut slot, &mut rng));
        let before = (digest(slot.iter()), heap.allocated(), retained_bytes());
        CheckingMover::new(&heap, true, 50).walk(&mut slot);
        assert_eq!(digest(slot.iter()), before.0);
        // Only the names of consumers, which shared pending entries hold too, can be left twice.
        assert!(heap.allocated() <= before.1 + 140 * 64 && retained_bytes() == before.2);
    }
    assert_eq!(digest(&saved), at_the_cut);
}

#[test]
fn writes_between_steps_are_kept_and_the_walk_ends() {
    let heap = Recorder::start();
    for seed in 0..3 {
        let (mut slot, mut model) = (mixed_slot(), mixed_slot());
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut cursor, mut mover) = (DefragCursor::default(), CheckingMover::new(&heap, true, 9));
        while let Some(next) = slot.defragment(cursor, &mut mover) {
            cursor = next;
            write_at_random(&mut model, &mut rng.clone());
            write_at_random(&mut slot, &mut rng);
        }
        assert_eq!(digest(slot.iter()), digest(model.iter()), "seed {seed}");
    }
}
