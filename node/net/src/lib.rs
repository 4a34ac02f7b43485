//! TLS, listening sockets, and the connections that a node opens to other servers.
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod bind;
mod peer;
mod requests;
pub mod tls;

pub use bind::{ACCEPT_PAUSE, bind_all};
pub use peer::{PeerConnection, PeerError, dial, send_within};
pub use requests::Requests;
