//! A connection's socket and its two buffers.

use std::io::IoSlice;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use slotwise_engine::stats::{Counter, Stats};
use slotwise_engine::{Input, Stream};
use slotwise_memory as memory;
use slotwise_memory::{Charge, Pressure, Purpose, size_class};
use slotwise_resp::{Protocol, Reply};
use tokio::io::{AsyncReadExt, AsyncWrite};

/// Reads start at this size, and grow only as far as they are filled.
const FIRST_READ: usize = 1024;
const LARGEST_READ: usize = 64 * 1024;
/// A large word is read in larger parts, since its buffer is there anyway.
const LARGEST_WORD_READ: usize = 512 * 1024;
/// A buffer that grew past this is given back as soon as it is empty.
const KEPT_CAPACITY: usize = 128 * 1024;

/// The peer has gone, or must go.
#[derive(Debug)]
pub struct Closed;

pub struct BufferedSocket {
    pub stream: Box<dyn Stream>,
    pub input: Input,
    pub out: Reply,
    /// This much of `out` may be sent. What follows waits for the disk or for replicas.
    released: usize,
    unflushed: bool,
    read_size: usize,
    /// The peer will send no more, though it may still read.
    pub input_ended: bool,
    charge: Charge,
    stats: &'static Stats,
}

/// Connections keep their buffers between requests only while these are small beside the limit.
#[inline]
fn may_keep_buffers() -> bool {
    memory::limit().is_none_or(|limit| memory::charged(Purpose::Clients) < limit / 32)
}

#[inline]
fn kept_capacity() -> usize {
    if may_keep_buffers() { KEPT_CAPACITY } else { FIRST_READ }
}

impl BufferedSocket {
    pub fn new(stream: Box<dyn Stream>, stats: &'static Stats) -> Self {
        Self {
            stream,
            input: Input::default(),
            out: Reply::for_socket(Protocol::Resp2),
            released: 0,
            unflushed: false,
            read_size: FIRST_READ,
            input_ended: false,
            charge: Charge::new(Purpose::Clients, 0),
            stats,
        }
    }

    /// Counts the buffers as they are now. Call it after writing to `out`.
    #[inline]
    pub fn charge(&mut self) {
        self.charge.set(size_class(self.input.capacity()) + size_class(self.out.capacity()));
        self.out.close_budget();
    }

    pub fn holds_replies(&self) -> bool {
        self.released < self.out.len()
    }

    pub fn release(&mut self) {
        self.released = self.out.len();
    }

    /// Ready once everything released is with the system.
    pub fn poll_send(&mut self, task: &mut Context) -> Poll<Result<(), Closed>> {
        while self.released > 0 {
            let stream = Pin::new(&mut self.stream);
            let written = ready!(match self.out.contiguous(self.released) {
                Some(bytes) => stream.poll_write(task, bytes),
                None => {
                    let pieces = &mut [IoSlice::new(&[]); 32];
                    stream.poll_write_vectored(task, self.out.pieces(self.released, pieces))
                }
            });
            let written = written.ok().filter(|written| *written > 0).ok_or(Closed)?;
            self.stats.add(Counter::Writes, 1);
            self.stats.add(Counter::OutputBytes, written as u64);
            self.out.advance(written);
            (self.released, self.unflushed) = (self.released - written, true);
        }
        if self.unflushed {
            self.out.free_beyond(kept_capacity());
            self.charge();
            ready!(Pin::new(&mut self.stream).poll_flush(task)).map_err(|_| Closed)?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Reads once. Ready with whether the read filled the buffer, so that more is likely waiting.
    pub fn poll_receive(&mut self, task: &mut Context) -> Poll<Result<bool, Closed>> {
        // What is read now may have to wait, and so may every other connection's share.
        let wanted =
            if memory::pressure() >= Pressure::Short { FIRST_READ } else { self.read_size };
        let mut room = self.input.room(wanted, LARGEST_WORD_READ);
        let size = room.limit();
        let Poll::Ready(read) = pin!(self.stream.read_buf(&mut room)).poll(task) else {
            self.free_input();
            return Poll::Pending;
        };
        self.input_ended = matches!(read, Ok(0));
        let read = read.ok().filter(|read| *read > 0).ok_or(Closed)?;
        self.stats.add(Counter::Reads, 1);
        self.stats.add(Counter::InputBytes, read as u64);
        self.input.filled(read);
        if read == self.read_size {
            self.read_size = LARGEST_READ.min(2 * read);
        }
        self.charge();
        Poll::Ready(Ok(read == size))
    }

    /// For a connection that is about to wait.
    pub fn free_input(&mut self) {
        self.input.free_beyond(kept_capacity());
        self.charge();
    }
}
