//! Promotes a replica when the nodes have no majority to elect one.

use std::cmp::Reverse;

use slotwise_types::NodeId;

use super::{evidence, loss};
use crate::planner::draft::Draft;
use crate::planner::status::describe_absence;
use crate::planner::topology::{Fate, Live, Topology};
use crate::{FailoverMode, NodeAction, Reason};

/// For an owner of slots that does not answer.
pub fn replace_master(topology: &Topology, master: NodeId, draft: &mut Draft) {
    let slots = topology.ownership.slots_of(master);
    let name = topology.node_name(master);
    let absence = match topology.member_of(master) {
        Some(member) if topology.node_in(member).is_none() => describe_absence(topology, member),
        _ => format!("{name} has lost its data"),
    };
    if topology.is_heard(master) {
        return draft.not_ready(Reason::WaitingForPods, absence);
    }
    let unserved = format!("Slots {slots} are not served: {absence}");
    let destroyed = topology.fate(master) == Fate::Destroyed;
    let best = topology
        .followers(master)
        .filter_map(|node| Some((node, node.view.replica.filter(|it| it.has_copy)?)))
        .map(|(node, state)| (node, state, evidence::keeps_promise(topology, master, node)))
        .min_by_key(|(node, state, whole)| (!whole, Reverse(state.offset), node.is_stopping()));
    let possible_copy = evidence::possible_copy(topology, master).filter(|_| destroyed);

    let Some((replica, state, keeps_promise)) = best else {
        return match possible_copy {
            Some(copy) => {
                draft.not_ready(Reason::SlotsUnserved, format!("{unserved}; waiting for {copy}"));
            }
            None if destroyed => loss::judge_lost_master(topology, master, draft),
            None => draft.not_ready(Reason::SlotsUnserved, unserved),
        };
    };
    let can_elect = evidence::nodes_can_elect(topology);
    if can_elect && keeps_promise && destroyed {
        // The replica's own election may be barred by the age of its data, but there is no better.
        return promote(replica, master, FailoverMode::Force, draft);
    }
    let confirmed = evidence::user_confirms_end(topology, master);
    if can_elect && keeps_promise && !confirmed {
        return draft.not_ready(Reason::FailingOver, format!("{unserved}; its replicas elect"));
    }
    if !keeps_promise && !loss::is_accepted(topology, &loss::value_for(topology, master)) {
        let message = format!(
            "{unserved}, and {} may lack writes that were acknowledged. Unless a better copy \
             returns, it can be promoted without them",
            replica.name()
        );
        return draft.ask_user(Reason::DataLost, message, loss::value_for(topology, master));
    }
    let mut doubtful = evidence::unproven_ends(topology, master);
    // When every pod restarts, the master stopped last and its volume has the latest writes.
    if !destroyed && !state.linked_recently && !confirmed && doubtful.is_empty() {
        doubtful.push(master);
    }
    if doubtful.is_empty() {
        return promote(replica, master, FailoverMode::Takeover, draft);
    }
    let names: Vec<_> = doubtful.iter().map(|id| topology.node_name(*id)).collect();
    let message = format!(
        "{unserved}, and too few masters are left to elect {}. It is promoted once it is certain \
         that {} stopped and will stay so",
        replica.name(),
        names.join(" and ")
    );
    for id in doubtful {
        let value = evidence::confirmation_value(topology, id);
        draft.ask_user(Reason::ConfirmationNeeded, message.clone(), value);
    }
}

/// A migration's source waits for the target shard's word. If a new shard's master is destroyed
/// before its first claim, only its replica can give that, and it may hold the imported keys.
pub fn replace_lost_target(topology: &Topology, draft: &mut Draft) {
    for node in topology.active().filter(|_| topology.is_migrating()) {
        if let Some(state) = node.view.replica.filter(|state| state.has_copy)
            && topology.fate(state.master) == Fate::Destroyed
            && topology.owners_in(node.shard()).next().is_none()
            && !topology.ownership.owns_slots(state.master)
            && evidence::unproven_ends(topology, state.master).is_empty()
        {
            return promote(node, state.master, FailoverMode::Takeover, draft);
        }
    }
}

fn promote(replica: Live, master: NodeId, mode: FailoverMode, draft: &mut Draft) {
    let message = format!("Promoting {} in place of node {master:.8}", replica.name());
    // One promotion may restore the majority, which is the safer judge of the others.
    if !draft.nodes.iter().any(|step| matches!(step.action, NodeAction::Failover { .. })) {
        draft.tell(replica, NodeAction::Failover { master, mode });
        draft.warn("Promoted", message.clone());
    }
    draft.not_ready(Reason::FailingOver, message);
}
