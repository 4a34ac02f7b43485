//! The rolling update: replaces outdated pods, a shard at a time, replicas first.
//!
//! Any recreated pod gets its shard's newest template, so a template is updated only when its shard
//! is rolled. A bad template then breaks only one replica of one shard.

use std::collections::BTreeSet;

use super::draft::Draft;
use super::topology::{ReachableNode, Topology};
use super::{sizing, spread};
use crate::{Member, MemberId, PlatformStep, PodState, PodView, Reason, ShardIndex, VolumeState};

fn pods<'a>(topology: &Topology<'a>) -> impl Iterator<Item = (&'a Member, &'a PodView)> {
    let staying = topology.members.values().filter(|member| !topology.is_retired(member.id));
    staying.filter_map(|member| Some((*member, member.pod.as_ref()?)))
}

/// Replaces outdated pods that cannot start. This is how reverting a spec repairs a stuck roll.
pub fn repair(topology: &Topology, draft: &mut Draft) {
    let has_failed =
        |pod: &PodView| matches!(pod.state, PodState::Pending(_) | PodState::Exited(_));
    let spec_is_suspect = pods(topology)
        .any(|(member, pod)| pod.up_to_date && member.node.is_none() && has_failed(pod));
    let mut stale_templates = BTreeSet::new();

    for (member, pod) in pods(topology).filter(|(member, _)| member.node.is_none()) {
        let shard = member.id.shard;
        let never_ran = matches!(pod.state, PodState::Pending(_));
        let waits_for_no_claim = never_ran
            && !topology.desired.ephemeral
            && !matches!(member.volume, VolumeState::Present { .. });
        let is_obsolete = !pod.up_to_date && is_expendable(topology, member, pod);
        if waits_for_no_claim || (is_obsolete && topology.template_is_up_to_date(shard)) {
            let pod_uid = pod.uid.clone();
            draft.platform.push(PlatformStep::Delete { member: member.id, pod_uid });
        } else if is_obsolete && !spec_is_suspect {
            stale_templates.insert(shard);
        }
    }
    // A spec that was reverted before any restart leaves only the template to put back.
    for shard in topology.shards().into_iter().filter(|it| !topology.template_is_up_to_date(*it)) {
        let mut running = topology.members_in(shard).filter_map(|it| it.pod.as_ref()).peekable();
        if running.peek().is_some() && running.all(|pod| pod.up_to_date) {
            stale_templates.insert(shard);
        }
    }
    // A quota or an admission policy may refuse a template's pods. There is then no pod to replace,
    // and the roll would wait for ever, so the template is updated here.
    let lacking = topology.shards().into_iter().filter(|shard| lacks_pod(topology, *shard));
    let (current, stale): (Vec<_>, Vec<_>) =
        lacking.partition(|shard| topology.template_is_up_to_date(*shard));
    if !spec_is_suspect && current.is_empty() {
        stale_templates.extend(stale.first());
    }
    for shard in stale_templates {
        draft.platform.push(PlatformStep::UpdateTemplate { shard });
        draft.not_ready(Reason::Rolling, format!("Updating shard {shard}"));
    }
}

fn lacks_pod(topology: &Topology, shard: ShardIndex) -> bool {
    let size = topology.observation.stateful_sets.get(&shard).map_or(0, |set| set.size);
    (0..size).map(|ordinal| MemberId { shard, ordinal }).any(|id| {
        !topology.is_retired(id) && topology.members.get(&id).is_none_or(|it| it.pod.is_none())
    })
}

/// Deleting this unreachable pod loses no data.
fn is_expendable(topology: &Topology, member: &Member, pod: &PodView) -> bool {
    let host_is_ready =
        pod.host.as_ref().is_none_or(|host| topology.observation.ready_hosts.contains(host));
    let has_other_copy = topology.is_served(member.id.shard);
    // The kubelet may restart an exited container at any moment. Without a volume, it would then
    // have the only copy of new writes. A pod that was never reachable was never given slots.
    let last_seen_nodes = &topology.observation.facts.nodes;
    let may_serve_from_memory = topology.desired.ephemeral
        && last_seen_nodes.values().any(|last_seen| last_seen.pod_uid == pod.uid);
    if !host_is_ready {
        return false;
    }
    match pod.state {
        PodState::Pending(_) => true,
        PodState::Exited(_) => has_other_copy || !may_serve_from_memory,
        PodState::Running => has_other_copy,
        PodState::Stopping => false,
    }
}

