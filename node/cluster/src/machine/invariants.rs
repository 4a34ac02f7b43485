//! What this node's own logic guarantees, whatever peers and files say. Debug builds check it
//! before each output is handed to the driver.

use std::collections::BTreeMap;

use super::Cluster;
use crate::ledger::Stamp;
use crate::{DataEpoch, Epoch, NodeId, ShardId, SlotSet};

/// The state that a node must not forget in a crash once it has acted on it.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct HardState {
    current_epoch: Epoch,
    last_vote_epoch: Epoch,
    config_epoch: Epoch,
    data_epoch: DataEpoch,
    master: Option<NodeId>,
    slots: SlotSet,
    /// For each shard, the promised epoch and the stamp of the stored record.
    registers: BTreeMap<ShardId, (Epoch, Option<Stamp>)>,
}

impl Cluster {
    pub(super) fn check_invariants(&mut self) {
        if !cfg!(debug_assertions) {
            return;
        }
        let state = self.hard_state();
        if let Some(before) = self.last_hard_state.take().filter(|before| *before != state) {
            debug_assert!(self.output.persist, "{before:?} became {state:?} without a persist");
            check_nothing_went_back(&before, &state);
        }
        debug_assert!(state.last_vote_epoch <= state.current_epoch, "{state:?}");
        debug_assert!(state.config_epoch <= state.current_epoch, "{state:?}");
        self.last_hard_state = Some(state);

        self.check_role();
        if self.output.view_changed {
            self.check_node_table();
        }
    }

    /// For the two changes that discard state on purpose: a reset, and a sweep of the ledger.
    pub(super) fn forget_hard_state(&mut self) {
        debug_assert!(self.output.persist);
        self.last_hard_state = None;
    }

    fn hard_state(&self) -> HardState {
        let registers = self.slotwise.ledger.registers.iter().map(|(&shard, register)| {
            (shard, (register.promised, register.record.as_ref().map(|record| record.stamp)))
        });
        HardState {
            current_epoch: self.current_epoch,
            last_vote_epoch: self.last_vote_epoch,
            config_epoch: self.me().config_epoch,
            data_epoch: self.slotwise.data_epoch,
            master: self.me().master,
            slots: self.me().slots.clone(),
            registers: registers.filter(|(_, known)| *known != (Epoch::ZERO, None)).collect(),
        }
    }

    fn check_role(&self) {
        let is_leading = self.role_state.is_leading();
        if self.me().master.is_some() {
            debug_assert!(self.me().slots.is_empty(), "a replica owns slots");
            debug_assert!(!is_leading, "a replica's data path leads");
            debug_assert!(self.hold.is_none(), "a replica is held");
            debug_assert!(self.transfer.is_none(), "a replica is giving slots away");
        }
        if self.hold.is_some() {
            debug_assert!(!is_leading && !self.health.ok, "a held master serves");
        }
        debug_assert!(is_leading || self.proposer.committed.is_none(), "only a leader commits");
        debug_assert!(self.campaign.standing() <= Some(self.current_epoch));
    }

    fn check_node_table(&self) {
        let mut assigned = SlotSet::new();
        for node in self.nodes.all() {
            debug_assert!(!assigned.intersects(&node.slots), "{} shares a slot", node.id);
            debug_assert!(node.disowned.is_subset(&node.slots), "{node:?}");
            assigned = assigned.union(&node.slots);

            let contact = &node.contact;
            debug_assert!(!contact.connected || contact.outbound.is_some(), "{node:?}");
            for link in [contact.outbound, contact.inbound].into_iter().flatten() {
                let bound_to = self.links.bound.get(&link).and_then(|link| link.node);
                debug_assert_eq!(bound_to, Some(node.id));
            }
        }
    }
}

fn check_nothing_went_back(before: &HardState, after: &HardState) {
    debug_assert!(after.current_epoch >= before.current_epoch, "the current epoch fell");
    debug_assert!(after.last_vote_epoch >= before.last_vote_epoch, "a vote was forgotten");
    debug_assert!(after.data_epoch >= before.data_epoch, "the data epoch fell");
    if before.master.is_none() {
        debug_assert!(after.config_epoch >= before.config_epoch, "a master's config epoch fell");
    }
    for (shard, &(promised, stamp)) in &before.registers {
        let now = after.registers.get(shard).copied().unwrap_or_default();
        debug_assert!(now.0 >= promised, "a promise to shard {shard} was withdrawn");
        debug_assert!(now.1 >= stamp, "the record of shard {shard} was replaced by an older one");
    }
}
