//! What can be proven about an unreachable master, and about its replicas.

use slotwise_types::NodeId;

use crate::planner::topology::{NodeState, ReachableNode, Topology};
use crate::{PodState, PodView};

/// The value of `confirm-stopped` for this node. It includes the shard's epoch, because the same
/// pod may become master again and then be unreachable a second time.
pub fn confirmation_value(topology: &Topology, id: NodeId) -> String {
    let Some(last_seen) = topology.observation.facts.nodes.get(&id) else { return id.to_string() };
    let owners = topology.owners_in(last_seen.member.shard);
    let epoch = owners.filter_map(|owner| Some(topology.ownership.owners.get(&owner)?.epoch)).max();
    format!("{}-{}", last_seen.pod_uid, epoch.unwrap_or(0))
}

pub fn user_confirmed_stop(topology: &Topology, id: NodeId) -> bool {
    topology.observation.overrides.confirm_stopped.contains(&confirmation_value(topology, id))
}

/// The node cannot be taking writes anywhere. Being unreachable is never proof of that.
pub fn is_known_stopped(topology: &Topology, id: NodeId) -> bool {
    !topology.is_seen_healthy(id)
        && (user_confirmed_stop(topology, id) || platform_saw_stop(topology, id))
}

/// The nodes of this master's shard that could still be taking writes: the master, and any
/// unreachable replica, to which it may have handed over.
pub fn possibly_running(topology: &Topology, master: NodeId) -> Vec<NodeId> {
    let shard = topology.shard_of(master);
    let last_seen_nodes = topology.observation.facts.nodes.iter();
    let same_shard =
        last_seen_nodes.filter(|(id, it)| **id != master && Some(it.member.shard) == shard);
    ([master].into_iter().chain(same_shard.map(|(id, _)| *id)))
        .filter(|id| topology.node(*id).is_none() && !is_known_stopped(topology, *id))
        .collect()
}

fn platform_saw_stop(topology: &Topology, id: NodeId) -> bool {
    let Some(last_seen) = topology.observation.facts.nodes.get(&id) else { return false };
    let is_trusted = |host: &Option<String>| {
        host.as_ref().is_none_or(|host| topology.observation.ready_hosts.contains(host))
    };
    let is_idle = |pod: &PodView| {
        is_trusted(&pod.host) && matches!(pod.state, PodState::Exited(_) | PodState::Pending(_))
    };
    let pod = topology.members.get(&last_seen.member).and_then(|it| it.pod.as_ref());
    if let Some(pod) = pod.filter(|pod| pod.uid == last_seen.pod_uid) {
        return is_trusted(&pod.host) && matches!(pod.state, PodState::Exited(_));
    }
    // If gossip has only other addresses, the node ran in a later pod, on an unknown host.
    let mut addresses = topology.gossip_about(id).filter_map(|peer| peer.ip).peekable();
    let is_last_known_pod = addresses.peek().is_none() || addresses.any(|ip| ip == last_seen.ip);
    if !is_last_known_pod || !is_trusted(&last_seen.host) {
        return false;
    }
    // That pod is gone from a ready host. Its volume may be in use again, by a new pod.
    topology.state_of(id) == NodeState::Destroyed || pod.is_none_or(is_idle)
}

/// How many voters are reachable, and how many there are. Masters with slots vote.
fn voters(topology: &Topology) -> (usize, usize) {
    let owners = &topology.ownership.owners;
    (owners.keys().filter(|id| topology.node(**id).is_some()).count(), owners.len())
}

pub fn nodes_can_elect(topology: &Topology) -> bool {
    let (reachable, all) = voters(topology);
    reachable * 2 > all
}

/// The replica has every write that the `durability` mode promises to keep.
pub fn has_acknowledged_writes(
    topology: &Topology,
    master: NodeId,
    replica: ReachableNode,
) -> bool {
    if replica.view.replica.is_some_and(|state| !state.electable) {
        return false;
    }
    if !replica.has_option("durability", "replicated") {
        return true;
    }
    // Each change of the in-sync set is stored by a majority of the voters. Any half of them
    // overlaps that majority, so with half reachable, the newest record seen is the newest.
    let (reachable, all) = voters(topology);
    let records = topology.nodes.values().filter_map(|node| node.view.in_sync.get(&master));
    let newest = records.max_by_key(|record| record.version);
    reachable * 2 >= all && newest.is_some_and(|record| record.replicas.contains(&replica.id()))
}

/// A member that might hold a copy of this master's data, though it does not follow it yet.
pub fn possible_copy(topology: &Topology, master: NodeId) -> Option<String> {
    // A former master that has just returned claims the slots until it hears of the failover.
    let slots = topology.ownership.slots_of(master);
    let mut nodes = topology.nodes.values();
    if let Some(former) = nodes.find(|node| !node.view.slots.intersection(&slots).is_empty()) {
        return Some(former.name().to_owned());
    }
    let peers = topology.nodes.values().flat_map(|node| &node.view.peers);
    let mut replicas = peers.filter(|(_, peer)| peer.master == Some(master)).map(|(id, _)| *id);
    let is_unknown =
        |id: &NodeId| matches!(topology.state_of(*id), NodeState::Unreachable | NodeState::Foreign);
    let shard = topology.shard_of(master);
    let in_shard = |member: crate::MemberId| Some(member.shard) == shard;
    let recorded = || {
        let last_seen_nodes = topology.observation.facts.nodes.iter();
        last_seen_nodes.filter(|(_, it)| in_shard(it.member)).map(|(id, _)| *id).find(is_unknown)
    };
    // A pod may have started and synced while the operator was away.
    let unrecorded = || {
        let mut unreachable = topology.members.values().filter(|member| member.node.is_none());
        unreachable.find(|member| in_shard(member.id)).map(|member| member.name.clone())
    };
    replicas.find(is_unknown).or_else(recorded).map(|id| topology.node_name(id)).or_else(unrecorded)
}
