//! The worker threads. Each runs its own event loop, and a connection stays on one of them.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_runtime::sync::Semaphore;
use slotwise_runtime::task::{Handle, JoinError, Runtime, spawn_blocking};

use crate::threads::{Pool, Priority};

/// How many of the background's spare threads [`Workers::run_job`] may take.
const JOBS_AT_ONCE: usize = 2;

pub struct Workers {
    workers: Vec<Worker>,
    background: Runtime,
    control: Runtime,
    jobs: Semaphore,
}

struct Worker {
    runtime: Runtime,
    connections: AtomicUsize,
}

/// What may keep a worker's thread for long. A worker has one spare thread for each kind, and one
/// permit to use it. So it always has a thread left for its other clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlowWork {
    Script,
    /// Waits with locks held, for another server or for an undeclared key.
    Waiting,
    /// Waits for `nodes.conf`. It has a permit of its own, so that no stalled `MIGRATE` delays a failover.
    ClusterChange,
}

impl SlowWork {
    pub const KINDS: usize = 3;
}

impl Workers {
    pub fn start(count: usize) -> std::io::Result<Self> {
        let priority = Priority::of_workers(count);
        let worker = |index| {
            let runtime = Pool::WORKER.start_with(&format!("worker-{index}"), priority)?;
            Ok(Worker { runtime, connections: 0.into() })
        };
        Ok(Self {
            workers: (0..count).map(worker).collect::<std::io::Result<_>>()?,
            background: Pool::BACKGROUND.start("background")?,
            control: Pool::CONTROL.start("control")?,
            jobs: Semaphore::new(JOBS_AT_ONCE),
        })
    }

    pub fn count(&self) -> usize {
        self.workers.len()
    }

    /// For tasks that belong to no client.
    pub fn background(&self) -> &Handle {
        self.background.handle()
    }

    /// For tasks that never block. It runs even while all of the background waits for a slot, so
    /// the slot's holder may depend on it.
    pub fn control(&self) -> &Handle {
        self.control.handle()
    }

    /// Runs blocking work that a client has asked for, even if the client leaves. However many
    /// clients ask, they take only a few threads.
    pub fn run_job<R: Send + 'static, F: FnOnce() -> R + Send + 'static>(
        &'static self,
        job: F,
    ) -> impl Future<Output = Result<R, JoinError>> + use<R, F> {
        let running = self.background.spawn(async {
            let _permit = self.jobs.acquire().await;
            spawn_blocking(job).await
        });
        async { running.await? }
    }

    /// Runs a connection on the worker that has the fewest.
    pub fn assign<F>(&'static self, serve: impl FnOnce(usize) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        struct CountedConnection(&'static AtomicUsize);
        impl Drop for CountedConnection {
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
        let (counted, connection) =
            (CountedConnection(&worker.connections), Box::pin(serve(index)));
        worker.runtime.spawn(async move {
            connection.await;
            drop(counted);
        });
    }

    pub fn connections(&self) -> usize {
        self.workers.iter().map(|worker| worker.connections.load(Relaxed)).sum()
    }

    /// Has each worker give back the free blocks that it keeps for itself.
    pub fn flush_allocator_caches(&self) {
        for worker in &self.workers {
            worker.runtime.spawn(async { slotwise_memory::jemalloc::flush_thread_cache() });
        }
    }
}
