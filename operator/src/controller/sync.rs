//! The objects that follow from the spec alone, with no planning. Each is written only when it differs.

use std::collections::{BTreeMap, BTreeSet};

use kube::{Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use slotwise_plan::{ClusterPhase, MemberId, Observation};

use super::api::{ClusterApi, ObjectKind};
use super::inventory::{CachedList, Inventory};
use super::{Error, jobs};
use crate::objects::{Blueprint, ExternalAddress, fingerprint};

/// The fingerprint of what was last applied. Comparing fields cannot notice one that is no longer wanted.
const APPLIED_ANNOTATION: &str = "slotwise.dev/applied";

/// What pods need in order to start and find each other. No shard is created without these.
pub async fn sync_essentials(
    api: &ClusterApi<'_>,
    blueprint: &Blueprint,
    inventory: &Inventory,
    observation: &Observation,
    external: &BTreeMap<String, ExternalAddress>,
) -> Result<(), Error> {
    sync(api, ObjectKind::ConfigMap, vec![blueprint.config_map(external)], &inventory.config_maps)
        .await?;
    let open = is_open(api, inventory, observation);
    let pods = observation.stateful_sets.iter().flat_map(|(&shard, set)| {
        (0..set.size).map(move |ordinal| api.names.pod(MemberId { shard, ordinal }))
    });
    // A pod on its way out keeps its address until it is gone.
    let running = observation.members.iter().filter(|member| member.pod.is_some());
    let pods: BTreeSet<_> = pods.chain(running.map(|member| member.name.clone())).collect();
    let mut services = vec![blueprint.nodes_service(), blueprint.client_service(open)];
    services.extend(blueprint.external_services(pods.into_iter(), open));
    sync(api, ObjectKind::Service, services, &inventory.services).await
}

pub async fn sync_others(
    api: &ClusterApi<'_>,
    blueprint: &Blueprint,
    inventory: &Inventory,
    observation: &Observation,
) -> Vec<Error> {
    let budgets = observation
        .stateful_sets
        .iter()
        .map(|(shard, set)| blueprint.disruption_budget(*shard, set.size));
    let policy = blueprint.network_policy(api.context.client.default_namespace());
    // A backup of a half-restored cluster could make a good one be pruned.
    let backup = blueprint.backup_cron_job().filter(|_| is_open(api, inventory, observation));
    let outcomes = [
        sync(api, ObjectKind::Budget, budgets.collect(), &inventory.budgets).await,
        (sync(api, ObjectKind::NetworkPolicy, Vec::from_iter(policy), &inventory.network_policies)
            .await)
            .map_err(|error| error.attribute_to("spec.networkPolicy")),
        (sync(api, ObjectKind::CronJob, Vec::from_iter(backup), &inventory.cron_jobs).await)
            .map_err(|error| error.attribute_to("spec.backup")),
    ];
    outcomes.into_iter().filter_map(Result::err).collect()
}

fn is_open(api: &ClusterApi, inventory: &Inventory, observation: &Observation) -> bool {
    observation.facts.phase == ClusterPhase::Formed
        && !jobs::restore_is_unfinished(api.names, inventory)
}

/// Applies what is `wanted`, and deletes what was applied earlier and is not.
async fn sync<K>(
    api: &ClusterApi<'_>,
    kind: ObjectKind,
    wanted: Vec<K>,
    present: &CachedList<K>,
) -> Result<(), Error>
where
    K: Resource + Clone + Serialize + DeserializeOwned,
{
    let names: Vec<String> = wanted.iter().map(ResourceExt::name_any).collect();
    for (name, mut object) in names.iter().zip(wanted) {
        let applied = fingerprint(&json!(object));
        object.annotations_mut().insert(APPLIED_ANNOTATION.to_owned(), applied);
        match present.named(name) {
            Some(live) if contains(&json!(live), &json!(object)) => continue,
            Some(_) => {}
            None => api.check_name_is_free(kind, name).await?,
        }
        api.apply(kind, name, &api.manifest(kind, &object)).await?;
    }
    for live in present.iter() {
        let is_ours = live.annotations().contains_key(APPLIED_ANNOTATION);
        if is_ours && !names.contains(&live.name_any()) && live.meta().deletion_timestamp.is_none()
        {
            api.delete(kind, &live.name_any(), &live.uid().unwrap_or_default()).await?;
        }
    }
    Ok(())
}

/// Whether `live` has everything in `wanted`. The server and other controllers add more.
fn contains(live: &Value, wanted: &Value) -> bool {
    match (live, wanted) {
        (Value::Object(live), Value::Object(wanted)) => wanted
            .iter()
            .all(|(key, wanted)| live.get(key).is_some_and(|live| contains(live, wanted))),
        (Value::Array(live), Value::Array(wanted)) => {
            wanted.iter().all(|wanted| live.iter().any(|live| contains(live, wanted)))
        }
        _ => live == wanted,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn added_fields_are_no_difference_but_changed_and_missing_ones_are() {
        let wanted = json!({"spec": {"ports": [{"port": 6379}]}});
        assert!(contains(
            &json!({"spec": {"ip": "x", "ports": [{"port": 1}, {"port": 6379, "nodePort": 2}]}}),
            &wanted
        ));
        assert!(!contains(&json!({"spec": {"ports": [{"port": 6380}]}}), &wanted));
        assert!(!contains(&json!({"spec": {}}), &wanted));
    }
}
