//! The node's only way to time, threads, tasks, blocking locks, sockets, files and randomness.
//!
//! Without the feature `simulation`, all of it is `system`: std, tokio and parking_lot under their
//! own names. With it, `dispatch` sends each call there or to `sim`, by whether the calling thread
//! is in a simulation. `dispatch` offers only what `system` has, so code that compiles with the
//! feature also compiles without it.

pub mod collections;
#[cfg(feature = "simulation")]
mod dispatch;
pub mod interval;
pub mod locals;
pub mod probe;
pub mod random;
#[cfg(feature = "simulation")]
pub mod sim;
pub mod sync;
mod system;

#[cfg(feature = "simulation")]
pub use dispatch::{fs, net, process, task, thread, time};
#[cfg(not(feature = "simulation"))]
pub use system::{fs, net, process, task, thread, time};
#[doc(hidden)]
pub use tokio::select as tokio_select;

/// Tokio's `select!`.
#[cfg(not(feature = "simulation"))]
#[macro_export]
macro_rules! select {
    ($($branches:tt)*) => { $crate::tokio_select!($($branches)*) };
}

/// Tokio's `select!`, with a first branch that follows from the simulation's seed.
#[cfg(feature = "simulation")]
#[macro_export]
macro_rules! select {
    (biased; $($branches:tt)*) => {
        $crate::tokio_select!(@{ start=0; () } $($branches)*)
    };
    ($($branches:tt)*) => {
        $crate::tokio_select!(@{ start=$crate::random::first_branch(); () } $($branches)*)
    };
}
