//! Simulated threads, and the ways in which they block.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use super::clock::{self, Event, Nanos};
use super::scheduler::{self, TaskId, Wakeup};
use super::{fiber, kernel};

/// Starts a thread in the current process.
pub fn spawn(run: impl FnOnce() + 'static) {
    kernel::with(|kernel| kernel.spawn(kernel.host(), None, None, Box::pin(async { run() })));
}

/// Returns at the deadline, when the thread is unblocked, or for no reason.
pub(super) fn block_until(deadline: Option<Nanos>) {
    let Some(deadline) = deadline else { return fiber::suspend() };
    let alarm =
        kernel::with(|kernel| kernel.agenda.add(deadline, Event::Alarm(kernel.scheduler.current)));
    fiber::suspend();
    if clock::nanos() <= deadline {
        kernel::with(|kernel| kernel.agenda.cancel(alarm));
    }
}

pub fn sleep(time: Duration) {
    let deadline = clock::after(time);
    while clock::nanos() < deadline {
        block_until(Some(deadline));
    }
}

/// Remembers a wakeup that comes while its thread is blocked on something else.
pub struct Parker {
    task: TaskId,
    is_woken: AtomicBool,
}

impl Parker {
    fn new(task: TaskId) -> Arc<Self> {
        Arc::new(Self { task, is_woken: false.into() })
    }

    pub fn park(&self, limit: Option<Duration>) {
        // Even the shortest wait lets time pass, or a loop around it would stop the clock.
        let deadline = limit.map(|limit| clock::after(limit) + clock::MICRO);
        while !self.is_woken.swap(false, Relaxed) && deadline.is_none_or(|at| clock::nanos() < at) {
            block_until(deadline);
        }
    }

    pub fn unpark(&self) {
        self.is_woken.store(true, Relaxed);
        scheduler::wake(Wakeup::Unblock(self.task));
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.unpark();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.unpark();
    }
}

pub fn own_parker() -> Arc<Parker> {
    kernel::with(|kernel| {
        let id = kernel.scheduler.current;
        kernel.task().parker.get_or_insert_with(|| Parker::new(id)).clone()
    })
}

/// Blocks the current simulated thread until `future` is ready.
pub fn block_on<F: Future>(future: F) -> F::Output {
    block_on_with(future, |parker| parker.park(None))
}

pub(super) fn block_on_with<F: Future>(future: F, wait: impl Fn(&Parker)) -> F::Output {
    let parker = Parker::new(kernel::with(|kernel| kernel.scheduler.current));
    let (mut future, waker) = (pin!(future), Waker::from(parker.clone()));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => wait(&parker),
        }
    }
}
