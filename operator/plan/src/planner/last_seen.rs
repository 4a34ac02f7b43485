//! Records each node ID's pod, which is needed once the node is unreachable.

use super::draft::Draft;
use super::topology::{NodeState, Topology};
use crate::LastSeen;

pub fn update(topology: &Topology, draft: &mut Draft) {
    for node in topology.nodes.values() {
        let last_seen = LastSeen {
            member: node.member.id,
            pod_uid: node.pod.uid.clone(),
            host: node.pod.host.clone(),
            ip: node.address.ip,
        };
        draft.facts.nodes.insert(node.id(), last_seen);
    }
    // While slots are unserved, a destroyed node's record is the evidence of what happened to them.
    if topology.all_served() {
        draft.facts.nodes.retain(|&id, _| {
            topology.state_of(id) != NodeState::Destroyed
                || topology.gossip_about(id).next().is_some()
        });
    }
}
