//! Adds the pods that each shard needs, and removes surplus pods once their data is not needed.
//!
//! Removal is marked in the facts first. Then a whole shard is forgotten and stopped, or a spare
//! replica is stopped, and only then do the volumes go.

use super::draft::Draft;
use super::masters::ShardMasters;
use super::topology::{NodeState, ReachableNode, Topology};
use super::{replicas, spread};
use crate::{MemberId, PlatformStep, Reason, ShardIndex, VolumeState};

pub fn scale_shards(topology: &Topology, shard_masters: &ShardMasters, draft: &mut Draft) {
    for shard in topology.shards() {
        let retired = || topology.observation.facts.retired.iter().filter(|it| it.shard == shard);
        if let Some(first) = retired().next() {
            remove(topology, *first, draft);
            continue;
        }
        let (wanted, size) = (wanted_size(topology, shard), occupied_size(topology, shard));
        resize(topology, shard, wanted.max(size), draft);
        if size > wanted {
            draft.not_ready(Reason::RemovingNodes, format!("Shard {shard} has pods to remove"));
            if can_shrink(topology, shard_masters, shard, wanted, draft) {
                draft
                    .facts
                    .retired
                    .extend((wanted..size).map(|ordinal| MemberId { shard, ordinal }));
            }
        }
    }
}

pub fn wanted_size(topology: &Topology, shard: ShardIndex) -> u32 {
    if topology.is_leaving(shard) {
        return 0;
    }
    let temporary = u32::from(needs_temporary_replica(topology, shard));
    topology.desired.replicas_per_master.saturating_add(1 + temporary)
}

/// A master with no replica and no AOF on a volume would lose its data in a restart. For a roll it
/// gets a replica to hand over to.
fn needs_temporary_replica(topology: &Topology, shard: ShardIndex) -> bool {
    let only = topology.node_in(MemberId { shard, ordinal: 0 });
    topology.desired.replicas_per_master == 0
        && topology.template_is_up_to_date(shard)
        && only.is_some_and(|node| !node.pod.up_to_date && !node.is_durable())
}

/// Any kept volume may hold the best copy, so its node is started whatever the spec says.
fn occupied_size(topology: &Topology, shard: ShardIndex) -> u32 {
    let observation = topology.observation;
    let existing = topology.members_in(shard).filter(|it| it.volume != VolumeState::Deleting);
    let owners = topology.owners_in(shard).filter_map(|id| topology.member_of(id));
    (existing.map(|member| member.id).chain(owners))
        .map(|member| member.ordinal.saturating_add(1))
        .chain(observation.stateful_sets.get(&shard).map(|set| set.size))
        .chain(observation.facts.reclaiming.get(&shard).map(|_| 1))
        .max()
        .unwrap_or(0)
}

fn resize(topology: &Topology, shard: ShardIndex, size: u32, draft: &mut Draft) {
    match topology.observation.stateful_sets.get(&shard) {
        Some(_) if size == 0 => draft.platform.push(PlatformStep::RemoveShard { shard }),
        Some(set) if set.size == size => {}
        None if size == 0 => {}
        _ => draft.platform.push(PlatformStep::CreateOrScale { shard, size }),
    }
}

