//! `PUBLISH` and `SPUBLISH` on their way to other nodes. Workers queue them on the links directly,
//! so a flood never stands in the state machine's queue.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_cluster::Header;
use slotwise_cluster::wire::PublishHead;
use slotwise_config::Config;
use slotwise_types::NodeId;

use crate::outbox::{Admission, Outbox, Publication};
use crate::traffic::Traffic;

/// For a link, when `cluster-link-sendbuf-limit` is 0.
const DEFAULT_BACKLOG_LIMIT: usize = 64 << 20;

/// The peers that published messages go to. The bus replaces it whole.
pub struct Recipients {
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
            link.decongested(self.limit).await;
        }
    }
}

impl Recipients {
    pub fn publish(
        &self,
        config: &Config,
        traffic: &Traffic,
        sharded: bool,
        channel: &[u8],
        payload: &[u8],
    ) -> Option<Congestion> {
        let peers = if sharded { &self.shard } else { &self.everyone };
        if peers.is_empty() {
            return None;
        }
        if channel.len() + payload.len() > PublishHead::MAX_CONTENT_LEN {
            tracing::warn!("A published message is too long for the bus, and stays on this node");
            traffic.dropped_publications.fetch_add(peers.len() as u64, Relaxed);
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
            traffic.dropped_publications.fetch_add(peers.len() as u64, Relaxed);
            return None;
        };
        let mut links = Vec::new();
        for (peer, outbox) in peers {
            match outbox.push_publication(&publication, limit) {
                Admission::Queued => {}
                Admission::Congested => links.push(Arc::clone(outbox)),
                Admission::Overflowed { first } => note_overflow(traffic, *peer, first),
            }
        }
        (!links.is_empty()).then_some(Congestion { links, limit })
    }
}

fn note_overflow(traffic: &Traffic, peer: NodeId, first: bool) {
    traffic.dropped_publications.fetch_add(1, Relaxed);
    if first {
        traffic.overflows.fetch_add(1, Relaxed);
        tracing::warn!(
            "Dropping published messages for node {peer}: its link is over cluster-link-sendbuf-limit, or its share of memory-limit"
        );
    }
}
