//! Who votes and who shares this node's shard, recounted only after a change.

use std::collections::BTreeSet;

use super::Cluster;
use super::nodes::Node;
use crate::{Durability, Epoch, NodeId, ShardId};

#[derive(Default)]
pub(super) struct Census {
    pub stale: bool,
    /// A vote belongs to a shard, so a deposed master and its successor never count as two.
    pub voters: BTreeSet<ShardId>,
    /// The other nodes of this shard.
    pub mates: Vec<NodeId>,
    pub suspects: Vec<NodeId>,
    pub redis_peer: Option<NodeId>,
    pub has_redis_voter: bool,
}

impl Census {
    pub fn votes(&self, node: &Node) -> bool {
        node.is_master() && self.voters.contains(&node.shard)
    }

    pub fn quorum(&self) -> usize {
        self.voters.len() / 2 + 1
    }
}

impl Cluster {
    pub(super) fn refresh_census(&mut self) {
        if !self.census.stale {
            return;
        }
        let mut census = Census::default();
        for node in self.nodes.all().iter().filter(|node| self.keeps_a_vote(node)) {
            census.voters.insert(node.shard);
        }
        for peer in self.nodes.peers() {
            if peer.shard == self.me().shard {
                census.mates.push(peer.id);
            }
            if peer.is_suspected() {
                census.suspects.push(peer.id);
            }
            if peer.is_redis() {
                census.redis_peer = Some(peer.id);
                census.has_redis_voter |= !peer.slots.is_empty();
            }
        }
        if let Some(peer) = census.redis_peer.filter(|_| self.census.redis_peer.is_none())
            && self.config.durability == Durability::Replicated
        {
            self.warn(format!(
                "durability replicated promises nothing while node {peer} is in the cluster: Redis \
                 and Valkey neither confirm writes nor record who has them"
            ));
        }
        self.census = census;
    }

    /// Its shard owns slots, or is in the middle of taking its first or giving away its last.
    pub(super) fn keeps_a_vote(&self, node: &Node) -> bool {
        let Some(record) = self.native.ledger.record(node.shard) else {
            return !node.slots.is_empty();
        };
        // Slots stay routed to their former owner until someone else is heard to claim them.
        let has_ceded_all = || {
            record.stamp.ballot >= node.config_epoch
                && node.claimed().is_empty()
                && node.slots.is_subset(&record.ceded)
        };
        record.voting || (!node.slots.is_empty() && !has_ceded_all())
    }

    pub(super) fn is_voter(&self) -> bool {
        self.me().is_master() && self.keeps_a_vote(self.me())
    }

    pub(super) fn mates(&self) -> impl Iterator<Item = &Node> {
        self.census.mates.iter().filter_map(|&id| self.nodes.get(id))
    }

    pub(super) fn voting_peers(&self) -> impl Iterator<Item = &Node> {
        self.nodes.peers().filter(|peer| self.census.votes(peer))
    }

    /// Whether the voters that pass `test`, with this node if it is one, are a majority.
    pub(super) fn majority_with_me(&self, test: impl Fn(&Node) -> bool) -> bool {
        let peers = self.voting_peers().filter(|peer| test(peer));
        let me = self.is_voter().then(|| self.me());
        let shards: BTreeSet<_> = peers.chain(me).map(|node| node.shard).collect();
        shards.len() >= self.census.quorum()
    }

    pub(super) fn my_master(&self) -> Option<&Node> {
        self.nodes.get(self.me().master?)
    }

    /// The master whose slots and epoch this node speaks for: its own, or itself.
    pub(super) fn shard_master(&self) -> &Node {
        self.my_master().unwrap_or(self.me())
    }

    pub(super) fn highest_config_epoch(&self) -> Epoch {
        self.nodes.all().iter().map(|node| node.config_epoch).max().unwrap_or_default()
    }

    pub(super) fn knows_shard(&self, shard: ShardId) -> bool {
        self.nodes.all().iter().any(|node| node.shard == shard)
    }
}