fn can_shrink(
    topology: &Topology,
    shard_masters: &ShardMasters,
    shard: ShardIndex,
    size: u32,
    draft: &mut Draft,
) -> bool {
    if !topology.is_stable() || topology.active().any(|node| !node.view.open_slots.is_empty()) {
        return false;
    }
    // Shards leave together, once clients have the final map, so that they reconnect only once.
    let is_draining = |node: ReachableNode| {
        topology.is_leaving(node.shard())
            && (!node.view.slots.is_empty() || node.is_redirecting_clients())
    };
    if size == 0 && topology.active().any(is_draining) {
        return false;
    }
    let is_surplus = |member: MemberId| member.shard == shard && member.ordinal >= size;
    for node in topology.nodes.values().filter(|node| is_surplus(node.member.id)) {
        if !node.view.slots.is_empty() || node.is_redirecting_clients() {
            return false;
        }
        if node.master().is_none() && node.view.keys > 0 {
            draft.not_ready(Reason::ScaleInHeld, replicas::stray_keys(*node));
            return false;
        }
    }
    // An unreachable master may have taken slots that nobody has heard about yet.
    let may_be_master = |(&id, last_seen): (_, &crate::LastSeen)| {
        is_surplus(last_seen.member)
            && topology.state_of(id) == NodeState::Unreachable
            && topology.gossip_about(id).any(|peer| peer.master.is_none())
    };
    if topology.observation.facts.nodes.iter().any(may_be_master) {
        return false;
    }
    (0..size).all(|ordinal| {
        let staying = topology.node_in(MemberId { shard, ordinal }).zip(shard_masters.get(&shard));
        staying.is_some_and(|(node, master)| {
            !node.is_stopping() && (node.id() == master.id() || node.is_synced_with(master.id()))
        })
    })
}

/// Carries on with the removal of a shard's members from `first` up.
fn remove(topology: &Topology, first: MemberId, draft: &mut Draft) {
    let shard = first.shard;
    draft.not_ready(Reason::RemovingNodes, format!("Removing {}", topology.member_name(first)));
    let is_retired = |id| topology.member_of(id).is_some_and(|it| topology.is_retired(it));
    let nothing_left = topology.members_in(shard).all(|member| !topology.is_retired(member.id))
        && topology
            .observation
            .stateful_sets
            .get(&shard)
            .is_none_or(|set| first.ordinal > 0 && set.size == first.ordinal);
    // A failure since the marking may have made a retired node the best copy.
    let is_stable_master =
        |id| topology.is_serving(id) && topology.node(id).is_some_and(|node| !node.is_stopping());
    let needed_again = topology.owners_in(shard).any(|id| is_retired(id) || !is_stable_master(id))
        || (first.ordinal > 0 && !topology.ownership.unowned.is_empty());
    if nothing_left || needed_again {
        draft.facts.retired.retain(|member| member.shard != shard);
        return;
    }
    // A retired replica of another shard's master may likewise be that shard's best copy.
    let copies_elsewhere =
        topology.nodes.values().filter(|node| topology.is_retired(node.member.id));
    let may_hold_best_copy = copies_elsewhere
        .filter_map(|node| node.master())
        .any(|master| topology.ownership.owns_slots(master) && !topology.is_serving(master));
    let still_known = first.ordinal == 0
        && topology
            .active()
            .flat_map(|node| node.view.peers.keys())
            .any(|id| topology.shard_of(*id) == Some(shard));
    if may_hold_best_copy || still_known || !topology.ownership.disputed.is_empty() {
        return;
    }
    resize(topology, shard, first.ordinal, draft);
    for member in topology.members_in(shard).filter(|it| topology.is_retired(it.id)) {
        if let (None, VolumeState::Present { uid }) = (&member.pod, &member.volume) {
            draft.platform.push(PlatformStep::DeleteVolume { member: member.id, uid: uid.clone() });
            draft.event("VolumeDeleted", format!("Deleting the volume of retired {}", member.name));
        }
    }
}

/// Only a shard's last pods can be removed, so a master among them first hands over.
pub fn hand_over_surplus_master(topology: &Topology, draft: &mut Draft) -> bool {
    if !topology.is_stable() {
        return false;
    }
    for master in (0..topology.desired.masters).filter_map(|shard| topology.slot_owner(shard)) {
        let size = wanted_size(topology, master.shard());
        let staying = topology.synced_replicas(master).filter(|it| it.member.id.ordinal < size);
        if master.member.id.ordinal >= size
            && let Some(successor) = spread::best_successor(topology, staying)
        {
            draft.hand_over(master, successor, Reason::RemovingNodes, "before it is removed");
            return true;
        }
    }
    false
}
