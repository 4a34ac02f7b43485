//! The process's memory: what is allocated, what is resident, and what it is held for.
//!
//! There is one allocator and one resident size, so all of this is process-wide.

mod allocator;
mod budget;
pub mod cgroup;
mod charge;
pub mod jemalloc;
mod pages;
mod resident;

pub use allocator::{CountingAllocator, block_size, peak, used, used_at_most};
pub use budget::{
    Pressure, Reservation, Watermarks, available, below, limit, measure, pressure, queue_size,
    reserve, set_limit, wake_on_pressure,
};
pub use charge::{Charge, Purpose, charged, data, overhead};
pub use resident::{disable_huge_pages, resident};
