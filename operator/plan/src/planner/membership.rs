//! `CLUSTER MEET` for the cluster's nodes, and `CLUSTER FORGET` for those that are gone.

use std::collections::BTreeSet;

use slotwise_types::NodeId;

use super::draft::Draft;
use super::topology::{NodeState, ReachableNode, Topology};
use crate::{MemberId, NodeAction, Reason};

/// In one plan. Gossip introduces the rest.
const MAX_MEETS_PER_NODE: usize = 16;

pub fn meet_all(topology: &Topology, draft: &mut Draft) {
    for node in topology.active() {
        let unmet = topology.active().filter(|&other| should_meet(node, other));
        for other in unmet.take(MAX_MEETS_PER_NODE) {
            draft.add_step(node, NodeAction::Meet(other.reference()));
        }
    }
    if let Some((node, other)) = topology.disagreement() {
        let message = format!("Waiting for {} to hear from {}", node.name(), other.name());
        draft.not_ready(Reason::Joining, message);
    }
}

fn should_meet(node: ReachableNode, other: ReachableNode) -> bool {
    match node.view.peers.get(&other.id()) {
        Some(peer) => {
            !peer.healthy && (peer.ip, peer.port) != (Some(other.address.ip), other.address.port)
        }
        // One MEET introduces both, so if neither knows the other, only the higher member sends it.
        None => node.member.id > other.member.id || other.view.peers.contains_key(&node.id()),
    }
}

pub fn forget_removed(topology: &Topology, draft: &mut Draft) {
    let known: BTreeSet<NodeId> =
        topology.active().flat_map(|node| node.view.peers.keys().copied()).collect();
    for id in known {
        let in_retired_shard = topology.shard_of(id).is_some_and(|shard| {
            let first = MemberId { shard, ordinal: 0 };
            topology.is_retired(first) && draft.facts.retired.contains(&first)
        });
        if !in_retired_shard && topology.state_of(id) != NodeState::Destroyed {
            continue;
        }
        draft.not_ready(Reason::RemovingNodes, format!("Forgetting node {id:.8}"));
        // A restarted master stops waiting for a replica that it forgets. So while the shard is not
        // served, only `recovery` may forget its nodes.
        let served =
            topology.shard_of(id).map_or(topology.all_served(), |it| topology.is_served(it));
        if !served {
            continue;
        }
        let is_in_use = topology.ownership.owns_slots(id)
            || topology.active().any(|node| node.master() == Some(id));
        let is_still_running = topology.is_seen_healthy(id) && !in_retired_shard;
        if is_in_use || is_still_running {
            continue;
        }
        for node in topology.active().filter(|node| node.view.peers.contains_key(&id)) {
            draft.add_step(node, NodeAction::Forget(id));
        }
    }
}
