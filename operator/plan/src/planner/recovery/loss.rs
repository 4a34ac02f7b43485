//! Slots that have no good copy left. They are served again, empty, only once that is accepted.

use slotwise_types::{NodeId, SlotSet};

use super::evidence;
use crate::planner::draft::Draft;
use crate::planner::masters::ShardMasters;
use crate::planner::reshard;
use crate::planner::topology::{NodeState, ReachableNode, Topology};
use crate::{ClusterPhase, FailoverMode, NodeAction, Reason, ShardIndex};

/// The annotation value for the loss of this node's data. A master that serves again has a new
/// epoch, so the value is good for one incident.
pub fn value_for(topology: &Topology, id: NodeId) -> String {
    let epoch = topology.ownership.owners.get(&id).map_or(0, |owned| owned.epoch);
    format!("{id:.8}-{epoch}")
}

pub fn is_accepted(topology: &Topology, value: &str) -> bool {
    topology.observation.overrides.accept_data_loss.contains(value)
}

/// Whether to go on without the data of `destroyed`. If not, tells the user how to decide.
fn may_give_up(
    topology: &Topology,
    slots: &SlotSet,
    destroyed: &[NodeId],
    draft: &mut Draft,
) -> bool {
    let newest_epoch = topology.nodes.values().map(|node| node.view.epoch).max().unwrap_or(0);
    let value = match destroyed.first() {
        Some(&id) => value_for(topology, id),
        None => format!("unowned-{newest_epoch}"),
    };
    // Ephemeral storage implies accepting the loss. The old nodes must still be known to have
    // stopped, or the slots could get two masters.
    let expected = topology.desired.ephemeral
        && !destroyed.is_empty()
        && destroyed.iter().all(|id| evidence::is_known_stopped(topology, *id));
    if draft.facts.phase == ClusterPhase::Forming {
        return true;
    }
    if expected || is_accepted(topology, &value) {
        draft.warning(
            "DataLost",
            format!("Slots {slots} lost their data, and are served without it"),
        );
        draft.not_ready(Reason::FailingOver, format!("Serving slots {slots} again"));
        return true;
    }
    let message = format!("Slots {slots} have no good copy left. They can be served without it");
    draft.ask_user(Reason::DataLost, message, value);
    false
}

fn start_reclaiming(shard: ShardIndex, slots: &SlotSet, draft: &mut Draft) {
    let pending = draft.facts.reclaiming.entry(shard).or_default();
    *pending = pending.union(slots);
}

/// For a destroyed owner that has no replica with a copy.
pub fn handle_lost_master(topology: &Topology, master: NodeId, draft: &mut Draft) {
    let slots = topology.ownership.slots_of(master);
    let shard = topology.shard_of(master);
    let peers = topology.nodes.values().flat_map(|node| &node.view.peers);
    let replicas = peers.filter(|(_, peer)| peer.master == Some(master)).map(|(id, _)| *id);
    let destroyed: Vec<_> =
        [master].into_iter().chain(replicas).filter(|id| topology.node(*id).is_none()).collect();
    if may_give_up(topology, &slots, &destroyed, draft) {
        match shard {
            Some(shard) => start_reclaiming(shard, &slots, draft),
            None => distribute(topology, &slots, draft),
        }
    }
}

fn distribute(topology: &Topology, slots: &SlotSet, draft: &mut Draft) {
    for (shard, share) in reshard::distribute(topology, slots) {
        start_reclaiming(shard, &share, draft);
    }
}

/// For slots whose owner no reachable node knows.
pub fn handle_unowned_slots(topology: &Topology, slots: &SlotSet, draft: &mut Draft) {
    let recorded = || topology.observation.facts.nodes.keys().copied();
    let is_unreachable = |id| topology.state_of(id) == NodeState::Unreachable;
    if topology.nodes.is_empty()
        || !topology.all_members_reachable()
        || recorded().any(is_unreachable)
    {
        let message = format!("No node that answers knows the master of slots {slots}");
        return draft.not_ready(Reason::SlotsUnserved, message);
    }
    let destroyed: Vec<_> =
        recorded().filter(|id| topology.state_of(*id) == NodeState::Destroyed).collect();
    if may_give_up(topology, slots, &destroyed, draft) {
        distribute(topology, slots, draft);
    }
}

