//! Waiting for the governor to make room for something large.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_config::MaxmemoryPolicy;
use slotwise_memory as memory;
use slotwise_memory::{MemoryNeed, Pressure, Reservation, Watermarks};
use slotwise_runtime::sync::AsyncMutexGuard;
use slotwise_runtime::time::{self, Instant};

use super::Governor;
use crate::execution::Engine;

const POLL: Duration = Duration::from_millis(2);

/// A need that was met. Until it is dropped, eviction keeps room for its data.
#[derive(Default)]
pub struct MemoryGrant {
    pub reservation: Reservation,
    _incoming: Option<Incoming>,
}

struct Incoming {
    governor: &'static Governor,
    bytes: usize,
    _turn: AsyncMutexGuard<'static, ()>,
}

impl Drop for Incoming {
    fn drop(&mut self) {
        self.governor.incoming.fetch_sub(self.bytes, Relaxed);
    }
}

impl From<Reservation> for MemoryGrant {
    fn from(reservation: Reservation) -> Self {
        Self { reservation, _incoming: None }
    }
}

impl Engine {
    fn evicts_for(&self, need: MemoryNeed) -> bool {
        let config = self.config.load();
        (1..=self.governor.data_limit(&config)).contains(&need.data)
            && config.maxmemory_policy != MaxmemoryPolicy::NoEviction
            && !self.status.is_replica()
    }

    /// Whether the need would fit below `level` once all temporary allocations have been freed.
    pub fn can_meet(&self, need: MemoryNeed, level: Pressure) -> bool {
        let Some(marks) = memory::limit().map(Watermarks::under) else { return true };
        let mut data = memory::data();
        if self.evicts_for(need) && !self.evictor.is_exhausted() {
            data = data.min(self.governor.ceiling().saturating_sub(need.data));
        }
        (self.governor.baseline() + data).saturating_add(need.bytes) <= marks.of(level)
    }

    /// `None` if the room cannot be made, or not by `deadline`.
    pub async fn wait_for_memory(
        &'static self,
        need: MemoryNeed,
        level: Pressure,
        deadline: Instant,
    ) -> Option<MemoryGrant> {
        if let Some(reservation) = memory::reserve_below(level, need.bytes) {
            return Some(reservation.into());
        }
        let waiting = async {
            let governor = &self.governor;
            let mut incoming = None;
            if self.evicts_for(need) && self.can_meet(need, level) {
                // One at a time, or together they could evict everything.
                let _turn = governor.evicting_for_need.lock().await;
                governor.incoming.fetch_add(need.data, Relaxed);
                incoming = Some(Incoming { governor, bytes: need.data, _turn });
            }
            let _wanted = memory::want();
            while self.can_meet(need, level) {
                time::sleep(POLL).await;
                if let Some(reservation) = memory::reserve_below(level, need.bytes) {
                    return Some(MemoryGrant { reservation, _incoming: incoming });
                }
            }
            None
        };
        time::timeout_at(deadline, waiting).await.ok().flatten()
    }

    /// Room to receive a large request in. Requests take turns, so that each that begins can end.
    pub async fn wait_to_receive(
        &'static self,
        need: MemoryNeed,
        has_begun: bool,
    ) -> Option<MemoryGrant> {
        let Some(marks) = memory::limit().map(Watermarks::under) else {
            return Some(MemoryGrant::default());
        };
        let share = marks.step() / 2;
        if has_begun || need.bytes > share {
            // The largest must leave room for the other writers while they arrive.
            let level = if need.bytes > share { Pressure::Short } else { Pressure::Full };
            return self
                .wait_for_memory(need, level, Instant::now() + super::MEMORY_WAIT_TIMEOUT)
                .await;
        }
        time::timeout(super::MEMORY_WAIT_TIMEOUT, self.wait_in_line(need, share)).await.ok()?
    }

    async fn wait_in_line(&self, need: MemoryNeed, share: usize) -> Option<MemoryGrant> {
        let governor = &self.governor;
        let _turn = governor.receiving.lock().await;
        while !governor.is_stuck() {
            let may_begin = match memory::pressure() {
                Pressure::Low => true,
                Pressure::Tight => memory::reserved() < share,
                Pressure::Short | Pressure::Full => false,
            };
            if may_begin && let Some(reservation) = memory::reserve(need.bytes) {
                return Some(reservation.into());
            }
            time::sleep(POLL).await;
        }
        None
    }
}
