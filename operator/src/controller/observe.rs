//! Turns Kubernetes objects into the planner's observation. The nodes are asked afterwards.

use std::collections::BTreeMap;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ContainerStatus, PersistentVolumeClaim, Pod};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::ResourceExt;
use slotwise_plan::{
    Facts, Member, MemberId, Observation, Overrides, PodAddress, PodState, PodView, RestoreState,
    StatefulSetView, VolumeState,
};

use super::hosts::{Host, Hosts};
use super::inventory::Inventory;
use crate::crd::Quantity;
use crate::objects::{Blueprint, CLIENT_PORT, CONTAINER, REVISION_ANNOTATION};

pub fn observation(
    blueprint: &Blueprint,
    inventory: &Inventory,
    hosts: &Hosts,
    facts: Facts,
    overrides: Overrides,
    restore: RestoreState,
) -> Observation {
    let (names, revision) = (&blueprint.names, blueprint.revision());
    let blank = |id: MemberId| Member {
        id,
        name: names.pod(id),
        pod: None,
        volume: VolumeState::Absent,
        node: None,
        node_error: None,
    };
    let mut members = BTreeMap::new();
    for pod in inventory.pods.iter() {
        if let Some(id) = names.member_of_pod(&pod.name_any()) {
            let host = host_name(pod).and_then(|name| hosts.get(name));
            members.entry(id).or_insert_with(|| blank(id)).pod =
                Some(pod_view(blueprint, pod, host, &revision));
        }
    }
    for claim in inventory.claims.iter() {
        if let Some(id) = names.member_of_claim(&claim.name_any()) {
            members.entry(id).or_insert_with(|| blank(id)).volume = volume(claim);
        }
    }
    let stateful_sets = inventory.stateful_sets.iter().filter_map(|set| {
        Some((names.shard_of(&set.name_any())?, stateful_set_view(set, &revision)))
    });
    let earlier_hosts = facts.nodes.values().filter_map(|last_seen| last_seen.host.as_ref());
    let ready_hosts = (inventory.pods.iter().filter_map(host_name).chain(earlier_hosts))
        .filter(|name| hosts.get(name).is_some_and(|host| host.is_ready()))
        .cloned()
        .collect();
    Observation {
        stateful_sets: stateful_sets.collect(),
        members: members.into_values().collect(),
        ready_hosts,
        facts,
        overrides,
        restore,
    }
}

fn size(set: &StatefulSet) -> u32 {
    set.spec.as_ref().and_then(|spec| spec.replicas?.try_into().ok()).unwrap_or(0)
}

pub fn host_name(pod: &Pod) -> Option<&String> {
    pod.spec.as_ref()?.node_name.as_ref()
}

pub fn container(pod: &Pod) -> Option<&ContainerStatus> {
    pod.status.as_ref()?.container_statuses.as_ref()?.iter().find(|status| status.name == CONTAINER)
}

pub fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    pod.metadata.deletion_timestamp.is_none()
        && conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

pub fn has_template(set: &StatefulSet, revision: &str) -> bool {
    let template = set.spec.as_ref().and_then(|spec| spec.template.metadata.as_ref());
    template.is_some_and(|template| has_revision(template, revision))
}

fn stateful_set_view(set: &StatefulSet, revision: &str) -> StatefulSetView {
    // Until its controller has seen the new template, a replaced pod could still get the old one.
    let seen = set.status.as_ref().and_then(|status| status.observed_generation)
        >= set.metadata.generation;
    StatefulSetView { size: size(set), template_up_to_date: seen && has_template(set, revision) }
}

fn has_revision(metadata: &ObjectMeta, revision: &str) -> bool {
    let found = metadata.annotations.as_ref().and_then(|all| all.get(REVISION_ANNOTATION));
    found.is_some_and(|found| found == revision)
}

fn volume(claim: &PersistentVolumeClaim) -> VolumeState {
    match claim.metadata.deletion_timestamp {
        Some(_) => VolumeState::Deleting,
        None => VolumeState::Present { uid: claim.uid().unwrap_or_default() },
    }
}

