//! Takes a new cluster from empty nodes to `ClusterPhase::Formed`.

use super::draft::Draft;
use super::masters::ShardMasters;
use super::reshard;
use super::topology::{NodeState, Topology};
use crate::{ClusterPhase, NodeAction, PlatformStep, Reason, RestoreState};

pub fn advance(topology: &Topology, shard_masters: &ShardMasters, draft: &mut Draft) {
    match draft.facts.phase {
        ClusterPhase::Forming => form(topology, shard_masters, draft),
        ClusterPhase::Restoring => restore(topology, draft),
        ClusterPhase::Formed => {}
    }
}

fn form(topology: &Topology, shard_masters: &ShardMasters, draft: &mut Draft) {
    // Keys mean that the facts were lost, not that the cluster is new.
    if topology.nodes.values().any(|node| node.view.keys > 0) {
        draft.facts.phase = ClusterPhase::Formed;
        let skipped = if topology.desired.restore { "; spec.bootstrap is not applied" } else { "" };
        draft.warning("Adopted", format!("The nodes already hold data{skipped}"));
        draft.not_ready(Reason::Forming, "Adopting nodes that already hold data");
        return;
    }
    // A node that was given slots and then became unreachable may not have gossiped them yet.
    let facts = &topology.observation.facts;
    let may_hold_slots = |&id: &_| topology.state_of(id) == NodeState::Unreachable;
    let has_every_master =
        (0..topology.desired.masters).all(|shard| shard_masters.contains_key(&shard));
    if facts.nodes.keys().any(may_hold_slots) || !has_every_master {
        return;
    }
    if topology.is_stable() {
        draft.facts.phase =
            if topology.desired.restore { ClusterPhase::Restoring } else { ClusterPhase::Formed };
        draft.event("Formed", "Every slot has a master".to_owned());
    }
    draft.not_ready(Reason::Forming, "Assigning slots and introducing the nodes");
    if !facts.reclaiming.is_empty() {
        return;
    }
    for (shard, slots) in reshard::distribute(topology, &topology.ownership.unowned) {
        let Some(&master) = shard_masters.get(&shard) else { continue };
        // With distinct epochs from the start, the masters have no collisions to resolve.
        if master.view.epoch == 0 && master.view.peers.is_empty() {
            draft.add_step(master, NodeAction::SetEpoch(u64::from(shard) + 1));
        }
        draft.add_step(master, NodeAction::AddSlots(slots));
    }
}

fn restore(topology: &Topology, draft: &mut Draft) {
    let state = &topology.observation.restore;
    if *state == RestoreState::Succeeded {
        draft.facts.phase = ClusterPhase::Formed;
        draft.event("Restored", "The data of spec.bootstrap is loaded".to_owned());
    } else if !topology.desired.restore {
        draft.facts.phase = ClusterPhase::Formed;
        draft.warning(
            "RestoreAbandoned",
            "spec.bootstrap was removed before it finished".to_owned(),
        );
    } else if let RestoreState::Failed(why) = state {
        draft.not_ready(Reason::RestoreFailed, format!("spec.bootstrap: {why}"));
    } else if *state == RestoreState::NotStarted
        && topology.is_stable()
        && topology.nodes.values().all(|node| node.view.cluster_ok)
    {
        draft.platform.push(PlatformStep::StartRestore);
    }
    draft.not_ready(Reason::Restoring, "Loading the data of spec.bootstrap");
}
