//! TLS, listening sockets, and the connections that a node opens to other servers.

mod bind;
mod link;
mod requests;
pub mod tls;

pub use bind::{ACCEPT_PAUSE, bind_all};
pub use link::{Link, LinkError, dial, send_within};
pub use requests::Requests;
