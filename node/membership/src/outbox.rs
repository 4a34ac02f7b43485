//! What waits to be written to one link. Control frames overtake publications.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use slotwise_memory as memory;
use slotwise_memory::{Charge, Pressure, Purpose};
use slotwise_runtime::sync::{Mutex, Notify};
use slotwise_runtime::time::{self, Instant};

/// A peer that leaves this much control traffic unread loses its link, and is dialled again.
const MAX_CONTROL_BYTES: usize = 32 << 20;
/// However small `memory-limit` is, there is room for this much: hundreds of heartbeats and votes.
const MIN_CONTROL_BYTES: usize = 1 << 20;
/// Above this, publishers wait for the link.
const CONGESTED_BYTES: usize = 1 << 20;
/// An empty queue keeps room for at most this many publications.
const KEPT_CAPACITY: usize = 1024;
/// A link that takes nothing for this long no longer holds publishers up.
pub const STALL_TIME: Duration = Duration::from_secs(1);

/// From this size on, the budget is asked before a message is held.
pub const LARGE_MESSAGE: usize = 256 * 1024;

pub struct Publication {
    pub sharded: bool,
    pub channel: Box<[u8]>,
    pub payload: Box<[u8]>,
    charge: Charge,
}

impl Publication {
    /// All links share one copy. `None` if there is no room for it under `memory-limit`.
    pub fn new(sharded: bool, channel: &[u8], payload: &[u8]) -> Option<Arc<Self>> {
        let len = channel.len() + payload.len();
        let _room = if len >= LARGE_MESSAGE { Some(memory::reserve(len)?) } else { None };
        let charge = Charge::new(Purpose::Copies, len + 2 * size_of::<Self>());
        Some(Arc::new(Self { sharded, channel: channel.into(), payload: payload.into(), charge }))
    }