fn pod_view(blueprint: &Blueprint, pod: &Pod, host: Option<Host>, revision: &str) -> PodView {
    let ip = pod.status.as_ref().and_then(|status| status.pod_ip.as_ref()?.parse().ok());
    let tls_name = blueprint.spec.tls.as_ref().map(|_| blueprint.names.pod_domain(&pod.name_any()));
    PodView {
        uid: pod.uid().unwrap_or_default(),
        state: state(pod, host.as_ref().is_some_and(Host::is_ready)),
        address: ip.map(|ip| PodAddress { ip, port: CLIENT_PORT, tls_name }),
        host: host_name(pod).cloned(),
        zone: host.as_ref().and_then(Host::zone),
        host_cordoned: host.as_ref().is_some_and(Host::is_cordoned),
        up_to_date: has_revision(&pod.metadata, revision),
        memory_limit: memory_limit(pod),
    }
}

fn state(pod: &Pod, host_is_ready: bool) -> PodState {
    let status = pod.status.clone().unwrap_or_default();
    let container = container(pod);
    let now = container.and_then(|status| status.state.clone()).unwrap_or_default();
    let last_end = container.and_then(|status| status.last_state.clone()?.terminated);
    let waiting = now.waiting.and_then(|waiting| waiting.reason);
    if let Some(end) = now.terminated.or(last_end.filter(|_| now.running.is_none())) {
        let last_log_line =
            end.message.as_deref().and_then(|log| log.lines().last()).map(str::to_owned);
        let causes: Vec<_> = [waiting, end.reason, last_log_line].into_iter().flatten().collect();
        return PodState::Exited(causes.join(": "));
    }
    // The control plane also fails the pods of a host that it has lost, which proves nothing.
    if host_is_ready && matches!(status.phase.as_deref(), Some("Failed" | "Succeeded")) {
        return PodState::Exited(status.reason.unwrap_or_default());
    }
    if pod.metadata.deletion_timestamp.is_some() {
        return PodState::Stopping;
    }
    if now.running.is_some() {
        return PodState::Running;
    }
    let unscheduled = status.conditions.into_iter().flatten().find(|c| c.type_ == "PodScheduled");
    PodState::Pending(waiting.or(unscheduled.and_then(|c| c.message)).unwrap_or_default())
}

/// A pod that was resized in place reports the limit in force, which may lag its spec.
fn memory_limit(pod: &Pod) -> Option<u64> {
    let asked =
        || pod.spec.as_ref()?.containers.iter().find(|c| c.name == CONTAINER)?.resources.as_ref();
    let resources = container(pod).and_then(|status| status.resources.as_ref()).or_else(asked)?;
    Quantity::from(resources.limits.as_ref()?.get("memory")?).whole_units().ok()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn state_of(deleting: bool, status: Value, host_is_ready: bool) -> PodState {
        let metadata = json!({"deletionTimestamp": deleting.then_some("2026-01-01T00:00:00Z")});
        state(
            &serde_json::from_value(json!({"metadata": metadata, "status": status})).unwrap(),
            host_is_ready,
        )
    }

    fn with_container(state: Value, last_state: Value) -> Value {
        json!({"containerStatuses": [{"name": "node", "state": state, "lastState": last_state}]})
    }

    #[test]
    fn a_process_has_exited_only_when_its_kubelet_says_so() {
        let killed = json!({"terminated": {"exitCode": 137, "reason": "OOMKilled"}});
        let backing_off = json!({"waiting": {"reason": "CrashLoopBackOff"}});
        assert_eq!(
            state_of(false, with_container(backing_off, killed.clone()), true),
            PodState::Exited("CrashLoopBackOff: OOMKilled".into())
        );
        let restarted = with_container(json!({"running": {}}), killed);
        assert_eq!(state_of(false, restarted.clone(), true), PodState::Running);
        assert_eq!(state_of(true, restarted.clone(), false), PodState::Stopping);

        let mut failed = restarted;
        failed["phase"] = json!("Failed");
        assert_eq!(state_of(false, failed.clone(), false), PodState::Running);
        assert_eq!(state_of(false, failed, true), PodState::Exited(String::new()));
    }

    #[test]
    fn a_pod_that_never_ran_says_why() {
        let no_image = with_container(json!({"waiting": {"reason": "ErrImagePull"}}), json!({}));
        assert_eq!(state_of(false, no_image, true), PodState::Pending("ErrImagePull".into()));
        let no_room =
            json!({"conditions": [{"type": "PodScheduled", "status": "False", "message": "full"}]});
        assert_eq!(state_of(false, no_room, false), PodState::Pending("full".into()));
    }
}
