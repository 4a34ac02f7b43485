//! Waiting for the governor to make room for something large.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Governor;
use crate::config::MaxmemoryPolicy;
use crate::memory::{self, Pressure, Reservation, Watermarks};
use crate::node::Node;

const POLL: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Claim {
    pub bytes: usize,
    /// How many of them will be data. Only these are a reason to evict.
    pub data: usize,
}

/// A claim that was met. Until it is dropped, eviction keeps room for its data.
#[derive(Default)]
pub struct Grant {
    pub reservation: Reservation,
    _incoming: Option<Incoming>,
}

struct Incoming {
    governor: &'static Governor,
    bytes: usize,
    _turn: tokio::sync::MutexGuard<'static, ()>,
}

impl Drop for Incoming {
    fn drop(&mut self) {
        self.governor.incoming.fetch_sub(self.bytes, Relaxed);
    }
}

impl From<Reservation> for Grant {
    fn from(reservation: Reservation) -> Self {
        Self { reservation, _incoming: None }
    }
}

impl Claim {
    pub const fn temporary(bytes: usize) -> Self {
        Self { bytes, data: 0 }
    }

    fn evicts(self, node: &Node) -> bool {
        let config = node.config.load();
        (1..=node.governor.data_limit(&config)).contains(&self.data)
            && config.maxmemory_policy != MaxmemoryPolicy::NoEviction
            && !node.status.is_replica()
    }

    /// Whether it would fit below `level` once everything that passes has passed.
    pub fn can_be_met(self, node: &Node, level: Pressure) -> bool {
        let Some(marks) = memory::limit().map(Watermarks::under) else { return true };
        let mut data = memory::data();
        if self.evicts(node) && !node.evictor.is_exhausted() {
            data = data.min(node.governor.ceiling().saturating_sub(self.data));
        }
        (node.governor.baseline() + data).saturating_add(self.bytes) <= marks.of(level)
    }

    /// `None` if the room cannot be made, or not by `deadline`.
    pub async fn wait(
        self,
        node: &'static Node,
        level: Pressure,
        deadline: Instant,
    ) -> Option<Grant> {
        if let Some(reservation) = memory::reserve_below(level, self.bytes) {
            return Some(reservation.into());
        }
        let waiting = async {
            let governor = &node.governor;
            let mut incoming = None;
            if self.evicts(node) && self.can_be_met(node, level) {
                // One at a time, or together they could evict everything.
                let _turn = governor.evicting_claim.lock().await;
                governor.incoming.fetch_add(self.data, Relaxed);
                incoming = Some(Incoming { governor, bytes: self.data, _turn });
            }
            let _wanted = memory::want();
            while self.can_be_met(node, level) {
                tokio::time::sleep(POLL).await;
                if let Some(reservation) = memory::reserve_below(level, self.bytes) {
                    return Some(Grant { reservation, _incoming: incoming });
                }
            }
            None
        };
        tokio::time::timeout_at(deadline.into(), waiting).await.ok().flatten()
    }

    /// Room to receive a large request in. Requests take turns, so that each that begins can end.
    pub async fn wait_to_receive(self, node: &'static Node, has_begun: bool) -> Option<Grant> {
        let Some(marks) = memory::limit().map(Watermarks::under) else {
            return Some(Grant::default());
        };
        let (governor, share) = (&node.governor, marks.step() / 2);
        if has_begun || self.bytes > share {
            // The largest must leave room for the other writers while they arrive.
            let level = if self.bytes > share { Pressure::Short } else { Pressure::Full };
            return self.wait(node, level, Instant::now() + super::PATIENCE).await;
        }
        tokio::time::timeout(super::PATIENCE, self.wait_in_line(governor, share)).await.ok()?
    }

    async fn wait_in_line(self, governor: &Governor, share: usize) -> Option<Grant> {
        let _turn = governor.receiving.lock().await;
        while !governor.is_stuck() {
            let may_begin = match memory::pressure() {
                Pressure::Low => true,
                Pressure::Tight => memory::reserved() < share,
                Pressure::Short | Pressure::Full => false,
            };
            if may_begin && let Some(reservation) = memory::reserve(self.bytes) {
                return Some(reservation.into());
            }
            tokio::time::sleep(POLL).await;
        }
        None
    }
}
