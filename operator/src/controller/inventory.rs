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
use super::api::{ClusterApi, ObjectKind};
use crate::objects::Names;

/// A list is read again after this long, in case its watch has silently stopped.
const MAX_AGE: Duration = Duration::from_secs(300);

/// When each listing that is still current was made.
#[derive(Default)]
pub struct ListTimes(Mutex<HashMap<(Names, ObjectKind), Instant>>);

impl ListTimes {
    pub fn expire(&self, names: &Names, kind: ObjectKind) {
        self.0.lock().remove(&(names.clone(), kind));
    }

    pub fn expire_everywhere(&self, expired: ObjectKind) {
        self.0.lock().retain(|(_, kind), _| *kind != expired);
    }

    pub fn retain_clusters(&self, keep: impl Fn(&Names) -> bool) {
        self.0.lock().retain(|(names, _), _| keep(names));
    }

    /// Whether the caller must list again. The new listing counts from now, so that a change
    /// which arrives while it is under way expires it.
    fn renew(&self, names: &Names, kind: ObjectKind) -> bool {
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
    pub pods: CachedList<Pod>,
    pub claims: CachedList<PersistentVolumeClaim>,
    pub stateful_sets: CachedList<StatefulSet>,
    pub services: CachedList<Service>,
    pub config_maps: CachedList<ConfigMap>,
    pub budgets: CachedList<PodDisruptionBudget>,
    pub network_policies: CachedList<NetworkPolicy>,
    pub cron_jobs: CachedList<CronJob>,
    pub jobs: CachedList<Job>,
}

impl Inventory {
    pub async fn refresh(&mut self, api: &ClusterApi<'_>) -> Result<(), Error> {
        // Pods before claims: a claim is created before its pod, so every listed pod's claim is
        // listed.
        if self.pods.refresh(api, ObjectKind::Pod).await? {
            api.context.list_times.expire(api.names, ObjectKind::Claim);
        }
        tokio::try_join!(
            self.claims.refresh(api, ObjectKind::Claim),
            self.stateful_sets.refresh(api, ObjectKind::StatefulSet),
            self.services.refresh(api, ObjectKind::Service),
            self.config_maps.refresh(api, ObjectKind::ConfigMap),
            self.budgets.refresh(api, ObjectKind::Budget),
            self.network_policies.refresh(api, ObjectKind::NetworkPolicy),
            self.cron_jobs.refresh(api, ObjectKind::CronJob),
            self.jobs.refresh(api, ObjectKind::Job),
        )?;
        Ok(())
    }
}

pub struct CachedList<K> {
    /// `None` before the first listing, and after one that did not finish.
    objects: Option<Vec<K>>,
}

impl<K> Default for CachedList<K> {
    fn default() -> Self {
        Self { objects: None }
    }
}

impl<K: Resource + Clone + DeserializeOwned> CachedList<K> {
    /// Returns whether it had to list.
    async fn refresh(&mut self, api: &ClusterApi<'_>, kind: ObjectKind) -> Result<bool, Error> {
        let stale = api.context.list_times.renew(api.names, kind) || self.objects.is_none();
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
