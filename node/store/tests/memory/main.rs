//! What the store allocates, checked against the allocator.

mod allocator;
mod defrag;
mod samples;
mod sharing;
