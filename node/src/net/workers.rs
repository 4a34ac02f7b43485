//! The worker threads. Each runs its own event loop, and a connection stays on one of them.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime, RuntimeFlavor};

/// Lua and its libraries recurse on the C stack.
const STACK: usize = 16 << 20;

pub struct Workers {
    workers: Vec<Worker>,
    background: Runtime,
}

struct Worker {
    runtime: Runtime,
    connections: AtomicUsize,
}

/// One thread, in the flavour of runtime that can hand its tasks to another.
fn runtime(name: &str, threads: usize) -> std::io::Result<Runtime> {
    Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name(name)
        .thread_stack_size(STACK)
        .enable_all()
        .build()
}

impl Workers {
    pub fn start(count: usize) -> std::io::Result<Self> {
        let worker = |index| {
            Ok(Worker { runtime: runtime(&format!("worker-{index}"), 1)?, connections: 0.into() })
        };
        let workers = (0..count).map(worker).collect::<std::io::Result<_>>()?;
        Ok(Self { workers, background: runtime("background", 2)? })
    }

    pub fn count(&self) -> usize {
        self.workers.len()
    }

    /// For tasks that belong to no client.
    pub fn background(&self) -> &Handle {
        self.background.handle()
    }

    /// Runs a connection on the worker that has the fewest.
    pub(super) fn assign<F>(&'static self, serve: impl FnOnce(usize) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        struct Place(&'static AtomicUsize);
        impl Drop for Place {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }

        let workers = self.workers.iter().enumerate();
        let Some((index, worker)) =
            workers.min_by_key(|(_, worker)| worker.connections.load(Relaxed))
        else {
            return;
        };
        worker.connections.fetch_add(1, Relaxed);
        let (place, connection) = (Place(&worker.connections), Box::pin(serve(index)));
        worker.runtime.spawn(async move {
            connection.await;
            drop(place);
        });
    }

    pub fn connections(&self) -> usize {
        self.workers.iter().map(|worker| worker.connections.load(Relaxed)).sum()
    }

    /// Has each worker give back the free blocks that it keeps for itself.
    pub fn flush_allocator_caches(&self) {
        for worker in &self.workers {
            worker.runtime.spawn(async { crate::memory::jemalloc::flush_thread_cache() });
        }
    }
}

/// Runs something slow while a fresh thread serves this worker's other connections.
pub fn off_worker<R>(slow: impl FnOnce() -> R) -> R {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(slow),
        _ => slow(),
    }
}

/// Leaves the worker to a fresh thread for the rest of this request. A script calls it once it has
/// run for a while, so that short ones pay nothing and a long one can still be killed.
pub fn step_aside() {
    let Ok(runtime) = Handle::try_current() else { return };
    off_worker(|| {
        // Tokio takes the worker back afterwards, unless the fresh thread has started on it.
        let (started, wait) = std::sync::mpsc::channel();
        runtime.spawn(async move { started.send(()) });
        let _ = wait.recv_timeout(Duration::from_secs(5));
    });
}
