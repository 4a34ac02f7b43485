//! Waiting for a lock, and being preempted on the way to one.

use std::cell::Cell;
use std::time::Duration;

use super::kernel::{self, Kernel};
use super::scheduler::{self, Scheduler, Wakeup};
use super::{clock, threads};

// Apart from the kernel, since a freeze takes and releases 16,384 locks.
thread_local! {
    static HAS_WAITERS: Cell<bool> = const { Cell::new(false) };
    static UNTIL_PREEMPTION: Cell<Option<u32>> = const { Cell::new(None) };
}

pub(super) fn preempt_after(points: Option<u32>) {
    UNTIL_PREEMPTION.set(points);
}

pub(super) fn note_waiters(scheduler: &Scheduler) {
    HAS_WAITERS.set(!scheduler.lock_waiters.is_empty());
}

/// A point at which the running thread may lose its processor, and keep the locks that it holds.
#[inline]
pub(super) fn preemption_point() {
    match UNTIL_PREEMPTION.get() {
        None => {}
        Some(0) if std::thread::panicking() => {}
        Some(0) => threads::sleep(Duration::from_nanos(kernel::with(Kernel::long_delay))),
        Some(points) => UNTIL_PREEMPTION.set(Some(points - 1)),
    }
}

#[inline]
pub fn acquire<L, G>(lock: &L, attempt: impl Fn() -> Option<G>) -> G {
    preemption_point();
    attempt().or_else(|| wait_for(lock, None, attempt)).expect("it waits without a limit")
}

/// Repeats `attempt` after each release of `lock`.
#[cold]
pub fn wait_for<L, G>(
    lock: &L,
    limit: Option<Duration>,
    attempt: impl Fn() -> Option<G>,
) -> Option<G> {
    let (address, deadline) = (std::ptr::from_ref(lock).addr(), limit.map(clock::after));
    loop {
        let guard = attempt();
        if guard.is_some() || deadline.is_some_and(|deadline| clock::nanos() >= deadline) {
            return guard;
        }
        change_waiters(|scheduler| scheduler.lock_waiters.push((address, scheduler.current)));
        threads::block_until(deadline);
        change_waiters(|scheduler| {
            scheduler.lock_waiters.retain(|(_, task)| *task != scheduler.current);
        });
    }
}

fn change_waiters(change: impl FnOnce(&mut Scheduler)) {
    kernel::with(|kernel| {
        change(&mut kernel.scheduler);
        note_waiters(&kernel.scheduler);
    });
}

/// Outside a simulation there are no waiters.
#[inline]
pub fn released(address: usize) {
    if HAS_WAITERS.get() {
        unblock_waiters(address);
    }
}

#[cold]
fn unblock_waiters(address: usize) {
    kernel::with(|kernel| {
        let waiters = kernel.scheduler.lock_waiters.iter().filter(|(lock, _)| *lock == address);
        waiters.for_each(|(_, task)| scheduler::wake(Wakeup::Unblock(*task)));
    });
}
