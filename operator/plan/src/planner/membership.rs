//! Makes the nodes know each other, and nobody else.

use std::collections::BTreeSet;

use slotwise_types::NodeId;

use super::draft::Draft;
use super::topology::{Fate, Live, Topology};
use crate::{MemberId, NodeAction, Reason};

/// Gossip would spread the rest, only more slowly.
const MEETINGS_PER_NODE: usize = 16;

pub fn introduce(topology: &Topology, draft: &mut Draft) {
    for node in topology.active() {
        let strangers = topology.active().filter(|&other| should_meet(node, other));
        for other in strangers.take(MEETINGS_PER_NODE) {
            draft.tell(node, NodeAction::Meet(other.reference()));
        }
    }
    if let Some((node, other)) = topology.disagreement() {
        let message = format!("Waiting for {} to hear from {}", node.name(), other.name());
        draft.not_ready(Reason::Joining, message);
    }
}

fn should_meet(node: Live, other: Live) -> bool {
    match node.view.peers.get(&other.id()) {
        Some(peer) => {
            !peer.heard && (peer.ip, peer.port) != (Some(other.address.ip), other.address.port)
        }
        // One meeting introduces both, so of two strangers only the later goes to the earlier.
        None => node.member.id > other.member.id || other.view.peers.contains_key(&node.id()),
    }
}

pub fn forget_departed(topology: &Topology, draft: &mut Draft) {
    let known: BTreeSet<NodeId> =
        topology.active().flat_map(|node| node.view.peers.keys().copied()).collect();
    for id in known {
        let in_retired_shard = topology.shard_of(id).is_some_and(|shard| {
            let first = MemberId { shard, ordinal: 0 };
            topology.is_retired(first) && draft.facts.retired.contains(&first)
        });
        if !in_retired_shard && topology.fate(id) != Fate::Destroyed {
            continue;
        }
        draft.not_ready(Reason::RemovingNodes, format!("Forgetting node {id:.8}"));
        // Forgetting a replica releases a restarted master, which is for recovery to decide.
        let served =
            topology.shard_of(id).map_or(topology.all_served(), |it| topology.is_served(it));
        let is_needed = !served
            || topology.ownership.owns_slots(id)
            || topology.active().any(|node| node.master() == Some(id))
            || (topology.is_heard(id) && !in_retired_shard);
        if !is_needed {
            for node in topology.active().filter(|node| node.view.peers.contains_key(&id)) {
                draft.tell(node, NodeAction::Forget(id));
            }
        }
    }
}