/// Returns whether any pod is outdated.
pub fn advance(topology: &Topology, draft: &mut Draft) -> bool {
    let outdated: Vec<_> = pods(topology)
        .filter(|(member, pod)| !pod.up_to_date && !topology.is_leaving(member.id.shard))
        .map(|(member, _)| member.id)
        .collect();
    let is_unhealthy =
        |member| topology.node_in(member).is_some_and(|it| !is_working(topology, it));
    let next = outdated.iter().min_by_key(|&&member| {
        (!topology.template_is_up_to_date(member.shard), !is_unhealthy(member), member.shard)
    });
    let Some(shard) = next.map(|member| member.shard) else { return false };
    let progress = format!("{} pods are still to be replaced", outdated.len());

    if let Some(member) = straggler(topology) {
        let waiting = topology.describe_absence(member);
        draft.not_ready(Reason::Rolling, format!("{progress}; {waiting}"));
        return true;
    }
    if let Some(master) = topology.slot_owner(shard).filter(|_| topology.is_stable()) {
        roll_shard(topology, master, draft);
    } else if topology.is_stable() {
        replace_in_empty_shard(topology, shard, draft);
    }
    draft.not_ready(Reason::Rolling, progress);
    true
}

fn is_working(topology: &Topology, node: ReachableNode) -> bool {
    match node.master() {
        Some(master) => node.is_synced_with(master),
        None => {
            let owner = topology.slot_owner(node.shard());
            !node.is_stopping() && owner.is_none_or(|owner| owner.id() == node.id())
        }
    }
}

/// The member that the roll waits for. An outdated one that is reachable but cannot sync is not
/// waited for, because replacing it may fix that.
fn straggler(topology: &Topology) -> Option<MemberId> {
    let mut members = (0..topology.desired.masters).flat_map(|shard| {
        (0..sizing::wanted_size(topology, shard)).map(move |ordinal| MemberId { shard, ordinal })
    });
    members.find(|&member| {
        topology.node_in(member).is_none_or(|node| {
            node.is_stopping() || (node.pod.up_to_date && !is_working(topology, node))
        })
    })
}

fn roll_shard(topology: &Topology, master: ReachableNode, draft: &mut Draft) {
    let shard = master.shard();
    if !topology.template_is_up_to_date(shard) {
        draft.platform.push(PlatformStep::UpdateTemplate { shard });
        return;
    }
    let outdated_replicas = topology.active_in(shard).filter(|node| {
        let holds_own_data = node.master().is_none() && node.view.keys > 0;
        !node.pod.up_to_date && node.view.slots.is_empty() && !holds_own_data
    });
    if let Some(replica) = outdated_replicas.min_by_key(|node| node.is_synced_with(master.id())) {
        if !replica.is_redirecting_clients() {
            replace(replica, replica.is_synced_with(master.id()), draft);
        }
    } else if master.pod.up_to_date {
        // What is left in this shard is stopping, or waits to be drained.
    } else if let Some(successor) =
        spread::best_successor(topology, topology.synced_replicas(master))
    {
        draft.hand_over(master, successor, Reason::Rolling, "before it is replaced");
    } else if topology.desired.replicas_per_master == 0 && master.is_durable() {
        if master.view.aof_is_complete {
            replace(master, true, draft);
        } else {
            let name = master.name();
            draft.not_ready(Reason::Rolling, format!("Waiting for {name} to write its whole AOF"));
        }
    }
}

/// A shard that has no slots yet may be waiting because its pods are outdated.
fn replace_in_empty_shard(topology: &Topology, shard: ShardIndex, draft: &mut Draft) {
    let is_outdated = |node: &ReachableNode| !node.pod.up_to_date && node.view.keys == 0;
    if !topology.template_is_up_to_date(shard) {
        draft.platform.push(PlatformStep::UpdateTemplate { shard });
    } else if let Some(node) = topology.active_in(shard).find(is_outdated) {
        replace(node, false, draft);
    }
}

/// A disruption budget does not count a node that serves nothing, and may refuse to evict it.
fn replace(node: ReachableNode, is_serving: bool, draft: &mut Draft) {
    let (member, pod_uid) = (node.member.id, node.pod.uid.clone());
    draft.platform.push(if is_serving {
        PlatformStep::Evict { member, pod_uid }
    } else {
        PlatformStep::Delete { member, pod_uid }
    });
    draft.event("Replacing", format!("Replacing {} to match the spec", node.name()));
}
