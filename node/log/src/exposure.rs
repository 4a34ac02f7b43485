//! How much of the log a reply depends on.

use slotwise_types::Offset;

/// What a connection's unsent replies reveal of the data.
#[derive(Clone, Copy, Debug, Default)]
pub struct Exposure {
    pub term: u64,
    pub seen: Option<Offset>,
    pub written: Option<Offset>,
}

impl Exposure {
    /// Offsets of 0 stand for data older than the log, and for no write.
    #[inline]
    pub fn add(&mut self, seen: Offset, written: Offset) {
        self.seen = self.seen.max(Some(seen));
        self.written = self.written.max((written > 0).then_some(written));
    }

    #[inline]
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self { term: self.term, ..Self::default() })
    }
}
