//! Makes every other node of a shard a replica of its master.

use super::draft::Draft;
use super::masters::{self, ShardMasters};
use super::topology::{NodeState, ReachableNode, Topology};
use crate::{NodeAction, Reason, ShardIndex};

pub fn attach(topology: &Topology, shard_masters: &ShardMasters, draft: &mut Draft) {
    for shard in topology.shards() {
        match shard_masters.get(&shard) {
            Some(&master) => attach_to(topology, master, draft),
            None => detach_a_replica(topology, shard, draft),
        }
    }
}

fn attach_to(topology: &Topology, master: ReachableNode, draft: &mut Draft) {
    let others = topology.active_in(master.shard()).filter(|node| node.id() != master.id());
    for node in others.filter(|node| !node.is_synced_with(master.id())) {
        if node.master().is_none() && node.view.slots.is_empty() && node.view.keys > 0 {
            draft.not_ready(Reason::SyncingReplicas, stray_keys(node));
            continue;
        }
        let message = format!("{} is syncing from {}", node.name(), master.name());
        draft.not_ready(Reason::SyncingReplicas, message);
        let knows_master = node.view.peers.get(&master.id()).is_some_and(|it| it.master.is_none());
        if node.master() != Some(master.id())
            && knows_master
            && !master.view.held
            && is_disposable(topology, node)
        {
            draft.add_step(node, NodeAction::Replicate(master.id()));
        }
    }
}

pub fn stray_keys(node: ReachableNode) -> String {
    format!(
        "{} holds keys outside any slot of its own; save them if they matter, then run FLUSHALL there",
        node.name()
    )
}

/// A shard whose nodes are all replicas of something else needs one of them back as its master.
fn detach_a_replica(topology: &Topology, shard: ShardIndex, draft: &mut Draft) {
    if !masters::needs_empty_master(topology, shard)
        || !masters::empty_masters(topology, shard).is_empty()
    {
        return;
    }
    let Some(node) = topology.active_in(shard).next() else { return };
    let Some(master) = node.master() else { return };
    draft.not_ready(Reason::Joining, format!("Shard {shard} has no master"));
    let all_reachable = topology.members_in(shard).all(|member| member.node.is_some());
    if all_reachable
        && topology.state_of(master) != NodeState::Unreachable
        && is_disposable(topology, node)
    {
        draft.add_step(node, NodeAction::Detach(master));
    }
}

/// The node holds no data that is needed.
fn is_disposable(topology: &Topology, node: ReachableNode) -> bool {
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
