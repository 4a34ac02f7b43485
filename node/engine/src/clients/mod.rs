//! The connected clients, and what other threads may see of one and do to it.

mod greeting;
mod handle;
mod mailbox;
mod registry;
mod request;
mod strangers;

pub use greeting::Greeting;
pub use handle::{ClientHandle, ClientId, ClientKind, Endpoints, Profile};
pub use registry::{Clients, Listing};
pub use request::{Nesting, Origin, Unblock};
pub use strangers::{Stranger, Strangers};
