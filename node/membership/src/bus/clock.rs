//! The time that the state machine is given.

use slotwise_cluster::Millis;
use slotwise_runtime::time::Instant;

/// Unix time that never goes back, whatever is done to the system's clock.
#[derive(Clone, Copy)]
pub struct BusClock {
    started: Instant,
    unix_at_start: Millis,
}

impl BusClock {
    pub fn start() -> Self {
        Self { started: Instant::now(), unix_at_start: slotwise_engine::clock::now() }
    }

    pub fn now(self) -> Millis {
        self.unix_at_start + slotwise_engine::clock::millis(self.started.elapsed())
    }
}
