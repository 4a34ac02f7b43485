//! A connection's socket and its two buffers.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use slotwise_resp::Reply;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use crate::telemetry::{Counter, Stats};

/// An idle connection holds this little. The buffer grows only as far as reads fill it.
const FIRST_READ: usize = 1024;
const LARGEST_READ: usize = 256 * 1024;
/// A buffer that grew past this is given back as soon as it is empty.
const KEPT_CAPACITY: usize = 128 * 1024;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// The peer has gone, or must go.
#[derive(Debug)]
pub struct Closed;

pub struct Wire {
    pub stream: Box<dyn Stream>,
    pub input: Vec<u8>,
    /// The start of the first request that has not been run.
    pub consumed: usize,
    pub out: Reply,
    /// `out` up to here may be sent. What follows waits for the disk or for replicas.
    released: usize,
    sent: usize,
    unflushed: bool,
    /// The peer will send no more, though it may still read.
    pub input_ended: bool,
    stats: &'static Stats,
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>, stats: &'static Stats) -> Self {
        let (input, out) = Default::default();
        Self {
            stream,
            input,
            consumed: 0,
            out,
            released: 0,
            sent: 0,
            unflushed: false,
            input_ended: false,
            stats,
        }
    }

    pub fn unread(&self) -> &[u8] {
        &self.input[self.consumed..]
    }

    pub fn unsent(&self) -> usize {
        self.out.len() - self.sent
    }

    pub fn holds_replies(&self) -> bool {
        self.released < self.out.len()
    }

    pub fn release(&mut self) {
        self.released = self.out.len();
    }

    /// Ready once everything released is with the system.
    pub fn poll_send(&mut self, task: &mut Context) -> Poll<Result<(), Closed>> {
        while self.sent < self.released {
            let bytes = &self.out.as_bytes()[self.sent..self.released];
            let written = Pin::new(&mut self.stream).poll_write(task, bytes);
            let Poll::Ready(written) = written else {
                if self.sent > self.unsent() {
                    self.forget_sent();
                }
                return Poll::Pending;
            };
            let written = written.ok().filter(|written| *written > 0).ok_or(Closed)?;
            self.stats.add(Counter::Writes, 1);
            self.stats.add(Counter::OutputBytes, written as u64);
            (self.sent, self.unflushed) = (self.sent + written, true);
        }
        if self.unflushed {
            self.forget_sent();
            ready!(Pin::new(&mut self.stream).poll_flush(task)).map_err(|_| Closed)?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    fn forget_sent(&mut self) {
        discard_front(self.out.buffer_mut(), self.sent);
        (self.released, self.sent) = (self.released - self.sent, 0);
    }

    /// Reads once. Ready with whether the read filled the buffer, so that more is likely waiting.
    pub fn poll_receive(&mut self, task: &mut Context) -> Poll<Result<bool, Closed>> {
        if self.consumed >= self.unread().len() {
            discard_front(&mut self.input, std::mem::take(&mut self.consumed));
        }
        self.input.reserve(FIRST_READ);
        let room = (self.input.capacity() - self.input.len()).min(LARGEST_READ);
        let mut limited = bytes::BufMut::limit(&mut self.input, room);
        let read = ready!(pin!(self.stream.read_buf(&mut limited)).poll(task));
        self.input_ended = matches!(read, Ok(0));
        let read = read.ok().filter(|read| *read > 0).ok_or(Closed)?;
        self.stats.add(Counter::Reads, 1);
        self.stats.add(Counter::InputBytes, read as u64);
        if read == room && self.input.capacity() < KEPT_CAPACITY / 2 {
            self.input.reserve(self.input.capacity());
        }
        Poll::Ready(Ok(read == room))
    }
}

fn discard_front(buffer: &mut Vec<u8>, len: usize) {
    buffer.drain(..len);
    if buffer.is_empty() && buffer.capacity() > KEPT_CAPACITY {
        *buffer = Vec::new();
    }
}
