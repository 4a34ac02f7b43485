//! Where the memory is, for `INFO` and `MEMORY`.

use slotwise_log::Log;
use slotwise_memory::{self as memory, Purpose};

/// In bytes.
pub struct MemoryReport {
    pub used: usize,
    pub resident: usize,
    pub at_start: usize,
    pub log: usize,
    pub clients: usize,
    /// All that is neither data nor there from the start.
    pub buffers: usize,
}

impl MemoryReport {
    pub fn new(log: &Log, at_start: usize) -> Self {
        Self {
            clients: memory::charged(Purpose::Connections) + memory::charged(Purpose::Clients),
            buffers: memory::overhead(),
            used: memory::used(),
            resident: memory::resident(),
            at_start,
            log: log.memory_usage(),
        }
    }

    pub fn overhead(&self) -> usize {
        self.at_start + self.buffers
    }

    pub fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead())
    }

    pub fn fragmentation(&self) -> f64 {
        self.resident as f64 / self.used.max(1) as f64
    }
}
