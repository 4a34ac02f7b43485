//! Gets slots served again where the nodes cannot do it by themselves.

mod evidence;
mod loss;
mod promotion;

use slotwise_types::SlotSet;

use super::draft::Draft;
use super::masters::ShardMasters;
use super::topology::{NodeState, Topology};
use crate::{ClusterPhase, NodeAction, Reason};

pub fn restore_service(topology: &Topology, shard_masters: &ShardMasters, draft: &mut Draft) {
    let given_up: SlotSet = topology.observation.facts.reclaiming.values().collect();
    for (&id, owned) in &topology.ownership.owners {
        let slots = &owned.slots;
        match topology.state_of(id) {
            NodeState::Reachable => {
                if let Some(master) = topology.node(id).filter(|node| node.view.held) {
                    loss::release_held_master(topology, master, draft);
                }
            }
            NodeState::Foreign => draft.not_ready(
                Reason::ForeignNode,
                format!("Slots {slots} belong to node {id}, which is in no pod; move them back"),
            ),
            NodeState::Destroyed if slots.difference(&given_up).is_empty() => {}
            NodeState::Unreachable | NodeState::Destroyed => {
                promotion::replace_master(topology, id, draft)
            }
        }
    }
    promotion::replace_lost_target(topology, draft);
    let unowned = topology.ownership.unowned.difference(&given_up);
    if draft.facts.phase != ClusterPhase::Forming && !unowned.is_empty() {
        loss::handle_unowned_slots(topology, &unowned, draft);
    }
    loss::reclaim(topology, shard_masters, draft);
    reassign_deleted_slots(topology, draft);
}

/// After `CLUSTER DELSLOTS` a master still has the keys, and the others still credit it.
fn reassign_deleted_slots(topology: &Topology, draft: &mut Draft) {
    let disputed = &topology.ownership.disputed;
    if disputed.is_empty() {
        return;
    }
    draft.not_ready(Reason::Joining, format!("The nodes disagree about slots {disputed}"));
    for master in topology.active().filter(|node| node.master().is_none()) {
        let credited: SlotSet = topology.gossip_about(master.id()).map(|it| &it.slots).collect();
        let assigned: SlotSet = master.view.peers.values().map(|peer| &peer.slots).collect();
        let deleted = credited.intersection(disputed).difference(&assigned);
        if !deleted.is_empty() && !master.view.peers.is_empty() {
            draft.add_step(master, NodeAction::AddSlots(deleted));
        }
    }
}
