#[path = "../../../node/store/src/sharing/counted.rs"]
mod real;

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use loom::cell::UnsafeCell;
use loom::thread;
use real::Released;

use crate::atomic::AtomicU64;

type Pointer = real::CountedPtr<8>;

/// Loom fails a test in which a write to `value` is not ordered with every other access. Freeing
/// is such a write. The tallies are std's atomics, so they order nothing.
struct Block {
    counts: AtomicU64,
    value: UnsafeCell<()>,
    retired: AtomicUsize,
    freed_live: AtomicUsize,
    freed_retained: AtomicUsize,
}

impl Block {
    #[allow(clippy::arc_with_non_send_sync, reason = "loom's threads share one real thread")]
    fn with_owner() -> (Arc<Self>, Pointer) {
        let block = Arc::new(Self {
            counts: AtomicU64::new(Pointer::ONE_OWNER),
            value: UnsafeCell::new(()),
            retired: 0.into(),
            freed_live: 0.into(),
            freed_retained: 0.into(),
        });
        // SAFETY: the counts say one owner, and every thread that has a pointer has the block.
        let owner = unsafe { Pointer::new(NonNull::from(&block.counts)) };
        (block, owner)
    }

    fn read(&self) {
        self.value.with(|_| ());
    }

    fn write(&self) {
        self.value.with_mut(|_| ());
    }

    fn retire(&self) {
        self.read();
        self.retired.fetch_add(1, Relaxed);
    }

    fn release(&self, pointer: &Pointer) {
        // SAFETY: the tests do not use a pointer after this.
        let tally = match unsafe { pointer.release(|| self.retire()) } {
            Released::StillHeld => return,
            Released::FreeLive => &self.freed_live,
            Released::FreeRetained => &self.freed_retained,
        };
        self.write();
        tally.fetch_add(1, Relaxed);
    }

    fn read_and_release_elsewhere(self: &Arc<Self>, pointer: Pointer) -> thread::JoinHandle<()> {
        let block = self.clone();
        thread::spawn(move || {
            block.read();
            block.release(&pointer);
        })
    }

    /// It was freed once, and as retained exactly if it had been counted so.
    fn assert_freed_once(&self) {
        let [retired, live, retained] =
            [&self.retired, &self.freed_live, &self.freed_retained].map(|it| it.load(Relaxed));
        assert_eq!((live + retained, retired), (1, retained));
    }
}

#[test]
fn an_owner_writes_in_place_only_after_the_last_loan_has_finished_reading() {
    loom::model(|| {
        let (block, owner) = Block::with_owner();
        let reader = block.read_and_release_elsewhere(owner.lend());
        if owner.is_unique() {
            block.write();
        }
        reader.join().unwrap();
        assert!(owner.is_unique());
    });
}

#[test]
fn a_block_is_freed_once_and_after_every_read_whoever_lets_go_last() {
    for other in [Pointer::lend, Pointer::share] {
        loom::model(move || {
            let (block, owner) = Block::with_owner();
            let reader = block.read_and_release_elsewhere(other(&owner));
            block.read();
            block.release(&owner);
            reader.join().unwrap();
            block.assert_freed_once();
        });
    }
}

#[test]
fn an_owner_that_is_cloned_while_it_becomes_a_loan_retires_the_block_once() {
    loom::model(|| {
        let (block, owner) = Block::with_owner();
        let owner = Arc::new(owner);
        let cloner = thread::spawn({
            let (block, owner) = (block.clone(), owner.clone());
            move || block.release(&owner.share())
        });
        if owner.disown() {
            block.retire();
        }
        cloner.join().unwrap();
        block.release(&owner);
        block.assert_freed_once();
    });
}

#[test]
fn only_one_of_two_loans_adopts_a_retained_block() {
    loom::model(|| {
        let (block, owner) = Block::with_owner();
        let (mut first, mut second) = (owner.lend(), owner.lend());
        block.release(&owner);
        let rival = thread::spawn(move || second.adopt());
        assert_ne!(first.adopt(), rival.join().unwrap());
    });
}
