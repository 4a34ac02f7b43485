//! Event loops, their tasks, and their spare threads.

use std::io;
use std::time::Duration;

use tokio::runtime::{Builder, RuntimeFlavor};
pub use tokio::runtime::{EnterGuard, Handle, Runtime};
pub use tokio::task::coop::consume_budget;
pub use tokio::task::{AbortHandle, JoinError, JoinHandle, spawn, spawn_blocking, yield_now};

/// An event loop with threads of its own.
pub struct Threads<'a> {
    pub name: &'a str,
    pub count: usize,
    /// The most threads that it starts for work that blocks.
    pub spare: usize,
    pub stack_size: usize,
}

/// Each thread, spare or not, runs `on_start` first.
pub fn start_runtime(
    threads: Threads,
    on_start: impl Fn() + Send + Sync + 'static,
) -> io::Result<Runtime> {
    Builder::new_multi_thread()
        .worker_threads(threads.count)
        .max_blocking_threads(threads.spare)
        .thread_name(threads.name)
        .thread_stack_size(threads.stack_size)
        .on_thread_start(on_start)
        .enable_all()
        .build()
}

/// An event loop for the one thread that will call its `block_on`.
pub fn runtime_for_one_thread(spare: usize) -> io::Result<Runtime> {
    Builder::new_current_thread().max_blocking_threads(spare).enable_all().build()
}

/// The same without sockets or timers, which makes it cheaper to wake.
pub fn runtime_without_io() -> io::Result<Runtime> {
    Builder::new_current_thread().build()
}

fn runtime_with_threads() -> Option<Handle> {
    Handle::try_current().ok().filter(|it| it.runtime_flavor() == RuntimeFlavor::MultiThread)
}

/// Runs something slow while a spare thread runs this event loop's other tasks. On a worker, the
/// caller must hold a permit for slow work, or there may be no thread to spare.
pub fn off_worker<R>(slow: impl FnOnce() -> R) -> R {
    match runtime_with_threads() {
        Some(_) => tokio::task::block_in_place(slow),
        None => slow(),
    }
}

/// Leaves the event loop to a spare thread until this task next waits. A script calls it once it
/// has run for a while, so that short ones pay nothing and a long one can still be killed.
pub fn step_aside() {
    let Some(runtime) = runtime_with_threads() else { return };
    tokio::task::block_in_place(|| {
        // Tokio takes the worker back afterwards, unless the spare thread has started on it.
        let (started, wait) = std::sync::mpsc::channel();
        runtime.spawn(async move { started.send(()) });
        let _ = wait.recv_timeout(Duration::from_secs(5));
    });
}
