//! Threads of the node's own.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::{Either, either};
use crate::sim::{self, threads};
use crate::system::thread as system;

#[derive(Clone)]
pub struct Thread(Either<system::Thread, Arc<threads::Parker>>);

impl Thread {
    pub fn unpark(&self) {
        either!(&self.0, thread => thread.unpark());
    }
}

pub fn current() -> Thread {
    match sim::is_active() {
        true => Thread(Either::Simulated(threads::own_parker())),
        false => Thread(Either::Real(system::current())),
    }
}

/// Nobody waits for it to end.
pub fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<()> {
    if !sim::is_active() {
        return system::spawn(name, run);
    }
    sim::spawn(run);
    Ok(())
}

pub fn sleep(time: Duration) {
    if sim::is_active() { threads::sleep(time) } else { system::sleep(time) }
}

pub fn park_timeout(limit: Duration) {
    match sim::is_active() {
        true => threads::own_parker().park(Some(limit)),
        false => system::park_timeout(limit),
    }
}

/// Runs `work` on a new thread with a stack of this size, and waits for it. Simulated stacks all
/// have one size.
pub fn with_stack<R: Send>(
    size: usize,
    work: impl FnOnce() -> R + Send,
) -> io::Result<std::thread::Result<R>> {
    if sim::is_active() { Ok(Ok(work())) } else { system::with_stack(size, work) }
}
