//! What snapshots and loans keep alive, and what values say they use.

use std::sync::Arc;

use slotwise_store::{Entry, Loan, PreImages, SlotTable, retained_bytes};

use crate::allocator::Recorder;
use crate::samples::{
    TYPES, add, digest, finish_snapshot, mixed_slot, remove, sample, write_at_random,
};

const COLLECTIONS: &[&str] = TYPES.split_at(1).1;

#[test]
fn retained_bytes_are_exactly_what_the_end_of_a_snapshot_frees() {
    let heap = Recorder::start();
    for seed in 0..6 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut slot, pre_images) = (mixed_slot(), Arc::new(PreImages::default()));
        let at_the_cut = digest(slot.iter());
        slot.begin_snapshot(&pre_images);
        (0..seed * 100).for_each(|_| write_at_random(&mut slot, &mut rng));
        if seed % 3 == 2 {
            slot.replace(SlotTable::default());
        }
        let (allocated, retained) = (heap.allocated(), retained_bytes());
        assert_eq!(digest(&finish_snapshot(&mut slot, &pre_images)), at_the_cut);
        assert_eq!((allocated - heap.allocated(), retained_bytes()), (retained, 0), "seed {seed}");
    }
    assert_eq!(heap.allocated(), 0);
}

#[test]
fn overlapping_snapshots_count_a_shared_block_once() {
    let heap = Recorder::start();
    let (mut slot, mut rng) = (mixed_slot(), fastrand::Rng::with_seed(7));
    let mut snapshots = [(); 3].map(|()| {
        let (pre_images, at_the_cut) = (Arc::new(PreImages::default()), digest(slot.iter()));
        slot.begin_snapshot(&pre_images);
        (0..200).for_each(|_| write_at_random(&mut slot, &mut rng));
        (pre_images, at_the_cut)
    });
    snapshots.swap(0, 1);
    let data = heap.allocated() - retained_bytes();
    for (pre_images, at_the_cut) in &snapshots {
        assert_eq!(digest(&finish_snapshot(&mut slot, pre_images)), *at_the_cut);
        assert_eq!(heap.allocated() - retained_bytes(), data);
    }
    assert_eq!(retained_bytes(), 0);
}

#[test]
fn a_reader_on_another_thread_sees_its_snapshot_and_leaves_nothing_retained() {
    let _turn = Recorder::start();
    let (mut slot, mut rng) = (mixed_slot(), fastrand::Rng::with_seed(8));
    for _ in 0..10 {
        let (pre_images, at_the_cut) = (Arc::new(PreImages::default()), digest(slot.iter()));
        slot.begin_snapshot(&pre_images);
        let saved = finish_snapshot(&mut slot, &pre_images);
        let reader = std::thread::spawn(move || digest(&saved));
        (0..150).for_each(|_| write_at_random(&mut slot, &mut rng));
        assert_eq!(reader.join().expect("the reader ends"), at_the_cut);
        assert_eq!(retained_bytes(), 0);
    }
}

#[test]
fn one_write_during_a_snapshot_copies_a_small_part_of_a_collection() {
    let heap = Recorder::start();
    for name in COLLECTIONS {
        let mut slot = SlotTable::default();
        slot.insert(Entry::new(b"key", sample(name, 20_000), None));
        let size = heap.allocated();
        slot.begin_snapshot(&Arc::default());
        let value = slot.value_mut(b"key").expect("the key exists");
        add(value, 20_000);
        remove(value, 10_000);
        let copied = heap.allocated() - size;
        assert!(copied < 48 * 1024 && size > 800 * 1024, "{copied} of a {name}'s {size} bytes");
    }
}

#[test]
fn a_duplicate_shares_nothing_and_memory_usage_is_what_it_takes() {
    let heap = Recorder::start();
    for (name, elements) in TYPES.into_iter().flat_map(|name| [(name, 3), (name, 5000)]) {
        let original = Entry::new(b"key", sample(name, elements), None);
        let (copy, contents) = (original.duplicate(b"key", None), digest([&original]));
        let (both, usage) = (heap.allocated(), original.memory_usage());
        drop(original);
        assert_eq!(digest([&copy]), contents);
        let sizes = [(usage, both - heap.allocated()), (copy.memory_usage(), heap.allocated())];
        for (stated, real) in sizes {
            assert!(stated.abs_diff(real) <= real / 4, "a {name} of {real} bytes says {stated}");
        }
    }
}

#[test]
fn a_collection_that_loses_most_elements_gives_most_memory_back() {
    let heap = Recorder::start();
    for name in COLLECTIONS {
        let mut value = sample(name, 20_000);
        let full = heap.allocated();
        (0..20_000).filter(|n| n % 100 != 0).for_each(|n| remove(&mut value, n));
        assert!(heap.allocated() < full / 10, "a {name} keeps {} of {full}", heap.allocated());
    }
}

#[test]
fn a_lent_string_is_retained_only_while_no_key_owns_it() {
    let heap = Recorder::start();
    let loan = Loan::from(vec![7; 100_000]);
    let string = heap.allocated();
    assert_eq!(retained_bytes(), string);
    let entry = Entry::from_loan(b"key", loan.clone(), None);
    assert_eq!((retained_bytes(), heap.count(|block| block.size == 100_000)), (0, 1));
    drop(entry);
    assert_eq!(retained_bytes(), string);
    drop(loan);
    assert_eq!((retained_bytes(), heap.allocated()), (0, 0));
}
