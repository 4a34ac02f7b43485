//! Clients' connections, and the worker threads that serve them.

mod connection;
mod listen;
mod wire;
mod workers;

pub use connection::Detached;
pub use listen::{ACCEPT_PAUSE, Listeners, bind_all};
pub use wire::Stream;
pub use workers::{Workers, off_worker, step_aside};
