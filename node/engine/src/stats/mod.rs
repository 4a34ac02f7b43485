//! What the engine counts and records, and the forms in which each layer reports.

mod counters;
mod fields;
mod latency;
mod memory;
mod rates;
mod sink;
mod slowlog;

pub use counters::{AllStats, CommandTotals, Counter, Stats};
pub use fields::Fields;
pub use latency::{LatencyHistory, LatencyMonitor};
pub use memory::MemoryReport;
pub use rates::RateSampler;
pub use sink::{Labels, Sink};
pub use slowlog::Slowlog;
