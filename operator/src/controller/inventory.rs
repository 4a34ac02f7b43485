//! A cluster's Kubernetes objects. A kind is listed again after a watch event or a write of our own,
//! so a reconcile never sees the world as it was before the previous one, and an idle cluster costs
//! the API server nothing.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::{CronJob, Job};
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::Resource;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::Error;
use super::api::{ClusterApi, Kind};
use crate::objects::Names;

/// Bounds the harm of a watch that has silently stopped.
const MAX_AGE: Duration = Duration::from_secs(300);

/// When each listing that is still current was made.
#[derive(Default)]
pub struct Freshness(Mutex<HashMap<(Names, Kind), Instant>>);

impl Freshness {
    pub fn expire(&self, names: &Names, kind: Kind) {
        self.0.lock().remove(&(names.clone(), kind));
    }

    pub fn expire_everywhere(&self, expired: Kind) {
        self.0.lock().retain(|(_, kind), _| *kind != expired);
    }

    pub fn retain_clusters(&self, keep: impl Fn(&Names) -> bool) {
        self.0.lock().retain(|(names, _), _| keep(names));
    }

    /// Whether the caller must list again. The new listing counts from now, so that a change
    /// which arrives while it is under way expires it.
    fn renew(&self, names: &Names, kind: Kind) -> bool {
        let mut listed = self.0.lock();
        let key = (names.clone(), kind);
        let expired = listed.get(&key).is_none_or(|at| at.elapsed() > MAX_AGE);
        if expired {
            listed.insert(key, Instant::now());
        }
        expired
    }
}

#[derive(Default)]
pub struct Inventory {
    pub pods: Listing<Pod>,
    pub claims: Listing<PersistentVolumeClaim>,
    pub stateful_sets: Listing<StatefulSet>,
    pub services: Listing<Service>,
    pub config_maps: Listing<ConfigMap>,
    pub budgets: Listing<PodDisruptionBudget>,
    pub network_policies: Listing<NetworkPolicy>,
    pub cron_jobs: Listing<CronJob>,
    pub jobs: Listing<Job>,
}

impl Inventory {
    pub async fn refresh(&mut self, api: &ClusterApi<'_>) -> Result<(), Error> {
        // Pods before claims: a pod's claim is made first, so it is never missed for being newer.
        if self.pods.refresh(api, Kind::Pod).await? {
            api.context.freshness.expire(api.names, Kind::Claim);
        }
        tokio::try_join!(
            self.claims.refresh(api, Kind::Claim),
            self.stateful_sets.refresh(api, Kind::StatefulSet),
            self.services.refresh(api, Kind::Service),
            self.config_maps.refresh(api, Kind::ConfigMap),
            self.budgets.refresh(api, Kind::Budget),
            self.network_policies.refresh(api, Kind::NetworkPolicy),
            self.cron_jobs.refresh(api, Kind::CronJob),
            self.jobs.refresh(api, Kind::Job),
        )?;
        Ok(())
    }
}

pub struct Listing<K> {
    /// `None` before the first listing, and after one that did not finish.
    objects: Option<Vec<K>>,
}

impl<K> Default for Listing<K> {
    fn default() -> Self {
        Self { objects: None }
    }
}

impl<K: Resource + Clone + DeserializeOwned> Listing<K> {
    /// Returns whether it had to list.
    async fn refresh(&mut self, api: &ClusterApi<'_>, kind: Kind) -> Result<bool, Error> {
        let stale = api.context.freshness.renew(api.names, kind) || self.objects.is_none();
        if stale {
            self.objects = None;
            self.objects = Some(api.list_matching(kind, &api.names.selector()).await?);
        }
        Ok(stale)
    }

    pub fn iter(&self) -> impl Iterator<Item = &K> {
        self.objects.iter().flatten()
    }

    pub fn named(&self, name: &str) -> Option<&K> {
        self.iter().find(|object| object.meta().name.as_deref() == Some(name))
    }

    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }
}
