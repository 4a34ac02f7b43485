//! Turns the draft into a plan, with a report that says what is being done or must be.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use slotwise_types::SlotSet;

use super::draft::{Blocker, Draft};
use super::masters::ShardMasters;
use super::topology::Topology;
use super::{reshard, sizing};
use crate::{
    ACCEPT_DATA_LOSS, CONFIRM_STOPPED, ClusterPhase, Condition, MemberId, Plan, Reason, Role,
    ShardIndex, ShardReport, StatusReport,
};

const AFTER_A_STEP: Duration = Duration::from_millis(100);
const WHILE_NODES_WORK: Duration = Duration::from_millis(250);
const WHILE_WAITING: Duration = Duration::from_secs(1);
const WHILE_IDLE: Duration = Duration::from_secs(3);

/// A condition's message lists this many causes, and counts the rest.
const CAUSES_SHOWN: usize = 3;

pub fn finish(topology: &Topology, shard_masters: &ShardMasters, mut draft: Draft) -> Plan {
    note_missing_members(topology, &mut draft);
    let served = served_slots(topology);
    let available = available(topology, &served);
    if !available.is_true && draft.blockers.is_empty() {
        draft.not_ready(available.reason, available.message.clone());
    }
    if draft.blockers.is_empty() && !(draft.platform.is_empty() && draft.nodes.is_empty()) {
        draft.not_ready(Reason::Configuring, "Bringing the pods in line with the spec");
    }
    let is_formed = topology.observation.facts.phase == ClusterPhase::Formed;
    let mut report = StatusReport {
        available,
        ready: ready(&draft.blockers),
        degraded: degraded(topology, shard_masters),
        masters: topology.ownership.owners.len() as u32,
        slots_served: served.len() as u32,
        slots_to_move: if is_formed { reshard::slots_to_move(topology) as u32 } else { 0 },
        shards: topology
            .shards()
            .into_iter()
            .map(|it| describe_shard(topology, shard_masters, it))
            .collect(),
        roles: roles(topology, shard_masters),
    };
    if topology.desired.paused {
        let message =
            format!("spec.paused is set, so nothing is changed. {}", report.ready.message);
        report.ready = Condition { reason: Reason::Paused, message, ..report.ready };
        draft = Draft::new(topology.observation.facts.clone());
    }
    Plan {
        recheck_after: recheck_interval(topology, &draft, report.ready.reason),
        facts: Some(draft.facts).filter(|facts| *facts != topology.observation.facts),
        platform: draft.platform,
        nodes: draft.nodes,
        events: draft.events,
        report,
    }
}

fn recheck_interval(topology: &Topology, draft: &Draft, reason: Reason) -> Duration {
    let retrying = topology.nodes.values().any(|node| node.view.migration_failure.is_some());
    let acted = !draft.nodes.is_empty() || draft.facts != topology.observation.facts;
    match reason {
        Reason::Resharding if retrying => WHILE_WAITING,
        _ if acted => AFTER_A_STEP,
        Reason::Ready | Reason::Paused | Reason::ScaleInHeld => WHILE_IDLE,
        Reason::Forming
        | Reason::FailingOver
        | Reason::Resharding
        | Reason::Joining
        | Reason::SyncingReplicas => WHILE_NODES_WORK,
        _ => WHILE_WAITING,
    }
}

fn note_missing_members(topology: &Topology, draft: &mut Draft) {
    for shard in topology.shards() {
        let provided = topology.observation.stateful_sets.get(&shard).map_or(0, |set| set.size);
        for ordinal in 0..provided.max(sizing::wanted_size(topology, shard)) {
            let member = MemberId { shard, ordinal };
            let is_missing = topology.node_in(member).is_none_or(|node| node.is_stopping());
            if is_missing && !topology.is_retired(member) {
                draft.not_ready(Reason::WaitingForPods, topology.describe_absence(member));
            }
        }
    }
}

/// A master that the operator cannot reach still serves clients if all nodes see it as healthy.
fn served_slots(topology: &Topology) -> SlotSet {
    let serves = |id| match topology.node(id) {
        Some(node) => topology.is_serving(id) && node.view.cluster_ok,
        None => topology.gossip_about(id).all(|peer| peer.healthy),
    };
    let owners = topology.ownership.owners.iter().filter(|(id, _)| serves(**id));
    owners.map(|(_, owned)| &owned.slots).chain([&topology.ownership.disputed]).collect()
}

fn condition(is_true: bool, reason: Reason, message: impl Into<String>) -> Condition {
    Condition { is_true, reason, message: message.into() }
}

