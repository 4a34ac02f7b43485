//! What stands in for a tokio runtime. A task that blocks keeps its thread, as it does there.

use super::scheduler::{PoolId, TaskId};
use super::{kernel, threads};

#[derive(Clone, Copy)]
pub struct EventLoop {
    threads: PoolId,
    spare: PoolId,
    /// Otherwise its tasks run only while a thread waits in [`Self::drive`].
    has_threads: bool,
}

/// Puts the event loop back that was current before.
pub struct Entered(Option<EventLoop>);

impl EventLoop {
    pub fn new(threads: usize, spare: usize) -> Self {
        kernel::with(|kernel| Self {
            threads: kernel.scheduler.add_pool(threads),
            spare: kernel.scheduler.add_pool(spare),
            has_threads: threads > 0,
        })
    }

    pub fn current() -> Self {
        kernel::with(|kernel| kernel.task().event_loop).expect("this thread is in no runtime")
    }

    pub fn enter(self) -> Entered {
        Entered(kernel::with(|kernel| kernel.task().event_loop.replace(self)))
    }

    pub fn spawn(self, job: impl Future<Output = ()> + 'static) -> TaskId {
        self.spawn_on(self.threads, job)
    }

    pub fn spawn_blocking(self, run: impl FnOnce() + 'static) -> TaskId {
        self.spawn_on(self.spare, async { run() })
    }

    fn spawn_on(self, pool: PoolId, job: impl Future<Output = ()> + 'static) -> TaskId {
        kernel::with(|kernel| kernel.spawn(kernel.host(), Some(self), Some(pool), Box::pin(job)))
    }

    pub fn block_on<F: Future>(self, future: F) -> F::Output {
        let _entered = self.enter();
        threads::block_on(future)
    }

    /// Like `block_on`. A loop without threads gets the caller's whenever `future` waits.
    pub fn drive<F: Future>(self, future: F) -> F::Output {
        if self.has_threads {
            return self.block_on(future);
        }
        let _entered = self.enter();
        let own = kernel::with(|kernel| kernel.task().holds.take());
        let output = threads::block_on_with(future, |parker| {
            kernel::with(|kernel| kernel.give_thread_back(self.threads));
            parker.park(None);
            let is_taken = kernel::with(|kernel| {
                kernel.scheduler.take_thread(kernel.scheduler.current, self.threads)
            });
            if !is_taken {
                threads::block_until(None);
            }
        });
        kernel::with(|kernel| kernel.task().holds = own);
        output
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        kernel::with(|kernel| kernel.task().event_loop = self.0);
    }
}

/// Trades the current task's thread for a spare one, if there is one, for the rest of its poll.
pub fn step_aside() {
    kernel::with(|kernel| {
        let task = kernel.task();
        let (event_loop, holds) = (task.event_loop, task.holds);
        if let Some(event_loop) =
            event_loop.filter(|it| it.has_threads && holds == Some(it.threads))
            && kernel.scheduler.try_take_thread(event_loop.spare)
        {
            kernel.task().holds = Some(event_loop.spare);
            kernel.give_thread_back(event_loop.threads);
        }
    });
}
