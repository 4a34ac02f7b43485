//! One reconcile: admit the spec, observe, plan, act, and report.

use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use k8s_openapi::jiff::Timestamp;
use kube::runtime::controller::Action;
use kube::{Resource, ResourceExt};
use slotwise_plan::{Desired, Observation, Overrides, Plan};
use tracing::{debug, warn};

use super::admission::{Admitted, admit};
use super::api::{ClusterApi, Kind};
use super::events::{Announcement, Events};
use super::inventory::Inventory;
use super::metrics::ClusterMetrics;
use super::record::Record;
use super::secrets::Secrets;
use super::status::{self, Findings, READY, Wanted};
use super::users::UsersGiven;
use super::watch::Watched;
use super::{Context, Error, observe, steps, supporting, volumes};
use crate::crd::RedisClusterStatus;
use crate::nodes::{self, NodeAccess, Nodes};
use crate::objects::{Blueprint, Credentials, Names, OPERATOR_USER};

/// Every step can be repeated, so a reconcile that hangs is simply abandoned.
const TIME_LIMIT: Duration = Duration::from_secs(120);
const FIRST_RETRY: Duration = Duration::from_millis(250);
/// Low, because a cluster with one failing step may still need a failover.
const LAST_RETRY: Duration = Duration::from_secs(5);

/// What is remembered between a cluster's reconciles. Losing it costs only time.
pub struct ClusterState {
    uid: String,
    inventory: Inventory,
    secrets: Secrets,
    nodes: Nodes,
    users_given: UsersGiven,
    events: Events,
    metrics: ClusterMetrics,
    /// The status last written, which the watch may not have delivered yet.
    status: Option<RedisClusterStatus>,
    retry_after: Duration,
}

impl ClusterState {
    fn new(context: &Context, names: &Names, uid: String) -> prometheus::Result<Self> {
        Ok(Self {
            uid,
            inventory: Inventory::default(),
            secrets: Secrets::default(),
            nodes: Nodes::default(),
            users_given: UsersGiven::default(),
            events: Events::default(),
            metrics: context.metrics.for_cluster(names)?,
            status: None,
            retry_after: Duration::ZERO,
        })
    }
}

pub async fn reconcile(cluster: Arc<Watched>, context: Arc<Context>) -> prometheus::Result<Action> {
    if cluster.meta().deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let names =
        Names { namespace: cluster.namespace().unwrap_or_default(), cluster: cluster.name_any() };
    let uid = cluster.uid().unwrap_or_default();
    let known = context.clusters.lock().get(&names).cloned();
    let state = match known {
        Some(state) if state.lock().await.uid == uid => state,
        _ => Arc::new(ClusterState::new(&context, &names, uid)?.into()),
    };
    context.clusters.lock().insert(names.clone(), state.clone());

    let started = Instant::now();
    let pass = Pass {
        api: ClusterApi { context: &context, names: &names },
        cluster: &cluster,
        state: &mut *state.lock().await,
        findings: Findings::default(),
        announcements: Vec::new(),
    };
    let recheck_after = pass.run().await;
    context.metrics.time_reconcile(started.elapsed());
    Ok(Action::requeue(recheck_after))
}

struct Pass<'a> {
    api: ClusterApi<'a>,
    cluster: &'a Watched,
    state: &'a mut ClusterState,
    findings: Findings,
    announcements: Vec<Announcement>,
}

