//! Remembers where each node ID lives, for the day that it stops answering.

use super::draft::Draft;
use super::topology::{Fate, Topology};
use crate::Sighting;

pub fn update(topology: &Topology, draft: &mut Draft) {
    for node in topology.nodes.values() {
        let sighting = Sighting {
            member: node.member.id,
            instance: node.process.instance.clone(),
            host: node.process.host.clone(),
            ip: node.address.ip,
        };
        draft.facts.nodes.insert(node.id(), sighting);
    }
    // While slots are unserved, a destroyed node's record is the evidence of what happened to them.
    if topology.all_served() {
        draft.facts.nodes.retain(|&id, _| {
            topology.fate(id) != Fate::Destroyed || topology.gossip_about(id).next().is_some()
        });
    }
}
