//! Replaces processes that no longer match the spec: a shard at a time, replicas first.
//!
//! Any recreated pod gets its shard's newest template, so a template changes only when the shard's
//! turn has come. A bad one then costs one replica of one shard.

use std::collections::BTreeSet;

use super::draft::Draft;
use super::topology::{Live, Topology};
use super::{sizing, spread};
use crate::{Member, MemberId, PlatformStep, Process, ProcessState, Reason, ShardId, Volume};

fn template_is_current(topology: &Topology, shard: ShardId) -> bool {
    topology.observation.groups.get(&shard).is_none_or(|group| group.template_current)
}

fn processes<'a>(topology: &Topology<'a>) -> impl Iterator<Item = (&'a Member, &'a Process)> {
    let staying = topology.members.values().filter(|member| !topology.is_retired(member.id));
    staying.filter_map(|member| Some((*member, member.process.as_ref()?)))
}

/// A lone master whose data is only in memory needs a replica to hand over to for its turn.
pub fn borrows_replica(topology: &Topology, shard: ShardId) -> bool {
    let only = topology.node_in(MemberId { shard, ordinal: 0 });
    topology.desired.replicas_per_master == 0
        && template_is_current(topology, shard)
        && only.is_some_and(|node| !node.process.current && !node.is_durable())
}

/// Replaces processes that do no work and never will. This is how reverting a spec mends a roll.
pub fn repair(topology: &Topology, draft: &mut Draft) {
    let has_failed = |process: &Process| {
        matches!(process.state, ProcessState::Pending(_) | ProcessState::Exited(_))
    };
    let spec_is_suspect = processes(topology)
        .any(|(member, process)| process.current && member.node.is_none() && has_failed(process));
    let mut stale_templates = BTreeSet::new();

    for (member, process) in processes(topology).filter(|(member, _)| member.node.is_none()) {
        let shard = member.id.shard;
        let never_ran = matches!(process.state, ProcessState::Pending(_));
        let waits_for_no_claim = never_ran
            && !topology.desired.ephemeral
            && !matches!(member.volume, Volume::Present { .. });
        let is_obsolete = !process.current && is_expendable(topology, member, process);
        if waits_for_no_claim || (is_obsolete && template_is_current(topology, shard)) {
            let instance = process.instance.clone();
            draft.platform.push(PlatformStep::Delete { member: member.id, instance });
        } else if is_obsolete && !spec_is_suspect {
            stale_templates.insert(shard);
        }
    }
    // A spec that was reverted before any restart leaves only the template to put back.
    for shard in topology.shards().into_iter().filter(|it| !template_is_current(topology, *it)) {
        let mut running =
            topology.members_in(shard).filter_map(|it| it.process.as_ref()).peekable();
        if running.peek().is_some() && running.all(|process| process.current) {
            stale_templates.insert(shard);
        }
    }
    // The platform may refuse a template's pods. No process shows that, and no roll gets past it.
    let lacking = topology.shards().into_iter().filter(|shard| lacks_process(topology, *shard));
    let (current, stale): (Vec<_>, Vec<_>) =
        lacking.partition(|shard| template_is_current(topology, *shard));
    if !spec_is_suspect && current.is_empty() {
        stale_templates.extend(stale.first());
    }
    for shard in stale_templates {
        draft.platform.push(PlatformStep::UpdateTemplate { shard });
        draft.not_ready(Reason::Rolling, format!("Updating shard {shard}"));
    }
}

fn lacks_process(topology: &Topology, shard: ShardId) -> bool {
    let size = topology.observation.groups.get(&shard).map_or(0, |group| group.size);
    (0..size).map(|ordinal| MemberId { shard, ordinal }).any(|id| {
        !topology.is_retired(id) && topology.members.get(&id).is_none_or(|it| it.process.is_none())
    })
}

/// Deleting this process, which does not answer, loses no data.
fn is_expendable(topology: &Topology, member: &Member, process: &Process) -> bool {
    let host_is_ready =
        process.host.as_ref().is_none_or(|host| topology.observation.ready_hosts.contains(host));
    let has_other_copy = topology.is_served(member.id.shard);
    // Its host may restart it at any moment, and without a volume it would then have the only
    // copy of new writes. One that never answered was never given slots.
    let sightings = &topology.observation.facts.nodes;
    let may_serve_from_memory = topology.desired.ephemeral
        && sightings.values().any(|sighting| sighting.instance == process.instance);
    host_is_ready
        && match process.state {
            ProcessState::Pending(_) => true,
            ProcessState::Exited(_) => has_other_copy || !may_serve_from_memory,
            ProcessState::Running => has_other_copy,
            ProcessState::Stopping => false,
        }
}

