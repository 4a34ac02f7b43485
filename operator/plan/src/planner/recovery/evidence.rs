//! What can be proven about a master that does not answer, and about its replicas.

use slotwise_types::NodeId;

use crate::planner::topology::{Fate, Live, Topology};
use crate::{Process, ProcessState};

/// The value of the annotation that vouches for the end of this node's process. It has the shard's
/// epoch, because the same pod may run again, lead again, and fall silent again.
pub fn confirmation_value(topology: &Topology, id: NodeId) -> String {
    let Some(sighting) = topology.observation.facts.nodes.get(&id) else { return id.to_string() };
    let owners = topology.owners_in(sighting.member.shard);
    let epoch = owners.filter_map(|owner| Some(topology.ownership.owners.get(&owner)?.epoch)).max();
    format!("{}-{}", sighting.instance, epoch.unwrap_or(0))
}

pub fn user_confirms_end(topology: &Topology, id: NodeId) -> bool {
    topology.observation.overrides.confirm_stopped.contains(&confirmation_value(topology, id))
}

/// The node's process cannot be taking writes anywhere. Silence alone never shows that.
pub fn has_ended(topology: &Topology, id: NodeId) -> bool {
    !topology.is_heard(id) && (user_confirms_end(topology, id) || platform_saw_end(topology, id))
}

/// The nodes of this master's shard that could be taking writes unseen: the master, and any
/// silent replica, to which it may have handed over.
pub fn unproven_ends(topology: &Topology, master: NodeId) -> Vec<NodeId> {
    let shard = topology.shard_of(master);
    let sightings = topology.observation.facts.nodes.iter();
    let mates = sightings.filter(|(id, it)| **id != master && Some(it.member.shard) == shard);
    ([master].into_iter().chain(mates.map(|(id, _)| *id)))
        .filter(|id| topology.node(*id).is_none() && !has_ended(topology, *id))
        .collect()
}

fn platform_saw_end(topology: &Topology, id: NodeId) -> bool {
    let Some(sighting) = topology.observation.facts.nodes.get(&id) else { return false };
    let is_trusted = |host: &Option<String>| {
        host.as_ref().is_none_or(|host| topology.observation.ready_hosts.contains(host))
    };
    let is_idle = |process: &Process| {
        is_trusted(&process.host)
            && matches!(process.state, ProcessState::Exited(_) | ProcessState::Pending(_))
    };
    let process = topology.members.get(&sighting.member).and_then(|it| it.process.as_ref());
    if let Some(process) = process.filter(|process| process.instance == sighting.instance) {
        return is_trusted(&process.host) && matches!(process.state, ProcessState::Exited(_));
    }
    // An address that the operator never saw means a later pod, on a host that it does not know.
    let mut addresses = topology.gossip_about(id).filter_map(|peer| peer.ip).peekable();
    let is_last_sighting = addresses.peek().is_none() || addresses.any(|ip| ip == sighting.ip);
    let may_run_again = topology.fate(id) != Fate::Destroyed && !process.is_none_or(is_idle);
    is_trusted(&sighting.host) && is_last_sighting && !may_run_again
}

/// The masters that answer, and all of them: those with slots are the voters.
fn voters(topology: &Topology) -> (usize, usize) {
    let owners = &topology.ownership.owners;
    (owners.keys().filter(|id| topology.node(**id).is_some()).count(), owners.len())
}

pub fn nodes_can_elect(topology: &Topology) -> bool {
    let (answering, all) = voters(topology);
    answering * 2 > all
}

/// The replica has every write that its master's durability promised to keep.
pub fn keeps_promise(topology: &Topology, master: NodeId, replica: Live) -> bool {
    if replica.view.replica.is_some_and(|state| !state.electable) {
        return false;
    }
    if !replica.has_option("durability", "replicated") {
        return true;
    }
    // A majority records each change, and any half of the voters includes one of that majority.
    let (answering, all) = voters(topology);
    let records = topology.nodes.values().filter_map(|node| node.view.in_sync.get(&master));
    let newest = records.max_by_key(|record| record.version);
    answering * 2 >= all && newest.is_some_and(|record| record.replicas.contains(&replica.id()))
}

/// A member that might hold a copy of this master's data, though it does not follow it yet.
pub fn possible_copy(topology: &Topology, master: NodeId) -> Option<String> {
    // A former master that has just returned still claims the slots, until it learns better.
    let slots = topology.ownership.slots_of(master);
    let mut nodes = topology.nodes.values();
    if let Some(former) = nodes.find(|node| !node.view.slots.intersection(&slots).is_empty()) {
        return Some(former.name().to_owned());
    }
    let peers = topology.nodes.values().flat_map(|node| &node.view.peers);
    let mut followers = peers.filter(|(_, peer)| peer.master == Some(master)).map(|(id, _)| *id);
    let is_unknown = |id: &NodeId| matches!(topology.fate(*id), Fate::Silent | Fate::Foreign);
    let shard = topology.shard_of(master);
    let in_shard = |member: crate::MemberId| Some(member.shard) == shard;
    let recorded = || {
        let sightings = topology.observation.facts.nodes.iter();
        sightings.filter(|(_, it)| in_shard(it.member)).map(|(id, _)| *id).find(is_unknown)
    };
    // A pod may have started and synced while the operator was away.
    let unrecorded = || {
        let mut silent = topology.members.values().filter(|member| member.node.is_none());
        silent.find(|member| in_shard(member.id)).map(|member| member.name.clone())
    };
    followers
        .find(is_unknown)
        .or_else(recorded)
        .map(|id| topology.node_name(id))
        .or_else(unrecorded)
}
