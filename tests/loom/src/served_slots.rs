#[path = "../../../node/membership/src/served_slots.rs"]
mod real;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use loom::thread;
use real::ServedSlots;

use crate::atomic::AtomicBool;

const LOST: usize = 0;
const KEPT: usize = 1;
const GAINED: usize = 2;

fn bitmap(slots: [usize; 2]) -> [u8; 8] {
    slots.iter().map(|slot| 1u64 << slot).sum::<u64>().to_le_bytes()
}

/// Runs `worker` while the routes change. It is given the bits, and whether the routes are new.
fn during_a_change(worker: fn(&ServedSlots<1>, &dyn Fn() -> bool)) {
    loom::model(move || {
        let shared = Arc::new((ServedSlots::none(), AtomicBool::new(false)));
        shared.0.replace(&bitmap([LOST, KEPT]), || ());
        let worker = thread::spawn({
            let shared = shared.clone();
            move || worker(&shared.0, &|| shared.1.load(Acquire))
        });
        shared.0.replace(&bitmap([KEPT, GAINED]), || shared.1.store(true, Release));
        worker.join().unwrap();
    });
}

#[test]
fn a_lost_slots_bit_is_clear_before_the_new_routes_are_seen() {
    during_a_change(|bits, routes_are_new| {
        if routes_are_new() {
            assert!(!bits.contains(LOST));
        }
    });
}

#[test]
fn a_gained_slots_bit_is_seen_only_with_the_new_routes() {
    during_a_change(|bits, routes_are_new| {
        if bits.contains(GAINED) {
            assert!(routes_are_new());
        }
    });
}

#[test]
fn a_kept_slots_bit_is_never_clear() {
    during_a_change(|bits, _| assert!(bits.contains(KEPT)));
}
