//! The memory that a request needs, and may wait for.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemoryNeed {
    pub bytes: usize,
    /// How many of them will be data. Only these are a reason to evict.
    pub data: usize,
}

impl MemoryNeed {
    pub const fn temporary(bytes: usize) -> Self {
        Self { bytes, data: 0 }
    }
}
