//! Clocks and timers.

use std::time::{Duration, SystemTime};

#[cfg(not(feature = "simulation"))]
pub use tokio::time::{Instant, error::Elapsed, sleep, sleep_until, timeout, timeout_at};

/// Wall-clock time.
#[inline]
pub fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
