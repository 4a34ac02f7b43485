//! A new cluster's way from empty nodes to `Phase::Formed`.

use super::draft::Draft;
use super::leads::Leads;
use super::reshard;
use super::topology::{Fate, Topology};
use crate::{NodeAction, Phase, PlatformStep, Reason, RestoreState};

pub fn advance(topology: &Topology, leads: &Leads, draft: &mut Draft) {
    match draft.facts.phase {
        Phase::Forming => form(topology, leads, draft),
        Phase::Restoring => restore(topology, draft),
        Phase::Formed => {}
    }
}

fn form(topology: &Topology, leads: &Leads, draft: &mut Draft) {
    // Keys mean that the facts were lost, not that the cluster is new.
    if topology.nodes.values().any(|node| node.view.keys > 0) {
        draft.facts.phase = Phase::Formed;
        let skipped = if topology.desired.restore { "; spec.bootstrap is not applied" } else { "" };
        draft.warn("Adopted", format!("The nodes already hold data{skipped}"));
        draft.not_ready(Reason::Forming, "Adopting nodes that already hold data");
        return;
    }
    // A node that was given slots and then fell silent may not have told anyone about them.
    let facts = &topology.observation.facts;
    let may_hold_slots = |&id: &_| topology.fate(id) == Fate::Silent;
    let has_every_lead = (0..topology.desired.masters).all(|shard| leads.contains_key(&shard));
    if facts.nodes.keys().any(may_hold_slots) || !has_every_lead {
        return;
    }
    if topology.is_at_rest() {
        draft.facts.phase = if topology.desired.restore { Phase::Restoring } else { Phase::Formed };
        draft.note("Formed", "Every slot has a master".to_owned());
    }
    draft.not_ready(Reason::Forming, "Assigning slots and introducing the nodes");
    if !facts.reclaiming.is_empty() {
        return;
    }
    for (shard, slots) in reshard::share_out(topology, &topology.ownership.unowned) {
        let Some(&lead) = leads.get(&shard) else { continue };
        // Distinct epochs from the start spare the masters a round of collisions.
        if lead.view.epoch == 0 && lead.view.peers.is_empty() {
            draft.tell(lead, NodeAction::SetEpoch(u64::from(shard) + 1));
        }
        draft.tell(lead, NodeAction::AddSlots(slots));
    }
}

fn restore(topology: &Topology, draft: &mut Draft) {
    let state = &topology.observation.restore;
    if *state == RestoreState::Succeeded {
        draft.facts.phase = Phase::Formed;
        draft.note("Restored", "The data of spec.bootstrap is loaded".to_owned());
    } else if !topology.desired.restore {
        draft.facts.phase = Phase::Formed;
        draft.warn("RestoreAbandoned", "spec.bootstrap was removed before it finished".to_owned());
    } else if let RestoreState::Failed(why) = state {
        draft.not_ready(Reason::RestoreFailed, format!("spec.bootstrap: {why}"));
    } else if *state == RestoreState::NotStarted
        && topology.is_at_rest()
        && topology.nodes.values().all(|node| node.view.cluster_ok)
    {
        draft.platform.push(PlatformStep::StartRestore);
    }
    draft.not_ready(Reason::Restoring, "Loading the data of spec.bootstrap");
}
