//! Who owns each slot, from views that were taken at different moments and may disagree.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use slotwise_types::{NodeId, Slot, SlotSet};

use super::topology::ReachableNode;

pub struct Ownership {
    pub owners: BTreeMap<NodeId, OwnedSlots>,
    /// Gossip gives these to a reachable node that does not claim them itself. A slot that changes
    /// owner during the observation looks like this, so it must never be taken for a lost one.
    pub disputed: SlotSet,
    /// No node knows of any owner.
    pub unowned: SlotSet,
}

pub struct OwnedSlots {
    pub epoch: u64,
    pub slots: SlotSet,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ClaimSource {
    Itself,
    GossipAboutReachable,
    GossipAboutUnreachable,
}

impl Ownership {
    /// The claim with the highest epoch wins, as it will among the nodes.
    pub fn resolve(nodes: &BTreeMap<NodeId, ReachableNode>) -> Self {
        let mut claims = Vec::new();
        for node in nodes.values() {
            claims.push((node.view.epoch, ClaimSource::Itself, node.id(), &node.view.slots));
            for (id, peer) in &node.view.peers {
                let source = match nodes.get(id) {
                    Some(subject) if subject.view.slots == peer.slots => continue,
                    Some(_) => ClaimSource::GossipAboutReachable,
                    None => ClaimSource::GossipAboutUnreachable,
                };
                claims.push((peer.epoch, source, *id, &peer.slots));
            }
        }
        claims.retain(|(.., slots)| !slots.is_empty());
        claims.sort_by_key(|&(epoch, source, id, _)| (Reverse(epoch), source, id));
        claims.dedup();

        let self_claimed: SlotSet = nodes.values().map(|node| &node.view.slots).collect();
        let mut result =
            Self { owners: BTreeMap::new(), disputed: SlotSet::default(), unowned: SlotSet::all() };
        for (epoch, source, id, slots) in claims {
            let mut won = slots.intersection(&result.unowned);
            if source == ClaimSource::GossipAboutReachable {
                won = won.difference(&self_claimed);
                result.disputed = result.disputed.union(&won);
            } else if !won.is_empty() {
                let empty = OwnedSlots { epoch, slots: SlotSet::default() };
                let owned = result.owners.entry(id).or_insert(empty);
                owned.slots = owned.slots.union(&won);
            }
            result.unowned = result.unowned.difference(&won);
        }
        result
    }

    pub fn owns_slots(&self, id: NodeId) -> bool {
        self.owners.contains_key(&id)
    }

    pub fn slots_of(&self, id: NodeId) -> SlotSet {
        self.owners.get(&id).map(|owned| owned.slots.clone()).unwrap_or_default()
    }

    pub fn count(&self, id: NodeId) -> usize {
        self.owners.get(&id).map_or(0, |owned| owned.slots.len())
    }

    pub fn owner_of(&self, slot: Slot) -> Option<NodeId> {
        self.owners.iter().find(|(_, owned)| owned.slots.contains(slot)).map(|(id, _)| *id)
    }
}