fn available(topology: &Topology, served: &SlotSet) -> Condition {
    let unserved = served.complement();
    match topology.observation.facts.phase {
        ClusterPhase::Forming => condition(false, Reason::Forming, "The cluster is not formed yet"),
        ClusterPhase::Restoring => {
            condition(false, Reason::Restoring, "The initial data is not loaded yet")
        }
        ClusterPhase::Formed if unserved.is_empty() => {
            condition(true, Reason::AllSlotsServed, "Every slot is served")
        }
        ClusterPhase::Formed => {
            condition(false, Reason::SlotsUnserved, format!("Slots {unserved} are not served"))
        }
    }
}

fn ready(blockers: &[Blocker]) -> Condition {
    let Some(reason) = blockers.iter().map(|blocker| blocker.reason).min() else {
        return condition(true, Reason::Ready, "The cluster matches its spec");
    };
    let with_reason = || blockers.iter().filter(|blocker| blocker.reason == reason);
    let mut message = summarise(with_reason().map(|blocker| blocker.message.as_str()));
    let values: BTreeSet<_> = with_reason().filter_map(|it| it.override_value.as_deref()).collect();
    if !values.is_empty() {
        let values = values.into_iter().collect::<Vec<_>>().join(",");
        message += &if reason == Reason::DataLost {
            format!(". To accept that loss, set the annotation {ACCEPT_DATA_LOSS}={values}")
        } else {
            format!(". If you are sure of that, set the annotation {CONFIRM_STOPPED}={values}")
        };
    }
    condition(false, reason, message)
}

fn summarise<'a>(causes: impl Iterator<Item = &'a str>) -> String {
    let mut seen = BTreeSet::new();
    let causes: Vec<_> = causes.filter(|cause| seen.insert(*cause)).collect();
    let shown = causes[..causes.len().min(CAUSES_SHOWN)].join("; ");
    match causes.len().saturating_sub(CAUSES_SHOWN) {
        0 => shown,
        more => format!("{shown}; and {more} more"),
    }
}

fn degraded(topology: &Topology, shard_masters: &ShardMasters) -> Condition {
    if topology.desired.replicas_per_master == 0 {
        return condition(false, Reason::NoReplicasWanted, "spec.replicasPerMaster is 0");
    }
    let (mut unprotected, mut crowded) = (Vec::new(), Vec::new());
    for shard in topology.shards().into_iter().filter(|it| topology.owners_in(*it).count() > 0) {
        let master = shard_masters.get(&shard).copied();
        let replicas: Vec<_> = master.iter().flat_map(|it| topology.synced_replicas(*it)).collect();
        let host = master.and_then(|master| master.pod.host.as_ref());
        if replicas.is_empty() {
            unprotected.push(format!("Shard {shard} has no synced replica"));
        } else if let Some(host) = host
            && replicas.iter().all(|replica| replica.pod.host.as_ref() == Some(host))
        {
            crowded.push(format!("Every copy of shard {shard} is on host {host}"));
        }
    }
    for (reason, causes) in
        [(Reason::ReplicaMissing, unprotected), (Reason::CopiesShareHost, crowded)]
    {
        if !causes.is_empty() {
            return condition(true, reason, summarise(causes.iter().map(String::as_str)));
        }
    }
    condition(false, Reason::Redundant, "Every shard with slots has a synced replica")
}

fn describe_shard(
    topology: &Topology,
    shard_masters: &ShardMasters,
    shard: ShardIndex,
) -> ShardReport {
    let master = shard_masters.get(&shard).copied();
    let master_id = master.map(|master| master.id()).or_else(|| topology.owners_in(shard).next());
    let owned_slots = topology.owners_in(shard).filter_map(|id| topology.ownership.owners.get(&id));
    ShardReport {
        shard,
        master: master_id.map(|id| topology.node_name(id)),
        master_id,
        slots: owned_slots.map(|owned| &owned.slots).collect(),
        synced_replicas: master.iter().flat_map(|it| topology.synced_replicas(*it)).count() as u32,
    }
}

fn roles(topology: &Topology, shard_masters: &ShardMasters) -> BTreeMap<MemberId, Role> {
    let mut roles = BTreeMap::new();
    for &master in shard_masters.values() {
        // An unreachable former master must lose its label too.
        roles.extend(topology.members_in(master.shard()).map(|member| (member.id, Role::Replica)));
        roles.insert(master.member.id, Role::Master);
    }
    let replicas = topology.nodes.values().filter(|node| node.master().is_some());
    roles.extend(replicas.map(|node| (node.member.id, Role::Replica)));
    roles
}
