//! The process itself, and its signals.

use std::io;

use tokio::sync::mpsc;

use super::{Either, either};
use crate::sim::{self, host, kernel};
use crate::system::process as system;
pub use crate::system::process::SignalKind;

/// As a shell reports SIGABRT.
const ABORTED: i32 = 134;

/// Simulated nodes share one real process, and so must leave its logger and panic hook alone.
pub fn is_simulated() -> bool {
    sim::is_active()
}

pub fn id() -> u32 {
    if sim::is_active() { kernel::with(|kernel| kernel.process().id) } else { system::id() }
}

pub fn exit(status: i32) -> ! {
    if sim::is_active() { host::exit(status) } else { system::exit(status) }
}

pub fn abort() -> ! {
    if sim::is_active() { host::exit(ABORTED) } else { system::abort() }
}

pub struct Signal(Either<system::Signal, mpsc::Receiver<()>>);

pub fn signal(kind: SignalKind) -> io::Result<Signal> {
    if !sim::is_active() {
        return Ok(Signal(Either::Real(system::signal(kind)?)));
    }
    let (sender, signals) = mpsc::channel(1);
    kernel::with(|kernel| kernel.process().handlers.push((kind, sender)));
    Ok(Signal(Either::Simulated(signals)))
}

impl Signal {
    pub async fn recv(&mut self) -> Option<()> {
        either!(&mut self.0, signals => signals.recv().await)
    }
}
