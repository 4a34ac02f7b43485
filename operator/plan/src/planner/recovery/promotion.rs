//! Promotes a replica when the nodes have no majority to elect one.

use std::cmp::Reverse;

use slotwise_types::NodeId;

use super::{evidence, loss};
use crate::planner::draft::Draft;
use crate::planner::topology::{NodeState, ReachableNode, Topology};
use crate::{FailoverMode, NodeAction, Reason};

/// For an unreachable owner of slots.
pub fn replace_master(topology: &Topology, master: NodeId, draft: &mut Draft) {
    let slots = topology.ownership.slots_of(master);
    let name = topology.node_name(master);
    let absence = match topology.member_of(master) {
        Some(member) if topology.node_in(member).is_none() => topology.describe_absence(member),
        _ => format!("{name} has lost its data"),
    };
    if topology.is_seen_healthy(master) {
        return draft.not_ready(Reason::WaitingForPods, absence);
    }
    let unserved = format!("Slots {slots} are not served: {absence}");
    let destroyed = topology.state_of(master) == NodeState::Destroyed;
    let best = topology
        .replicas_of(master)
        .filter_map(|node| Some((node, node.view.replica.filter(|it| it.has_copy)?)))
        .map(|(node, state)| {
            (node, state, evidence::has_acknowledged_writes(topology, master, node))
        })
        .min_by_key(|(node, state, is_complete)| {
            (!is_complete, Reverse(state.offset), node.is_stopping())
        });
    let possible_copy = evidence::possible_copy(topology, master).filter(|_| destroyed);

    let Some((replica, state, is_complete)) = best else {
        return match possible_copy {
            Some(copy) => {
                draft.not_ready(Reason::SlotsUnserved, format!("{unserved}; waiting for {copy}"));
            }
            None if destroyed => loss::handle_lost_master(topology, master, draft),
            None => draft.not_ready(Reason::SlotsUnserved, unserved),
        };
    };
    let can_elect = evidence::nodes_can_elect(topology);
    if can_elect && is_complete && destroyed {
        // The replica's data may be too old for an automatic failover, but no better copy exists.
        return promote(replica, master, FailoverMode::Force, draft);
    }
    let confirmed = evidence::user_confirmed_stop(topology, master);
    if can_elect && is_complete && !confirmed {
        return draft.not_ready(Reason::FailingOver, format!("{unserved}; its replicas elect"));
    }
    if !is_complete && !loss::is_accepted(topology, &loss::value_for(topology, master)) {
        let message = format!(
            "{unserved}, and {} may lack writes that were acknowledged. Unless a better copy \
             returns, it can be promoted without them",
            replica.name()
        );
        return draft.ask_user(Reason::DataLost, message, loss::value_for(topology, master));
    }
    let mut maybe_running = evidence::possibly_running(topology, master);
    // When every pod restarts, the master stopped last and its volume has the latest writes.
    if !destroyed && !state.linked_recently && !confirmed && maybe_running.is_empty() {
        maybe_running.push(master);
    }
    if maybe_running.is_empty() {
        return promote(replica, master, FailoverMode::Takeover, draft);
    }
    let names: Vec<_> = maybe_running.iter().map(|id| topology.node_name(*id)).collect();
    let message = format!(
        "{unserved}, and too few masters are left to elect {}. It is promoted once it is certain \
         that {} stopped and will stay so",
        replica.name(),
        names.join(" and ")
    );
    for id in maybe_running {
        let value = evidence::confirmation_value(topology, id);
        draft.ask_user(Reason::ConfirmationNeeded, message.clone(), value);
    }
}

/// A migration's source waits until the target shard reports the outcome. If a new shard's master
/// is destroyed before it owns a slot, no election replaces it. Only its replica can then report,
/// and it may hold the imported keys.
pub fn replace_lost_target(topology: &Topology, draft: &mut Draft) {
    for node in topology.active().filter(|_| topology.is_migrating()) {
        if let Some(state) = node.view.replica.filter(|state| state.has_copy)
            && topology.state_of(state.master) == NodeState::Destroyed
            && topology.owners_in(node.shard()).next().is_none()
            && !topology.ownership.owns_slots(state.master)
            && evidence::possibly_running(topology, state.master).is_empty()
        {
            return promote(node, state.master, FailoverMode::Takeover, draft);
        }
    }
}

fn promote(replica: ReachableNode, master: NodeId, mode: FailoverMode, draft: &mut Draft) {
    let message = format!("Promoting {} in place of node {master:.8}", replica.name());
    // One at a time: it may restore the majority, and an election is safer than a takeover.
    if !draft.nodes.iter().any(|step| matches!(step.action, NodeAction::Failover { .. })) {
        draft.add_step(replica, NodeAction::Failover { master, mode });
        draft.warning("Promoted", message.clone());
    }
    draft.not_ready(Reason::FailingOver, message);
}
