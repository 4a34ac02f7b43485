//! Places in the replication stream.

/// The number of bytes that come before a place in the stream.
pub type Offset = u64;

/// How much of the stream must be safe before a connection's unsent replies may leave.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequiredOffsets {
    /// The stretch of one role and one history in which the offsets count.
    pub term: u64,
    /// The end of the last write that the replies may show. `None` if they show no data.
    pub seen: Option<Offset>,
    /// The end of the last write that they acknowledge.
    pub written: Option<Offset>,
}

impl RequiredOffsets {
    /// A `seen` of 0 stands for data older than the log, and a `written` of 0 for no write.
    #[inline]
    pub fn add(&mut self, seen: Offset, written: Offset) {
        self.seen = self.seen.max(Some(seen));
        self.written = self.written.max((written > 0).then_some(written));
    }

    /// Leaves only the term behind.
    #[inline]
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self { term: self.term, ..Self::default() })
    }
}
