#[path = "../../../node/engine/src/keyspace/queue_flags.rs"]
mod real;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use loom::thread;
use real::{QUEUED, QueueFlags};

use crate::atomic::AtomicBool;

#[test]
fn a_waiter_finds_the_lock_free_or_is_woken_by_its_release() {
    loom::model(|| {
        // The orderings on `is_locked` are those of parking_lot's `unlock` and `is_locked`.
        let shared = Arc::new((QueueFlags::default(), AtomicBool::new(true)));
        let holder = thread::spawn({
            let shared = shared.clone();
            move || {
                let (flags, is_locked) = &*shared;
                is_locked.store(false, Release);
                flags.must_wake_after_unlock()
            }
        });
        let (flags, is_locked) = &*shared;
        let found_free = flags.sleep_unless_free(QUEUED, || !is_locked.load(Relaxed));
        let is_woken = holder.join().unwrap();
        assert!(found_free || is_woken, "the waiter sleeps at a free lock");
    });
}
