//! Threads of the node's own.

use std::io;
pub use std::thread::{Thread, current, park_timeout, sleep};

/// Nobody waits for it to end.
pub fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
}

/// Runs `work` on a new thread with a stack of this size, and waits for it.
pub fn with_stack<R: Send>(
    size: usize,
    work: impl FnOnce() -> R + Send,
) -> io::Result<std::thread::Result<R>> {
    std::thread::scope(|scope| {
        Ok(std::thread::Builder::new().stack_size(size).spawn_scoped(scope, work)?.join())
    })
}
