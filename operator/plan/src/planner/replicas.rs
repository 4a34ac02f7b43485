//! Makes every other node of a shard a replica of its master.

use super::draft::Draft;
use super::leads::{self, Leads};
use super::topology::{Fate, Live, Topology};
use crate::{NodeAction, Reason, ShardId};

pub fn attach(topology: &Topology, leads: &Leads, draft: &mut Draft) {
    for shard in topology.shards() {
        match leads.get(&shard) {
            Some(&lead) => attach_to(topology, lead, draft),
            None => free_a_master(topology, shard, draft),
        }
    }
}

fn attach_to(topology: &Topology, lead: Live, draft: &mut Draft) {
    let others = topology.active_in(lead.shard()).filter(|node| node.id() != lead.id());
    for node in others.filter(|node| !node.is_synced_with(lead.id())) {
        if node.master().is_none() && node.view.slots.is_empty() && node.view.keys > 0 {
            draft.not_ready(Reason::SyncingReplicas, stray_keys(node));
            continue;
        }
        let message = format!("{} is syncing from {}", node.name(), lead.name());
        draft.not_ready(Reason::SyncingReplicas, message);
        let knows_lead = node.view.peers.get(&lead.id()).is_some_and(|it| it.master.is_none());
        if node.master() != Some(lead.id())
            && knows_lead
            && !lead.view.held
            && is_spare(topology, node)
        {
            draft.tell(node, NodeAction::Replicate(lead.id()));
        }
    }
}

pub fn stray_keys(node: Live) -> String {
    format!(
        "{} holds keys outside any slot of its own; save them if they matter, then run FLUSHALL there",
        node.name()
    )
}

/// A shard whose nodes are all replicas of something else needs one of them back as its master.
fn free_a_master(topology: &Topology, shard: ShardId, draft: &mut Draft) {
    if !leads::needs_empty_master(topology, shard)
        || !leads::empty_masters(topology, shard).is_empty()
    {
        return;
    }
    let Some(node) = topology.active_in(shard).next() else { return };
    let Some(master) = node.master() else { return };
    draft.not_ready(Reason::Joining, format!("Shard {shard} has no master"));
    let everyone_answers = topology.members_in(shard).all(|member| member.node.is_some());
    if everyone_answers && topology.fate(master) != Fate::Silent && is_spare(topology, node) {
        draft.tell(node, NodeAction::Detach(master));
    }
}

/// Whatever the node holds can be thrown away.
fn is_spare(topology: &Topology, node: Live) -> bool {
    match node.view.replica {
        None => {
            // In a shard that waits for its first slots, any master may be about to claim some.
            let may_be_target =
                topology.is_migrating() && topology.owners_in(node.shard()).next().is_none();
            node.view.slots.is_empty()
                && node.view.migrating.is_empty()
                && node.view.open_slots.is_empty()
                && !may_be_target
        }
        Some(replica) => !replica.has_copy || (topology.all_served() && !topology.is_migrating()),
    }
}
