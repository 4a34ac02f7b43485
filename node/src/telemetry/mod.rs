//! What the node says about itself.

pub mod http;
pub mod info;
mod latency;
pub mod logging;
pub mod metrics;
mod rates;
mod slowlog;
mod stats;

pub use info::{Fields, MemoryReport};
pub use latency::LatencyMonitor;
pub use rates::RateSampler;
pub use slowlog::Slowlog;
pub use stats::{AllStats, CommandTotals, Counter, Stats};
