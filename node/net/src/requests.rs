//! A stream of commands from another node.

use slotwise_engine::{Input, Request};
use slotwise_memory::{Charge, Purpose};
use slotwise_resp::{Args, Limits, ProtocolError};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::PeerError;

const READ: usize = 64 * 1024;
const LARGEST_WORD_READ: usize = 512 * 1024;
/// A buffer that grew past this, for one large request, is given back.
const KEPT_CAPACITY: usize = 1 << 20;
const LIMITS: Limits =
    Limits { max_bulk_len: slotwise_store::Entry::MAX_KEY_LEN, ..Limits::TRUSTED };

pub struct Requests {
    input: Input,
    /// How much of the unread input has had its keys prefetched.
    prefetched: usize,
    charge: Charge,
}

impl Requests {
    pub fn new(input: Vec<u8>) -> Self {
        Self { input: Input::new(input), prefetched: 0, charge: Charge::new(Purpose::Copies, 0) }
    }

    /// Bytes that are not yet part of a whole request.
    pub fn unparsed(&self) -> usize {
        self.input.held()
    }

    /// Reads once. Nothing is lost if it is cancelled.
    pub async fn receive(
        &mut self,
        source: &mut (impl AsyncRead + Unpin),
    ) -> Result<usize, PeerError> {
        self.input.free_beyond(KEPT_CAPACITY);
        let length = source.read_buf(&mut self.input.room(READ, LARGEST_WORD_READ)).await?;
        self.input.filled(length);
        self.charge.set(self.input.capacity());
        if length == 0 { Err(PeerError::Closed) } else { Ok(length) }
    }

    /// Starts to load the keys of the next few requests, for a caller that will run them.
    pub fn prefetch(&mut self, engine: &'static slotwise_engine::Engine) {
        if self.prefetched == 0 {
            self.prefetched = engine.keyspace.prefetch_requests(self.input.unread());
        }
    }

    /// Hands over the next request's words, which may be none, and its bytes.
    pub fn next<R>(
        &mut self,
        take: impl FnOnce(Args, &[u8]) -> R,
    ) -> Result<Option<R>, ProtocolError> {
        self.take_whole(|request| take(request.args, request.raw))
    }

    /// As [`Self::next`], but large words arrive in buffers of their own, for keys to share.
    pub fn next_to_apply<R>(
        &mut self,
        take: impl FnOnce(Request) -> R,
    ) -> Result<Option<R>, ProtocolError> {
        let taken = self.take_whole(take)?;
        if taken.is_none() && self.input.announced().is_some() {
            self.input.detach();
        }
        Ok(taken)
    }

    fn take_whole<R>(
        &mut self,
        take: impl FnOnce(Request) -> R,
    ) -> Result<Option<R>, ProtocolError> {
        let Some(length) = self.input.parse(LIMITS)? else {
            self.charge.set(self.input.capacity());
            return Ok(None);
        };
        let taken = self.input.with_request(take);
        self.input.consume();
        self.prefetched = self.prefetched.saturating_sub(length);
        Ok(Some(taken))
    }
}
