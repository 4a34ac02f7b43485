//! Carries out the planner's steps on Kubernetes objects.

use std::collections::BTreeMap;

use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec};
use kube::ResourceExt;
use serde_json::json;
use slotwise_plan::{MemberId, PlatformStep, Role};

use super::Error;
use super::api::{ClusterApi, ObjectKind};
use super::inventory::Inventory;
use crate::objects::{Blueprint, ROLE_LABEL};

pub async fn apply(
    api: &ClusterApi<'_>,
    blueprint: &Blueprint,
    inventory: &Inventory,
    step: &PlatformStep,
) -> Result<(), Error> {
    let names = api.names;
    let present = |shard| inventory.stateful_sets.named(&names.shard(shard));
    match step {
        PlatformStep::CreateOrScale { shard, size } => {
            let wanted = blueprint.stateful_set(*shard, *size);
            let Some(set) = present(*shard) else {
                api.check_name_is_free(ObjectKind::StatefulSet, &wanted.name_any()).await?;
                return api.store(ObjectKind::StatefulSet, &wanted).await;
            };
            change(api, set, |spec| spec.replicas = wanted.spec.and_then(|wanted| wanted.replicas))
                .await
        }
        PlatformStep::UpdateTemplate { shard } => match present(*shard) {
            Some(set) if !super::observe::has_template(set, &blueprint.revision()) => {
                change(api, set, |spec| spec.template = blueprint.pod_template(*shard)).await
            }
            _ => Ok(()),
        },
        PlatformStep::RemoveShard { shard } => match present(*shard) {
            Some(set) => {
                api.delete(ObjectKind::StatefulSet, &set.name_any(), &set.uid().unwrap_or_default())
                    .await
            }
            None => Ok(()),
        },
        PlatformStep::Evict { member, pod_uid } => api.evict(&names.pod(*member), pod_uid).await,
        PlatformStep::Delete { member, pod_uid } => {
            api.delete(ObjectKind::Pod, &names.pod(*member), pod_uid).await
        }
        PlatformStep::DeleteVolume { member, uid } => {
            api.delete(ObjectKind::Claim, &names.claim(*member), uid).await
        }
        PlatformStep::StartRestore => match blueprint.restore_job() {
            Some(job) => {
                api.check_name_is_free(ObjectKind::Job, &job.name_any()).await?;
                api.store(ObjectKind::Job, &job)
                    .await
                    .map_err(|error| error.attribute_to("spec.bootstrap"))
            }
            None => Ok(()),
        },
    }
}

async fn change(
    api: &ClusterApi<'_>,
    set: &StatefulSet,
    edit: impl FnOnce(&mut StatefulSetSpec),
) -> Result<(), Error> {
    let mut set = set.clone();
    edit(set.spec.get_or_insert_default());
    api.store(ObjectKind::StatefulSet, &set).await
}

/// Takes over StatefulSets that `kubectl delete --cascade=orphan` left running.
pub async fn adopt_orphans(
    api: &ClusterApi<'_>,
    blueprint: &Blueprint,
    inventory: &Inventory,
) -> Result<(), Error> {
    for set in inventory.stateful_sets.iter().filter(|set| set.owner_references().is_empty()) {
        let mut set = set.clone();
        set.owner_references_mut().push(blueprint.owner.clone());
        api.store(ObjectKind::StatefulSet, &set).await?;
    }
    Ok(())
}

/// A claim that was made by hand, from a snapshot say, lacks the labels by which it is listed.
pub async fn adopt_claims(
    api: &ClusterApi<'_>,
    blueprint: &Blueprint,
    inventory: &Inventory,
) -> Result<(), Error> {
    let members = inventory.pods.iter().filter_map(|pod| api.names.member_of_pod(&pod.name_any()));
    let claims: Vec<_> = members.map(|member| api.names.claim(member)).collect();
    for claim in claims {
        if !blueprint.spec.storage.ephemeral && inventory.claims.named(&claim).is_none() {
            let patch = json!({"metadata": {"labels": api.names.match_labels()}});
            api.merge(ObjectKind::Claim, &claim, &patch).await?;
        }
    }
    Ok(())
}

/// A pod whose role is unknown keeps its label.
pub async fn label_roles(
    api: &ClusterApi<'_>,
    inventory: &Inventory,
    roles: &BTreeMap<MemberId, Role>,
) -> Result<(), Error> {
    for pod in inventory.pods.iter() {
        let Some(member) = api.names.member_of_pod(&pod.name_any()) else { continue };
        let label = pod.labels().get(ROLE_LABEL).map(String::as_str);
        let wanted = match roles.get(&member) {
            Some(Role::Master) => "master",
            Some(Role::Replica) => "replica",
            None => continue,
        };
        if label != Some(wanted) {
            let patch = json!({"metadata": {"labels": {ROLE_LABEL: wanted}}});
            api.merge(ObjectKind::Pod, &pod.name_any(), &patch).await?;
        }
    }
    Ok(())
}
