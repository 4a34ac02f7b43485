//! A connection that goes on in another protocol, as a replica's does after `PSYNC`.

use tokio::io::{AsyncRead, AsyncWrite};

use super::{BoxFuture, Client};

pub type Takeover = Box<dyn FnOnce(Detached) -> BoxFuture<()> + Send>;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// A connection that a command has taken over. It stays in `CLIENT LIST` while that runs.
pub struct Detached {
    pub stream: Box<dyn Stream>,
    /// What the peer has sent beyond that command.
    pub input: Vec<u8>,
    pub client: Client,
}
