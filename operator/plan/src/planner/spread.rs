//! Keeps masters spread over zones, so that losing one zone leaves a majority that can elect.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::draft::Draft;
use super::topology::{ReachableNode, Topology};
use crate::Reason;

/// A node that has only just come back may fail again, and should not be made master yet.
const MIN_UPTIME: Duration = Duration::from_secs(10);

/// A shard's master, and the nodes that could take its place.
pub struct Placement<'a> {
    pub master: ReachableNode<'a>,
    pub candidates: Vec<ReachableNode<'a>>,
}

pub fn even_out(topology: &Topology, draft: &mut Draft) {
    let placements = |min_uptime: Duration| -> Vec<Placement> {
        let masters = (0..topology.desired.masters).filter_map(|shard| topology.slot_owner(shard));
        let fit = |node: &ReachableNode| {
            topology.is_in_spec(node.member.id)
                && !node.pod.host_cordoned
                && node.view.uptime >= min_uptime
        };
        let placement = |master| Placement {
            master,
            candidates: topology.synced_replicas(master).filter(fit).collect(),
        };
        masters.map(placement).collect()
    };
    let eligible = placements(MIN_UPTIME);
    if let Some((index, replica)) = next_move(&eligible).filter(|_| topology.is_stable()) {
        let purpose = "to spread the masters over zones";
        draft.hand_over(eligible[index].master, replica, Reason::SpreadingMasters, purpose);
    } else if let Some((_, replica)) = next_move(&placements(Duration::ZERO)) {
        let message = format!("{} is about to take over, to spread the masters", replica.name());
        draft.not_ready(Reason::SpreadingMasters, message);
    }
}

/// A change of master towards the most even spread, or `None` once that is reached.
///
/// A crowded zone may have no replica in a sparse one. So this finds the shortest chain of moves
/// between the two and returns its last, which never crowds a zone and shortens the chain.
pub fn next_move<'a>(placements: &[Placement<'a>]) -> Option<(usize, ReachableNode<'a>)> {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    for placement in placements {
        *counts.entry(placement.master.failure_domain()).or_default() += 1;
    }
    let chain_from = |crowded: &'a str, crowd: usize| {
        let mut reached = BTreeSet::from([crowded]);
        let mut queue = VecDeque::from([(crowded, 1)]);
        while let Some((zone, length)) = queue.pop_front() {
            let here =
                placements.iter().enumerate().filter(|(_, it)| it.master.failure_domain() == zone);
            for (index, placement) in here {
                for &node in &placement.candidates {
                    let next = node.failure_domain();
                    if counts.get(next).copied().unwrap_or(0) + 2 <= crowd {
                        return Some(((Reverse(crowd), length), index, node));
                    }
                    if reached.insert(next) {
                        queue.push_back((next, length + 1));
                    }
                }
            }
        }
        None
    };
    let chains = counts.iter().filter_map(|(zone, crowd)| chain_from(zone, *crowd));
    chains.min_by_key(|(rank, ..)| *rank).map(|(_, index, node)| (index, node))
}

/// Of several replicas that could take over, the one that leaves the masters best spread.
pub fn best_successor<'a>(
    topology: &Topology<'a>,
    replicas: impl Iterator<Item = ReachableNode<'a>>,
) -> Option<ReachableNode<'a>> {
    replicas.min_by_key(|replica| {
        let masters = topology.ownership.owners.keys().filter_map(|id| topology.node(*id));
        let neighbours = masters.filter(|master| {
            master.shard() != replica.shard() && master.failure_domain() == replica.failure_domain()
        });
        (!topology.is_in_spec(replica.member.id), replica.pod.host_cordoned, neighbours.count())
    })
}
