//! The connected clients, and what other threads may see of one and do to it.

mod handle;
mod mailbox;
mod registry;
mod replconf;
mod request;
mod unauthenticated;

pub use handle::{ClientHandle, ClientId, ClientKind, Endpoints, Profile};
pub use registry::{Clients, Listing};
pub use replconf::ReplicaOptions;
pub use request::{Nesting, Origin, Unblock};
pub use unauthenticated::{UnauthenticatedClients, UnauthenticatedGuard};
