//! The message counters of `CLUSTER INFO`.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_cluster::wire::FrameType;

const KINDS: [(FrameType, &str); 12] = [
    (FrameType::PING, "ping"),
    (FrameType::PONG, "pong"),
    (FrameType::MEET, "meet"),
    (FrameType::FAIL, "fail"),
    (FrameType::PUBLISH, "publish"),
    (FrameType::AUTH_REQUEST, "auth-req"),
    (FrameType::AUTH_ACK, "auth-ack"),
    (FrameType::UPDATE, "update"),
    (FrameType::MANUAL_FAILOVER_START, "mfstart"),
    (FrameType::MODULE, "module"),
    (FrameType::PUBLISH_SHARD, "publishshard"),
    (FrameType::SLOTWISE, "slotwise"),
];

#[derive(Default)]
pub struct Traffic {
    pub sent: MessageCounts,
    pub received: MessageCounts,
    /// Times that a link went over its limit.
    pub overflows: AtomicU64,
    pub dropped_publications: AtomicU64,
    /// Never reset, like the state machine's count that it is added to.
    pub malformed_frames: AtomicU64,
}

impl Traffic {
    pub fn reset(&self) {
        let others = [&self.overflows, &self.dropped_publications];
        for count in self.sent.0.iter().chain(&self.received.0).chain(others) {
            count.store(0, Relaxed);
        }
    }
}

#[derive(Default)]
pub struct MessageCounts([AtomicU64; KINDS.len()]);

impl MessageCounts {
    pub fn count(&self, kind: FrameType) {
        if let Some(index) = KINDS.iter().position(|(known, _)| *known == kind) {
            self.0[index].fetch_add(1, Relaxed);
        }
    }

    pub fn by_name(&self) -> impl Iterator<Item = (&'static str, u64)> {
        KINDS.iter().zip(&self.0).map(|((_, name), count)| (*name, count.load(Relaxed)))
    }

    pub fn total(&self) -> u64 {
        self.by_name().map(|(_, count)| count).sum()
    }
}
