//! What the node says about itself.

mod latency;
pub mod logging;
mod slowlog;
mod stats;

pub use latency::LatencyMonitor;
pub use slowlog::Slowlog;
pub use stats::{AllStats, CommandTotals, Counter, Stats};
