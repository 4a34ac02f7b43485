//! Which node is, or is to become, each shard's master.

use std::collections::BTreeMap;
use std::time::Duration;

use super::spread::{self, Placement};
use super::topology::{ReachableNode, Topology};
use crate::ShardIndex;

/// How long new nodes wait for the rest, so that masters can be chosen across zones.
const STARTUP_GRACE_PERIOD: Duration = Duration::from_secs(15);

/// A shard is missing here while its master is unreachable, or cannot be chosen yet.
pub type ShardMasters<'a> = BTreeMap<ShardIndex, ReachableNode<'a>>;

pub fn choose<'a>(topology: &Topology<'a>) -> ShardMasters<'a> {
    let mut placements = Vec::new();
    let mut vacant = Vec::new();
    for shard in topology.shards() {
        if let Some(master) = topology.slot_owner(shard) {
            placements.push(Placement { master, candidates: vec![] });
        } else if needs_empty_master(topology, shard) {
            let candidates = empty_masters(topology, shard);
            let has_replica = |node: &&ReachableNode| {
                topology.replicas_of(node.id()).any(|replica| replica.shard() == shard)
            };
            match candidates.iter().find(has_replica) {
                Some(&master) => placements.push(Placement { master, candidates: vec![] }),
                None => vacant.push((shard, candidates)),
            }
        }
    }

    let all_arrived = vacant.iter().all(|(shard, _)| {
        topology.spec_members(*shard).all(|member| topology.node_in(member).is_some())
    });
    for (shard, candidates) in vacant {
        let urgent = topology.observation.facts.reclaiming.contains_key(&shard);
        let waited = candidates.iter().any(|node| node.view.uptime >= STARTUP_GRACE_PERIOD);
        if let Some(&master) = candidates.first().filter(|_| all_arrived || urgent || waited) {
            placements.push(Placement { master, candidates });
        }
    }
    while let Some((index, master)) = spread::next_move(&placements) {
        placements[index].master = master;
    }
    placements.into_iter().map(|placement| (placement.master.shard(), placement.master)).collect()
}

/// For a shard with no reachable slot owner: whether it is new, or its data loss was accepted.
pub fn needs_empty_master(topology: &Topology, shard: ShardIndex) -> bool {
    let is_new = !topology.is_leaving(shard) && topology.owners_in(shard).next().is_none();
    is_new || topology.observation.facts.reclaiming.contains_key(&shard)
}

pub fn empty_masters<'a>(topology: &Topology<'a>, shard: ShardIndex) -> Vec<ReachableNode<'a>> {
    let is_empty_master =
        |node: &ReachableNode| node.master().is_none() && node.view.slots.is_empty();
    let mut masters: Vec<_> = topology.active_in(shard).filter(is_empty_master).collect();
    if masters.iter().any(|node| topology.is_in_spec(node.member.id)) {
        masters.retain(|node| topology.is_in_spec(node.member.id));
    }
    masters
}