/// Returns whether any process is outdated.
pub fn advance(topology: &Topology, draft: &mut Draft) -> bool {
    let outdated: Vec<_> = processes(topology)
        .filter(|(member, process)| !process.current && !topology.is_leaving(member.id.shard))
        .map(|(member, _)| member.id)
        .collect();
    let is_unwell = |member| topology.node_in(member).is_some_and(|it| !is_working(topology, it));
    let turn = outdated.iter().min_by_key(|&&member| {
        (!template_is_current(topology, member.shard), !is_unwell(member), member.shard)
    });
    let Some(shard) = turn.map(|member| member.shard) else { return false };
    let progress = format!("{} pods are still to be replaced", outdated.len());

    if let Some(member) = straggler(topology) {
        let waiting = super::status::describe_absence(topology, member);
        draft.not_ready(Reason::Rolling, format!("{progress}; {waiting}"));
        return true;
    }
    if let Some(master) = topology.main_owner(shard).filter(|_| topology.is_at_rest()) {
        take_turn(topology, master, draft);
    } else if topology.is_at_rest() {
        replace_in_empty_shard(topology, shard, draft);
    }
    draft.not_ready(Reason::Rolling, progress);
    true
}

fn is_working(topology: &Topology, node: Live) -> bool {
    match node.master() {
        Some(master) => node.is_synced_with(master),
        None => {
            let owner = topology.main_owner(node.shard());
            !node.is_stopping() && owner.is_none_or(|owner| owner.id() == node.id())
        }
    }
}

/// The member that the roll waits for. An outdated one that answers but cannot sync is not waited
/// for, because replacing it may be the cure.
fn straggler(topology: &Topology) -> Option<MemberId> {
    let mut members = (0..topology.desired.masters).flat_map(|shard| {
        (0..sizing::wanted_size(topology, shard)).map(move |ordinal| MemberId { shard, ordinal })
    });
    members.find(|&member| {
        topology.node_in(member).is_none_or(|node| {
            node.is_stopping() || (node.process.current && !is_working(topology, node))
        })
    })
}

fn take_turn(topology: &Topology, master: Live, draft: &mut Draft) {
    let shard = master.shard();
    if !template_is_current(topology, shard) {
        draft.platform.push(PlatformStep::UpdateTemplate { shard });
        return;
    }
    let outdated_replicas = topology.active_in(shard).filter(|node| {
        let holds_own_data = node.master().is_none() && node.view.keys > 0;
        !node.process.current && node.view.slots.is_empty() && !holds_own_data
    });
    if let Some(replica) = outdated_replicas.min_by_key(|node| node.is_synced_with(master.id())) {
        if !replica.is_redirecting_clients() {
            replace(replica, replica.is_synced_with(master.id()), draft);
        }
    } else if master.process.current {
        // What is left in this shard is stopping, or waits to be drained.
    } else if let Some(successor) =
        spread::best_successor(topology, topology.synced_replicas(master))
    {
        draft.hand_over(master, successor, Reason::Rolling, "before it is replaced");
    } else if topology.desired.replicas_per_master == 0 && master.is_durable() {
        if master.view.aof_is_whole {
            replace(master, true, draft);
        } else {
            let name = master.name();
            draft.not_ready(Reason::Rolling, format!("Waiting for {name} to write its whole AOF"));
        }
    }
}

/// A shard that waits for its first slots may be waiting because its pods are wrong.
fn replace_in_empty_shard(topology: &Topology, shard: ShardId, draft: &mut Draft) {
    let is_outdated = |node: &Live| !node.process.current && node.view.keys == 0;
    if !template_is_current(topology, shard) {
        draft.platform.push(PlatformStep::UpdateTemplate { shard });
    } else if let Some(node) = topology.active_in(shard).find(is_outdated) {
        replace(node, false, draft);
    }
}

/// A disruption budget does not count a node that serves nothing, and may refuse to evict it.
fn replace(node: Live, is_serving: bool, draft: &mut Draft) {
    let (member, instance) = (node.member.id, node.process.instance.clone());
    draft.platform.push(if is_serving {
        PlatformStep::Evict { member, instance }
    } else {
        PlatformStep::Delete { member, instance }
    });
    draft.note("Replacing", format!("Replacing {} to match the spec", node.name()));
}
