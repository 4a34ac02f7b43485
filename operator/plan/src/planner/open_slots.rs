//! Repairs slots that a key-by-key migration by hand left in `MIGRATING` or `IMPORTING` state.

use std::collections::BTreeSet;
use std::time::Duration;

use slotwise_types::Slot;

use super::draft::Draft;
use super::topology::{NodeState, ReachableNode, Topology};
use crate::{NodeAction, OpenSlot, Reason};

/// Anything more recent may be a `redis-cli --cluster reshard` that is still running.
const ABANDONED_AFTER: Duration = Duration::from_secs(5);

pub fn repair(topology: &Topology, draft: &mut Draft) -> bool {
    if topology.active().any(|node| node.view.open_slots_unchanged < ABANDONED_AFTER) {
        draft.not_ready(Reason::RepairingSlots, "Waiting while slots are being moved by hand");
        return true;
    }
    let open: BTreeSet<Slot> =
        topology.active().flat_map(|node| node.view.open_slots.keys().copied()).collect();
    for &slot in &open {
        let message = format!("Closing slot {slot}, which was left half moved");
        draft.not_ready(Reason::RepairingSlots, message);
    }
    // Each repair takes a new epoch without a vote, so they go one at a time.
    let step = open.iter().find_map(|&slot| close(topology, slot));
    if let Some((node, action)) = step {
        draft.add_step(node, action);
    }
    !open.is_empty()
}

/// Keys may already be on the target, so a move is finished rather than undone.
fn close<'a>(topology: &Topology<'a>, slot: Slot) -> Option<(ReachableNode<'a>, NodeAction)> {
    if topology.nodes.values().any(|node| node.view.migrating.contains(slot)) {
        return None;
    }
    let mark = |node: ReachableNode| node.view.open_slots.get(&slot).copied();
    let owner_id = topology.ownership.owner_of(slot);
    let importer = topology.active().find_map(|node| match mark(node) {
        Some(OpenSlot::ImportingFrom(source)) if Some(node.id()) != owner_id => {
            Some((node, source))
        }
        _ => None,
    });
    // A source that gave the slot away before the target took it leaves no owner at all.
    let source = owner_id.or(importer.map(|(_, source)| source));
    let source = source.filter(|id| topology.is_serving(*id)).and_then(|id| topology.node(id))?;

    let target = match (importer, mark(source)) {
        (Some((importer, _)), _) => Some(importer),
        (None, Some(OpenSlot::MigratingTo(target))) => {
            // A target that has failed over passed the keys to its successor, but not the mark.
            let successor = topology.shard_of(target).and_then(|it| topology.slot_owner(it));
            match (topology.node(target), topology.state_of(target)) {
                (Some(node), _) => match node.master() {
                    Some(its_master) => Some(topology.node(its_master)?),
                    None => Some(node),
                },
                // With no successor, its keys are gone too, and the mark is just cleared.
                (None, NodeState::Destroyed) => successor,
                // It may come back with the keys, so without a successor nothing is done yet.
                (None, _) => Some(successor?),
            }
        }
        _ => None,
    };
    match target.filter(|target| target.id() != source.id()) {
        Some(target) => Some((source, NodeAction::FinishOpenSlot { slot, to: target.reference() })),
        None => {
            let marked = topology.active().find(|&node| mark(node).is_some())?;
            Some((marked, NodeAction::CloseSlot(slot)))
        }
    }
}
