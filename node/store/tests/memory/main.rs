//! What the store allocates, checked against the allocator.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod allocator;
mod defrag;
mod samples;
mod sharing;