impl Pass<'_> {
    /// Returns when to look again.
    async fn run(mut self) -> Duration {
        let outcome = tokio::time::timeout(TIME_LIMIT, self.converge()).await;
        let recheck_after = match outcome.unwrap_or(Err(Error::TimedOut)) {
            Ok(recheck_after) => recheck_after,
            Err(error) if error.is_conflict() => return FIRST_RETRY,
            Err(error) => {
                self.findings.errors.push(error);
                LAST_RETRY
            }
        };
        let conflicts = self.findings.errors.extract_if(.., |error| error.is_conflict()).count();
        let mut failed = self.findings.errors.iter().any(Error::is_failure);
        let reported = tokio::time::timeout(TIME_LIMIT, self.report(failed)).await;
        if let Err(error) = reported.unwrap_or(Err(Error::TimedOut)) {
            warn!(%error, "the status is out of date");
            failed = true;
        }
        if !failed {
            self.state.retry_after = Duration::ZERO;
            return if conflicts > 0 { FIRST_RETRY } else { recheck_after };
        }
        self.state.retry_after = (self.state.retry_after * 2).clamp(FIRST_RETRY, LAST_RETRY);
        self.state.retry_after
    }

    async fn converge(&mut self) -> Result<Duration, Error> {
        self.state.inventory.refresh(&self.api).await?;
        self.wait_for_predecessor()?;
        let stored = Record::read(&self.api, &self.state.inventory, &self.state.uid)?;
        let newest = self.cluster.0.as_ref().map(|cluster| &cluster.spec);
        let newest = newest.map_err(|invalid| Error::InvalidSpec(format!("spec: {invalid}")));
        let Admitted { spec, options, refusal } =
            admit(&self.api.names.cluster, newest, stored.as_ref(), &self.state.inventory).await?;
        self.findings.errors.extend(refusal);

        let pinned_image =
            stored.as_ref().map_or(&self.api.context.node_image, |r| &r.pinned_image);
        let blueprint = Blueprint {
            names: self.api.names.clone(),
            owner: self.owner(),
            pinned_image: pinned_image.clone(),
            option_lines: options.file(),
            restart_options: options.needing_restart().clone(),
            spec,
        };
        let spec = &blueprint.spec;
        let desired = Desired {
            masters: spec.replicas,
            replicas_per_master: spec.replicas_per_master,
            ephemeral: spec.storage.ephemeral,
            restore: false,
            paused: spec.paused,
            options: options.live(),
        };
        let credentials = self.credentials(&blueprint).await?;
        let access = node_access(credentials.as_ref());

        let mut observation = observe::observation(
            &blueprint,
            &self.state.inventory,
            &self.api.context.hosts,
            stored.as_ref().map(|record| record.facts.clone()).unwrap_or_default(),
            Overrides::from_annotations(self.cluster.annotations()),
        );
        self.state.nodes.observe(&access, &mut observation).await;
        let plan = slotwise_plan::plan(&desired, &observation);
        self.note(&desired, &plan);

        // While paused, facts are kept current too: a failover must not make them false.
        let record = Record {
            cluster_uid: self.state.uid.clone(),
            pinned_image: blueprint.pinned_image.clone(),
            spec: spec.clone(),
            facts: plan.facts.clone().unwrap_or_else(|| observation.facts.clone()),
        };
        if stored.as_ref().map_or(!spec.paused, |stored| *stored != record) {
            record.write(&self.api, &self.state.inventory, &blueprint).await?;
        }
        if !spec.paused {
            observation.facts = record.facts;
            self.act(&blueprint, &access, &observation, &plan).await?;
            self.maintain(&blueprint, &access, credentials.as_ref(), &observation).await;
        }
        steps::label_roles(&self.api, &self.state.inventory, &plan.report.roles).await?;
        Ok(plan.recheck_after)
    }

    /// The garbage collector is about to delete these, so nothing may be built on them.
    fn wait_for_predecessor(&self) -> Result<(), Error> {
        let is_foreign = |owners: &[OwnerReference]| {
            owners
                .iter()
                .any(|owner| owner.kind == Watched::kind(&()) && owner.uid != self.state.uid)
        };
        let inventory = &self.state.inventory;
        let sets = inventory.stateful_sets.iter().map(|set| (Kind::StatefulSet, set.meta()));
        let maps = inventory.config_maps.iter().map(|map| (Kind::ConfigMap, map.meta()));
        for (kind, metadata) in sets.chain(maps) {
            if is_foreign(metadata.owner_references.as_deref().unwrap_or_default()) {
                let name = metadata.name.as_deref().unwrap_or_default();
                return Err(Error::Predecessor(self.api.describe(kind, name)));
            }
        }
        Ok(())
    }

    fn owner(&self) -> OwnerReference {
        OwnerReference {
            api_version: Watched::api_version(&()).into_owned(),
            kind: Watched::kind(&()).into_owned(),
            name: self.api.names.cluster.clone(),
            uid: self.state.uid.clone(),
            controller: Some(true),
            block_owner_deletion: None,
        }
    }

    /// A problem with a user's Secret leaves the users as they were, and the cluster looked after.
    async fn credentials(&mut self, blueprint: &Blueprint) -> Result<Option<Credentials>, Error> {
        let secrets = &mut self.state.secrets;
        let stored = secrets.stored(&self.api).await?;
        if blueprint.spec.paused {
            return Ok(stored);
        }
        match secrets.update(&self.api, blueprint).await {
            Ok(credentials) => Ok(Some(credentials)),
            Err(error) if stored.is_none() => Err(error),
            Err(error) => {
                self.findings.errors.push(error);
                Ok(stored)
            }
        }
    }

    fn note(&mut self, desired: &Desired, plan: &Plan) {
        let ready_pods =
            self.state.inventory.pods.iter().filter(|pod| observe::is_ready(pod)).count();
        let wanted =
            Wanted { masters: desired.masters, replicas_per_master: desired.replicas_per_master };
        self.findings.report = Some(plan.report.clone());
        self.findings.wanted = Some(wanted);
        self.findings.ready_pods = ready_pods.try_into().unwrap_or(u32::MAX);
        // The Service and the disruption budgets go by the kubelets' word, not by the nodes'.
        if plan.report.ready.holds && self.findings.ready_pods < wanted.pods() {
            let message =
                format!("{ready_pods} of {} pods have passed their readiness probe", wanted.pods());
            self.findings.unfinished = Some(("WaitingForPods", message));
        }
    }

    async fn act(
        &mut self,
        blueprint: &Blueprint,
        access: &NodeAccess,
        observation: &Observation,
        plan: &Plan,
    ) -> Result<(), Error> {
        let (api, inventory) = (&self.api, &self.state.inventory);
        match supporting::sync_essentials(api, blueprint, inventory, observation.facts.phase).await
        {
            Err(error) if observation.groups.is_empty() => return Err(error),
            outcome => self.findings.errors.extend(outcome.err()),
        }
        for step in &plan.platform {
            debug!(?step);
            self.state.metrics.count_step(step.kind());
            self.findings.errors.extend(steps::take(api, blueprint, inventory, step).await.err());
        }
        for step in &plan.nodes {
            debug!(?step);
            self.state.metrics.count_step(step.kind());
        }
        let failures = self.state.nodes.act(access, observation, &plan.nodes).await;
        self.findings
            .errors
            .extend(failures.iter().map(|failure| Error::Step(failure.to_string())));
        self.announcements.extend(plan.notices.iter().map(|notice| Announcement {
            warning: notice.warning,
            reason: notice.reason.to_owned(),
            message: notice.message.clone(),
        }));
        Ok(())
    }

    /// The work that needs no plan.
    async fn maintain(
        &mut self,
        blueprint: &Blueprint,
        access: &NodeAccess,
        credentials: Option<&Credentials>,
        observation: &Observation,
    ) {
        let ClusterState { inventory, nodes, users_given, .. } = &mut *self.state;
        let (api, errors) = (&self.api, &mut self.findings.errors);
        errors.extend(steps::adopt_orphans(api, blueprint, inventory).await.err());
        errors.extend(supporting::sync_others(api, blueprint, inventory, observation).await);
        if let Some(credentials) = credentials {
            errors.extend(
                users_given
                    .update(nodes, access, credentials, &observation.members, inventory)
                    .await,
            );
        }
        match volumes::grow(api, &blueprint.spec, inventory).await {
            Ok(growing) if growing.is_empty() => {}
            Ok(growing) => {
                let message = format!(
                    "waiting for {} to grow to {}",
                    growing.join(", "),
                    blueprint.spec.storage.size
                );
                self.findings.unfinished = Some(("GrowingVolumes", message));
            }
            Err(error) => errors.push(error),
        }
    }

    async fn report(&mut self, failed: bool) -> Result<(), Error> {
        let published =
            self.cluster.0.as_ref().ok().map(|cluster| cluster.status.clone().unwrap_or_default());
        let previous = self.state.status.clone().or_else(|| published.clone()).unwrap_or_default();
        // Whole seconds, as the API server stores them.
        let now = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
        let status = status::compose(
            self.api.names,
            self.cluster.meta().generation,
            &previous,
            &self.findings,
            now,
        );
        self.state.metrics.record(&self.findings, &status, failed);
        if status != previous || published.is_some_and(|published| published != status) {
            self.api.merge_status(status::as_merge_patch(&status)).await?;
        }
        self.announce(&previous, &status).await;
        self.state.status = Some(status);
        Ok(())
    }

    async fn announce(&mut self, previous: &RedisClusterStatus, status: &RedisClusterStatus) {
        let before = status::condition(previous, READY).map(|ready| &ready.reason);
        let change = status::condition(status, READY).filter(|ready| Some(&ready.reason) != before);
        let errors = &self.findings.errors;
        if let Some(ready) =
            change.filter(|ready| errors.iter().all(|e| e.reason() != ready.reason))
        {
            let (reason, message) = (ready.reason.clone(), ready.message.clone());
            let unavailable = status.replicas > 0 && status.slots < slotwise_plan::SLOT_COUNT;
            self.announcements.push(Announcement { warning: unavailable, reason, message });
        }
        self.announcements.extend(errors.iter().take(3).map(|error| Announcement {
            warning: true,
            reason: error.reason().to_owned(),
            message: error.to_string(),
        }));
        let reference = self.cluster.object_ref(&());
        for announcement in std::mem::take(&mut self.announcements) {
            self.state.events.publish(&self.api, &reference, announcement).await;
        }
        if change.is_some_and(|ready| ready.status == "True") {
            self.state.events.start_afresh();
        }
    }
}

fn node_access(credentials: Option<&Credentials>) -> NodeAccess {
    let credentials = credentials.map(|credentials| nodes::Credentials {
        username: OPERATOR_USER.to_owned(),
        password: credentials.operator_password.clone(),
    });
    NodeAccess { credentials, tls: None }
}
