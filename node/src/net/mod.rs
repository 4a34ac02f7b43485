//! Clients' connections, and the worker threads that serve them.

mod connection;
mod input;
mod link;
mod listen;
mod requests;
mod wire;
mod workers;

pub use connection::Detached;
pub use input::Input;
pub use link::{Link, LinkError, dial, send_within};
pub use listen::{ACCEPT_PAUSE, Listeners, bind_all};
pub use requests::Requests;
pub use wire::Stream;
pub use workers::{SlowWork, Workers, off_worker, step_aside};
