//! Makes loading fail with a reason, where the kernel would kill the process without one.

use std::io::{self, BufRead, Read};
use std::time::Duration;

use slotwise_memory as memory;
use slotwise_memory::{Pressure, Watermarks};
use slotwise_runtime::thread;
use slotwise_runtime::time::Instant;

/// How long other threads get to free what they hold, such as the data that is being replaced.
const GRACE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);
/// An allocation below this fits in what the ceiling leaves of the limit.
const SMALL: usize = 256 * 1024;

/// Compressed input this long becomes 3 MiB at most.
const CHECK_EVERY_BYTES: usize = 32 * 1024;

/// How far loading may take the resident size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ceiling {
    /// Beside data that is being served: not so far that clients would notice.
    Spare,
    /// Further than a running node goes, so that whatever fitted before loads again.
    Limit,
}

impl Ceiling {
    pub fn under(self, limit: usize) -> usize {
        let marks = Watermarks::under(limit);
        match self {
            Self::Spare => marks.tight,
            Self::Limit => marks.full.midpoint(limit),
        }
    }
}

/// Whether `bytes` more would stay below the ceiling, once free pages are given back.
pub fn has_room(ceiling: Ceiling, bytes: usize) -> bool {
    let Some(limit) = memory::limit() else { return true };
    let fits = || memory::resident().saturating_add(bytes) <= ceiling.under(limit);
    fits() || {
        memory::jemalloc::purge();
        fits()
    }
}

/// Before loading allocates `bytes` at once. It may block for a second before it refuses.
pub fn make_room(bytes: usize) -> io::Result<()> {
    let is_far_from_limit = bytes < SMALL && memory::pressure() < Pressure::Full;
    if is_far_from_limit { Ok(()) } else { wait_for_room(Ceiling::Limit, bytes) }
}

fn wait_for_room(ceiling: Ceiling, bytes: usize) -> io::Result<()> {
    let began = Instant::now();
    while !has_room(ceiling, bytes) {
        if began.elapsed() > GRACE {
            return Err(refusal());
        }
        thread::sleep(POLL);
    }
    Ok(())
}

pub fn refusal() -> io::Error {
    let problem = format!(
        "the data does not fit in the memory limit of {} MiB; raise memory-limit, or the \
         container's memory limit",
        memory::limit().unwrap_or(0) >> 20
    );
    io::Error::new(io::ErrorKind::OutOfMemory, problem)
}

/// A source that fails once the resident size reaches the ceiling. The RDB reader comes back to
/// its source for each element, so this also stops in the middle of a large collection.
pub struct CeilingReader<R> {
    source: R,
    ceiling: Ceiling,
    used_at_last_check: usize,
    read_since_check: usize,
    has_refused: bool,
}

impl<R> CeilingReader<R> {
    pub fn new(source: R, ceiling: Ceiling) -> Self {
        Self { source, ceiling, used_at_last_check: 0, read_since_check: 0, has_refused: false }
    }

    pub fn has_refused(&self) -> bool {
        self.has_refused
    }

    #[inline]
    fn check(&mut self) -> io::Result<()> {
        // A buffer counts as used at once, and becomes resident only as it is filled.
        let used = memory::used_at_most();
        if used == self.used_at_last_check && self.read_since_check < CHECK_EVERY_BYTES {
            return Ok(());
        }
        self.check_resident_size(used)
    }

    #[cold]
    fn check_resident_size(&mut self, used: usize) -> io::Result<()> {
        (self.used_at_last_check, self.read_since_check) = (used, 0);
        wait_for_room(self.ceiling, 0).inspect_err(|_| self.has_refused = true)
    }
}

impl<R: Read> Read for CeilingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.check()?;
        self.source.read(buffer).inspect(|length| self.read_since_check += length)
    }
}

impl<R: BufRead> BufRead for CeilingReader<R> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.check()?;
        self.source.fill_buf()
    }

    #[inline]
    fn consume(&mut self, amount: usize) {
        self.read_since_check += amount;
        self.source.consume(amount);
    }
}
