//! Grows volumes. A StatefulSet's claim template cannot change, so the claims are patched.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use k8s_openapi::apimachinery::pkg::api::resource;
use kube::ResourceExt;
use serde_json::json;

use super::Error;
use super::api::{ClusterApi, ObjectKind};
use super::inventory::Inventory;
use crate::crd::{InvalidField, Quantity, RedisClusterSpec};

/// Compares with the claims rather than with an earlier spec, so that a growth which the storage
/// class refused can be taken back.
pub fn check_size(spec: &RedisClusterSpec, inventory: &Inventory) -> Result<(), InvalidField> {
    match inventory.claims.iter().filter_map(requested).min_by_key(bytes) {
        Some(smallest) if bytes(&spec.storage.size) < bytes(&smallest) => Err(InvalidField::new(
            "spec.storage.size",
            format_args!("volumes cannot shrink, and these have {smallest}"),
        )),
        _ => Ok(()),
    }
}

/// Returns the claims that are still too small.
pub async fn grow(
    api: &ClusterApi<'_>,
    spec: &RedisClusterSpec,
    inventory: &Inventory,
) -> Result<Vec<String>, Error> {
    let wanted = &spec.storage.size;
    let is_short = |size: Option<Quantity>| size.is_some_and(|size| bytes(&size) < bytes(wanted));
    let mut growing = Vec::new();
    for claim in inventory.claims.iter().filter(|claim| claim.metadata.deletion_timestamp.is_none())
    {
        // Only a bound claim has a capacity, and only a bound claim can be changed.
        if is_short(claim.status.as_ref().and_then(|status| storage(&status.capacity))) {
            if is_short(requested(claim)) {
                let patch = json!({"spec": {"resources": {"requests": {"storage": wanted}}}});
                api.merge(ObjectKind::Claim, &claim.name_any(), &patch).await?;
            }
            growing.push(claim.name_any());
        }
    }
    Ok(growing)
}

fn requested(claim: &PersistentVolumeClaim) -> Option<Quantity> {
    storage(&claim.spec.as_ref()?.resources.as_ref()?.requests)
}

fn storage(amounts: &Option<BTreeMap<String, resource::Quantity>>) -> Option<Quantity> {
    amounts.as_ref()?.get("storage").map(Quantity::from)
}

fn bytes(size: &Quantity) -> u64 {
    size.whole_units().unwrap_or(0)
}
