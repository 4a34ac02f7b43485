//! Epochs, time, and the numbers of links.

use std::fmt;

/// Milliseconds since the Unix epoch, from a clock that never goes back; also a length of time.
pub type Millis = u64;

/// The cluster's logical clock. Of two claims to a slot, the one with the higher epoch wins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl Epoch {
    pub const ZERO: Self = Self(0);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Orders the histories of one shard's data. It is stored and replicated with the data.
///
/// The high bits are the master's config epoch and the low bits count its restarts, so a deposed
/// master that restarts never outranks its successor.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DataEpoch(pub u64);

impl DataEpoch {
    const RESTARTS_PER_EPOCH: u64 = 1 << 20;

    /// The first history of a master with this config epoch.
    pub fn of(config_epoch: Epoch) -> Self {
        Self(config_epoch.0.saturating_mul(Self::RESTARTS_PER_EPOCH))
    }

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// One bus connection. The driver numbers inbound ones, and the state machine outbound ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LinkId {
    Inbound(u64),
    Outbound(u64),
}