/// Assigns the slots in `Facts::reclaiming`, and removes them from there once they have an owner.
pub fn reclaim(topology: &Topology, shard_masters: &ShardMasters, draft: &mut Draft) {
    let is_destroyed = |id: NodeId| topology.state_of(id) == NodeState::Destroyed;
    let owners = &topology.ownership.owners;
    let ownerless: SlotSet = (owners.iter().filter(|(id, _)| is_destroyed(**id)))
        .map(|(_, owned)| &owned.slots)
        .chain([&topology.ownership.unowned])
        .collect();
    let claimed: SlotSet = topology.nodes.values().map(|node| &node.view.slots).collect();
    for (shard, slots) in &topology.observation.facts.reclaiming {
        let pending = slots.intersection(&ownerless).difference(&claimed);
        draft.not_ready(Reason::FailingOver, format!("Serving slots {slots} again"));
        if pending != *slots {
            let left = draft.facts.reclaiming.remove(shard).unwrap_or_default();
            let left = left.difference(&slots.difference(&pending));
            if !left.is_empty() {
                draft.facts.reclaiming.insert(*shard, left);
            }
        }
        let Some(&new_owner) = shard_masters.get(shard) else { continue };
        // Its new epoch must beat the old owner's, so it must first hear from every node.
        let knows_everyone = topology.active().all(|other| {
            other.id() == new_owner.id()
                || new_owner.view.peers.get(&other.id()).is_some_and(|it| it.healthy)
        });
        if pending.is_empty() || !(knows_everyone || draft.facts.phase == ClusterPhase::Forming) {
            continue;
        }
        for (&id, peer) in &new_owner.view.peers {
            if is_destroyed(id) && !peer.slots.intersection(&pending).is_empty() {
                draft.add_step(new_owner, NodeAction::Forget(id));
            }
        }
        draft.add_step(new_owner, NodeAction::BumpEpoch);
        draft.add_step(new_owner, NodeAction::AddSlots(pending));
    }
}

/// A restarted master waits for each of its replicas, for ever if one of them is destroyed.
pub fn release_held_master(topology: &Topology, master: ReachableNode, draft: &mut Draft) {
    let slots = topology.ownership.slots_of(master.id());
    // After a recent failover, some of the shard may not follow this master yet.
    let replicas = master.view.peers.iter().filter(|(id, peer)| {
        peer.master == Some(master.id()) || topology.shard_of(**id) == Some(master.shard())
    });
    let missing: Vec<_> =
        replicas.map(|(id, _)| *id).filter(|id| topology.node(*id).is_none()).collect();
    let awaited = missing.iter().find(|id| topology.state_of(**id) != NodeState::Destroyed);
    let whom = awaited.map_or("its replicas".to_owned(), |id| topology.node_name(*id));
    let message =
        format!("Slots {slots} are not served: {} restarted and waits for {whom}", master.name());
    draft.not_ready(Reason::SlotsUnserved, message);
    if awaited.is_some() {
        return;
    }
    let copies: Vec<_> = (topology.nodes.values().copied())
        .filter(|node| node.shard() == master.shard() || node.master() == Some(master.id()))
        .filter_map(|node| Some((node, node.view.replica.filter(|replica| replica.has_copy)?)))
        .collect();
    // Under `replicated`, a master's AOF may lack the last writes that its replicas confirmed.
    let trusts_own_files = master.is_durable()
        && (missing.is_empty() || !master.has_option("durability", "replicated"));
    let has_good_copy = trusts_own_files
        || copies
            .iter()
            .any(|(node, _)| evidence::has_acknowledged_writes(topology, master.id(), *node));
    let stale_copy = copies.iter().max_by_key(|(_, state)| state.offset).filter(|_| !has_good_copy);
    if let Some(&(replica, state)) = stale_copy {
        let value = value_for(topology, missing.first().copied().unwrap_or(master.id()));
        if !is_accepted(topology, &value) {
            let message = format!(
                "No copy of slots {slots} is known to have every acknowledged write. They can be \
                 served from the best that is left"
            );
            return draft.ask_user(Reason::DataLost, message, value);
        }
        if !master.is_durable() {
            let mode = FailoverMode::TakeoverFromHeld;
            draft.add_step(replica, NodeAction::Failover { master: state.master, mode });
            return draft.warning(
                "DataLost",
                format!("Promoting {}, which may lack writes", replica.name()),
            );
        }
    } else if missing.is_empty() {
        // Every replica is reachable, so the nodes settle it themselves.
        return;
    } else if !has_good_copy && !may_give_up(topology, &slots, &missing, draft) {
        return;
    }
    // Once it has forgotten its destroyed replicas, the master stops waiting for them.
    for id in missing {
        draft.add_step(master, NodeAction::Forget(id));
    }
}