    /// Counts the bookkeeping too, so that a flood of empty messages is bounded as well.
    fn size(&self) -> usize {
        self.charge.bytes()
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Admission {
    Queued,
    /// Queued, but the publisher should wait for [`Outbox::decongested`].
    Congested,
    /// Dropped, because the link is over its limit.
    Overflowed {
        first: bool,
    },
}

pub struct Outbox {
    queue: Mutex<Backlog>,
    filled: Notify,
    drained: Notify,
}

struct Backlog {
    control: Vec<u8>,
    control_charge: Charge,
    publications: VecDeque<Arc<Publication>>,
    publication_bytes: usize,
    last_progress: Instant,
    overflowing: bool,
    /// The peer is a Slotwise node, and so reads publications without the 2 KiB header.
    light: bool,
}

impl Backlog {
    fn is_congested(&self, limit: usize) -> bool {
        self.publication_bytes > CONGESTED_BYTES.min(memory::queue_size(limit) / 2)
            && !self.is_stalled()
    }

    fn is_stalled(&self) -> bool {
        !self.publications.is_empty() && self.last_progress.elapsed() >= STALL_TIME
    }

    /// Only a link that is moving may pass its share of `memory-limit`, and only while memory is
    /// plentiful. When it is not, a stalled link takes nothing, since many links may be stalled.
    fn is_full(&self, limit: usize) -> bool {
        let (is_stalled, is_tight) = (self.is_stalled(), memory::pressure() >= Pressure::Tight);
        let limit = if is_stalled && is_tight {
            0
        } else if is_stalled || is_tight {
            memory::queue_size(limit)
        } else {
            limit
        };
        self.publication_bytes >= limit
    }
}

impl Outbox {
    pub fn new() -> Self {
        let queue = Backlog {
            control: Vec::new(),
            control_charge: Charge::new(Purpose::Copies, 0),
            publications: VecDeque::new(),
            publication_bytes: 0,
            last_progress: Instant::now(),
            overflowing: false,
            light: false,
        };
        Self { queue: Mutex::new(queue), filled: Notify::new(), drained: Notify::new() }
    }

    /// False if the link is full and must be closed.
    #[must_use]
    pub fn push_control(&self, frame: &[u8]) -> bool {
        let mut queue = self.queue.lock();
        let limit = memory::queue_size(MAX_CONTROL_BYTES).max(MIN_CONTROL_BYTES);
        let fits = queue.control.is_empty() || queue.control.len() + frame.len() <= limit;
        if fits {
            queue.control.extend_from_slice(frame);
            let capacity = queue.control.capacity();
            queue.control_charge.set(capacity);
            self.filled.notify_one();
        }
        fits
    }

    /// The last publication to be admitted may pass `limit`, so that any size can be sent.
    pub fn push_publication(&self, publication: &Arc<Publication>, limit: usize) -> Admission {
        let mut queue = self.queue.lock();
        if queue.is_full(limit) {
            return Admission::Overflowed {
                first: !std::mem::replace(&mut queue.overflowing, true),
            };
        }
        if queue.publications.is_empty() {
            (queue.last_progress, queue.overflowing) = (Instant::now(), false);
            self.filled.notify_one();
        }
        queue.publication_bytes += publication.size();
        queue.publications.push_back(Arc::clone(publication));
        if queue.is_congested(limit) { Admission::Congested } else { Admission::Queued }
    }

    /// Resolves once the link has caught up, or has stalled.
    pub async fn decongested(&self, limit: usize) {
        loop {
            let drained = self.drained.notified();
            if !self.queue.lock().is_congested(limit) {
                return;
            }
            let _ = time::timeout(STALL_TIME, drained).await;
        }
    }

    /// Waits for something to send: every control frame, and publications worth about `budget`
    /// bytes if each is sent with `head_len` more.
    pub async fn take(&self, budget: usize, head_len: usize) -> (Vec<u8>, Vec<Arc<Publication>>) {
        loop {
            {
                let mut queue = self.queue.lock();
                let (mut publications, mut taken) = (Vec::new(), 0);
                while taken < budget
                    && let Some(publication) = queue.publications.pop_front()
                {
                    queue.publication_bytes -= publication.size();
                    taken += publication.size() + if queue.light { 0 } else { head_len };
                    publications.push(publication);
                }
                if queue.publications.is_empty() {
                    debug_assert_eq!(queue.publication_bytes, 0);
                    queue.publications.shrink_to(KEPT_CAPACITY);
                }
                if !publications.is_empty() {
                    self.drained.notify_waiters();
                }
                if !queue.control.is_empty() || !publications.is_empty() {
                    queue.control_charge.set(0);
                    return (std::mem::take(&mut queue.control), publications);
                }
            }
            self.filled.notified().await;
        }
    }

    pub fn note_progress(&self) {
        self.queue.lock().last_progress = Instant::now();
    }

    pub fn is_light(&self) -> bool {
        self.queue.lock().light
    }

    pub fn set_light(&self, light: bool) {
        self.queue.lock().light = light;
    }

    pub fn queued_bytes(&self) -> usize {
        let queue = self.queue.lock();
        queue.control.len() + queue.publication_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn publication(len: usize) -> Arc<Publication> {
        Publication::new(false, b"", &vec![0; len]).unwrap()
    }

    #[tokio::test]
    async fn a_heartbeat_overtakes_a_backlog_of_publications() {
        let outbox = Outbox::new();
        for _ in 0..100 {
            outbox.push_publication(&publication(1000), usize::MAX);
        }
        assert!(outbox.push_control(b"ping"));
        let (control, publications) = outbox.take(2000, 0).await;
        assert_eq!((control.as_slice(), publications.len()), (b"ping".as_slice(), 2));
    }

    #[test]
    fn a_flood_of_empty_publications_is_bounded_and_leaves_room_for_heartbeats() {
        let outbox = Outbox::new();
        let admissions: Vec<_> =
            (0..1000).map(|_| outbox.push_publication(&publication(0), 10_000)).collect();
        assert!(outbox.queued_bytes() < 10_100);
        let reports = admissions.iter().filter(|it| **it == Admission::Overflowed { first: true });
        assert_eq!(reports.count(), 1);
        assert!(outbox.push_control(b"ping"));
    }

    #[test]
    fn one_publication_may_be_larger_than_the_limit() {
        let admission = Outbox::new().push_publication(&publication(5000), 100);
        assert!(!matches!(admission, Admission::Overflowed { .. }));
    }
}
