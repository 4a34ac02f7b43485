#[path = "../../../node/replication/src/hold_switch.rs"]
mod real;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use loom::thread;
use real::HoldSwitch;

use crate::atomic::AtomicU64;

#[test]
fn a_write_that_misses_the_switch_is_in_the_log_that_the_switch_sees() {
    loom::model(|| {
        // The orderings on `log_end` are those of `Log::append` and `Log::end`.
        let shared = Arc::new((HoldSwitch::default(), AtomicU64::new(0)));
        let worker = thread::spawn({
            let shared = shared.clone();
            move || {
                let (switch, log_end) = &*shared;
                log_end.store(1, Release);
                switch.is_on()
            }
        });
        let (switch, log_end) = &*shared;
        switch.set(true);
        let end_at_switch = log_end.load(Acquire);
        let is_held = worker.join().unwrap();
        assert!(
            is_held || end_at_switch == 1,
            "the reply left, and no replica need have the write"
        );
    });
}
