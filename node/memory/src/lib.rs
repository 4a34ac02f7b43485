//! The process's memory: what is allocated, what is resident, and what it is held for.
//!
//! There is one allocator and one resident size, so all of this is process-wide.
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod allocator;
mod budget;
pub mod cgroup;
mod charge;
pub mod jemalloc;
mod need;
mod pages;
mod resident;

pub use allocator::{CountingAllocator, block_size, peak, size_class, used, used_at_most};
pub use budget::{
    Pressure, Reservation, Want, Watermarks, available, below, is_wanted, limit, measure, pressure,
    queue_size, reserve, reserve_below, reserved, set_limit, wake_on_pressure, want,
};
pub use charge::{Charge, Purpose, charged, data, not_counted_for_eviction, overhead};
pub use need::MemoryNeed;
pub use resident::{disable_huge_pages, resident, resident_code};

/// A string of this length is shared by a request, its key and the log, rather than copied.
pub const LARGE_STRING: usize = 64 * 1024;
