//! Running one job for each shard.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Result, anyhow};

/// Each shard in progress holds buffers of its own, so this bounds memory.
pub const MAX_CONCURRENT_SHARDS: usize = 4;

/// Gives the results in no particular order. After a failure, no further job is begun.
pub fn run<J: Send, T: Send>(
    jobs: Vec<J>,
    concurrency: usize,
    work: impl Fn(J) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let threads = concurrency.min(jobs.len());
    let queue = Mutex::new(jobs.into_iter());
    let failed = AtomicBool::new(false);
    let next = || queue.lock().ok()?.next().filter(|_| !failed.load(Ordering::Relaxed));
    let drain = || {
        let results: Result<Vec<T>> = std::iter::from_fn(next).map(&work).collect();
        results.inspect_err(|_| failed.store(true, Ordering::Relaxed))
    };
    thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(drain)).collect();
        let mut results = Vec::new();
        for worker in workers {
            results.extend(worker.join().map_err(|_| anyhow!("a worker thread panicked"))??);
        }
        Ok(results)
    })
}

/// Runs blocking work on a thread that, unlike the runtime's own, does not hold up an exit.
pub async fn detached<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, outcome) = tokio::sync::oneshot::channel();
    thread::Builder::new().spawn(move || sender.send(work()).is_ok())?;
    outcome.await.map_err(|_| anyhow!("a worker thread panicked"))?
}
