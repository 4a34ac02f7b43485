//! The process itself, and its signals.

pub use std::process::{abort, exit, id};

pub use tokio::signal::unix::{Signal, SignalKind, signal};

/// Simulated nodes share one real process, and so must leave its logger and panic hook alone.
#[cfg(not(feature = "simulation"))]
pub fn is_simulated() -> bool {
    false
}
