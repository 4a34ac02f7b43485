//! A stream of commands from another node, or from the log.

use slotwise_resp::{Args, Limits, ProtocolError, RequestParser};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::LinkError;

const READ: usize = 64 * 1024;
/// A buffer that grew past this, for one large value, is given back.
const KEPT_CAPACITY: usize = 1 << 20;

#[derive(Default)]
pub struct Requests {
    input: Vec<u8>,
    consumed: usize,
    prefetched: usize,
    parser: RequestParser,
}

impl Requests {
    pub fn new(input: Vec<u8>) -> Self {
        Self { input, ..Self::default() }
    }

    /// Bytes that are not yet part of a whole request.
    pub fn unparsed(&self) -> usize {
        self.input.len() - self.consumed
    }

    /// Where further bytes go.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        self.input.drain(..std::mem::take(&mut self.consumed));
        self.prefetched = 0;
        if self.input.len() < READ {
            self.input.shrink_to(KEPT_CAPACITY);
        }
        &mut self.input
    }

    /// Reads once. Nothing is lost if it is cancelled.
    pub async fn receive(
        &mut self,
        source: &mut (impl AsyncRead + Unpin),
    ) -> Result<usize, LinkError> {
        let buffer = self.buffer();
        buffer.reserve(READ);
        match source.read_buf(buffer).await? {
            0 => Err(LinkError::Closed),
            length => Ok(length),
        }
    }

    /// Starts to load the keys of the next few requests, for a caller that will run them.
    pub fn prefetch(&mut self, node: &'static crate::node::Node) {
        if self.consumed >= self.prefetched {
            let input = &self.input[self.consumed..];
            self.prefetched = self.consumed + super::connection::prefetch(node, input);
        }
    }

    /// Hands over the next request's words, which may be none, and its bytes.
    pub fn next<R>(
        &mut self,
        take: impl FnOnce(Args, &[u8]) -> R,
    ) -> Result<Option<R>, ProtocolError> {
        let input = &self.input[self.consumed..];
        let limits = Limits { max_bulk_len: slotwise_store::Entry::MAX_KEY_LEN, ..Limits::TRUSTED };
        let Some(length) = self.parser.parse(input, limits)? else { return Ok(None) };
        self.consumed += length;
        Ok(Some(self.parser.with_args(input, |args| take(args, &input[..length]))))
    }
}
