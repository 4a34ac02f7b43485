//! `PUBLISH` and `SPUBLISH` on their way to other nodes. Workers queue them on the links directly,
//! so a flood never stands in the state machine's queue.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use slotwise_cluster::Header;
use slotwise_cluster::wire::PublishHead;
use slotwise_config::Config;
use slotwise_types::NodeId;

use super::Handle;
use super::bus::{Admission, Outbox, Publication};

/// For a link, when `cluster-link-sendbuf-limit` is 0.
const DEFAULT_BACKLOG_LIMIT: usize = 64 << 20;

pub type Audience = ArcSwap<Listeners>;

pub struct Listeners {
    /// What a publication to a Redis node carries, from the last state that is on disk.
    pub header: Header,
    pub everyone: Vec<(NodeId, Arc<Outbox>)>,
    pub shard: Vec<(NodeId, Arc<Outbox>)>,
}

/// Links that have fallen behind a publisher.
#[must_use]
pub struct Congestion {
    links: Vec<Arc<Outbox>>,
    limit: usize,
}

impl Congestion {
    pub async fn eased(self) {
        for link in self.links {
            link.relieved(self.limit).await;
        }
    }
}

impl Handle {
    /// A publisher that waits out the congestion loses nothing to a peer that keeps reading.
    pub fn publish(
        &self,
        config: &Config,
        sharded: bool,
        channel: &[u8],
        payload: &[u8],
    ) -> Option<Congestion> {
        let audience = self.audience.load();
        let peers = if sharded { &audience.shard } else { &audience.everyone };
        if peers.is_empty() {
            return None;
        }
        if channel.len() + payload.len() > PublishHead::MAX_CONTENT_LEN {
            tracing::warn!("A published message is too long for the bus, and stays on this node");
            self.traffic.dropped_publications.fetch_add(peers.len() as u64, Relaxed);
            return None;
        }
        let limit = match config.cluster_link_sendbuf_limit {
            0 => DEFAULT_BACKLOG_LIMIT,
            limit => limit,
        };
        let Some(publication) = Publication::new(sharded, channel, payload) else {
            tracing::warn!(
                "A published message stays on this node: memory-limit has no room for it"
            );
            self.traffic.dropped_publications.fetch_add(peers.len() as u64, Relaxed);
            return None;
        };
        let mut links = Vec::new();
        for (peer, outbox) in peers {
            match outbox.push_publication(&publication, limit) {
                Admission::Queued => {}
                Admission::Congested => links.push(Arc::clone(outbox)),
                Admission::Overflowed { first } => self.note_overflow(*peer, first),
            }
        }
        (!links.is_empty()).then_some(Congestion { links, limit })
    }

    fn note_overflow(&self, peer: NodeId, first: bool) {
        self.traffic.dropped_publications.fetch_add(1, Relaxed);
        if first {
            self.traffic.overflows.fetch_add(1, Relaxed);
            tracing::warn!(
                "Dropping published messages for node {peer}: its link is over cluster-link-sendbuf-limit, or its share of memory-limit"
            );
        }
    }
}
