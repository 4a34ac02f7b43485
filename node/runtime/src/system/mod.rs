//! The real operating system.

pub mod fs;
pub mod net;
pub mod process;
pub mod task;
pub mod thread;
pub mod time;
