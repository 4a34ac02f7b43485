//! Facts derived from the node table, such as who votes. They are recomputed only after a change.

use std::collections::BTreeSet;

use super::Cluster;
use super::nodes::ClusterNode;
use crate::{BusVersion, Durability, Epoch, NodeId, ShardId};

#[derive(Default)]
pub(super) struct Topology {
    pub stale: bool,
    /// A vote belongs to a shard, so a deposed master and its successor never count as two.
    pub voters: BTreeSet<ShardId>,
    /// The other nodes of this shard.
    pub shard_peers: Vec<NodeId>,
    pub suspects: Vec<NodeId>,
    pub redis_peer: Option<NodeId>,
    pub has_redis_voter: bool,
}

impl Topology {
    pub fn votes(&self, node: &ClusterNode) -> bool {
        node.is_master() && self.voters.contains(&node.shard)
    }

    pub fn quorum(&self) -> usize {
        self.voters.len() / 2 + 1
    }
}

impl Cluster {
    pub(super) fn refresh_topology(&mut self) {
        if !self.topology.stale {
            return;
        }
        let mut topology = Topology::default();
        for node in self.nodes.all().iter().filter(|node| self.is_in_voting_shard(node)) {
            topology.voters.insert(node.shard);
        }
        for peer in self.nodes.peers() {
            if peer.shard == self.me().shard {
                topology.shard_peers.push(peer.id);
            }
            if peer.is_suspected() {
                topology.suspects.push(peer.id);
            }
            if peer.is_redis() {
                topology.redis_peer = Some(peer.id);
                topology.has_redis_voter |= !peer.slots.is_empty();
            }
        }
        if let Some(peer) = topology.redis_peer.filter(|_| self.topology.redis_peer.is_none())
            && self.config.durability == Durability::Replicated
        {
            self.log_warning(format!(
                "durability replicated promises nothing while node {peer} is in the cluster: Redis \
                 and Valkey neither confirm writes nor record who has them"
            ));
        }
        self.topology = topology;
    }

    /// A shard votes while it owns slots, or is taking its first or giving away its last.
    pub(super) fn is_in_voting_shard(&self, node: &ClusterNode) -> bool {
        let Some(record) = self.slotwise.ledger.record(node.shard) else {
            return !node.slots.is_empty();
        };
        if record.voting {
            return true;
        }
        if node.slots.is_empty() {
            return false;
        }
        // Ceded slots stay routed to their former owner until the new one claims them, but give it
        // no vote.
        let has_ceded_all = record.stamp.ballot >= node.config_epoch
            && node.claimed().is_empty()
            && node.slots.is_subset(&record.ceded);
        !has_ceded_all
    }

    pub(super) fn is_voter(&self) -> bool {
        self.me().is_master() && self.is_in_voting_shard(self.me())
    }

    pub(super) fn shard_peers(&self) -> impl Iterator<Item = &ClusterNode> {
        self.topology.shard_peers.iter().filter_map(|&id| self.nodes.get(id))
    }

    pub(super) fn voting_peers(&self) -> impl Iterator<Item = &ClusterNode> {
        self.nodes.peers().filter(|peer| self.topology.votes(peer))
    }

    /// Whether the voters that pass `test`, with this node if it is one, are a majority.
    pub(super) fn majority_with_me(&self, test: impl Fn(&ClusterNode) -> bool) -> bool {
        let peers = self.voting_peers().filter(|peer| test(peer));
        let me = self.is_voter().then(|| self.me());
        let shards: BTreeSet<_> = peers.chain(me).map(|node| node.shard).collect();
        shards.len() >= self.topology.quorum()
    }

    pub(super) fn my_master(&self) -> Option<&ClusterNode> {
        self.nodes.get(self.me().master?)
    }

    /// This node's master, or this node if it is a master.
    pub(super) fn shard_master(&self) -> &ClusterNode {
        self.my_master().unwrap_or(self.me())
    }

    pub(super) fn highest_config_epoch(&self) -> Epoch {
        self.nodes.all().iter().map(|node| node.config_epoch).max().unwrap_or_default()
    }

    /// A peer that has not been heard since this process started may be Redis, so it counts as that.
    pub(super) fn lowest_bus_version(&self) -> BusVersion {
        let peers =
            self.nodes.peers().map(|peer| peer.reported.bus_version.unwrap_or(BusVersion::REDIS));
        peers.fold(self.bus_version, BusVersion::min)
    }

    pub(super) fn knows_shard(&self, shard: ShardId) -> bool {
        self.nodes.all().iter().any(|node| node.shard == shard)
    }
}
