//! One reconcile: choose the spec, observe, plan, act, and report.

use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::runtime::controller::Action;
use kube::{Resource, ResourceExt};
use slotwise_plan::{ClusterPhase, Desired, NodeAction, Observation, Overrides, Plan};
use tracing::{debug, warn};

use super::accepted_spec::{AcceptedSpec, choose_spec};
use super::api::{ClusterApi, ObjectKind};
use super::decoding::WatchedCluster;
use super::inventory::Inventory;
use super::reporting::Reporter;
use super::secrets::SecretCache;
use super::status::{DesiredSize, ReconcileResult};
use super::stored_state::StoredState;
use super::users::AppliedUsers;
use super::{Context, Error, external, jobs, observe, steps, sync, volumes};
use crate::nodes::{self, NodeAccess, NodeClient};
use crate::objects::{Blueprint, Credentials, Names, OPERATOR_USER};

/// Every step can be repeated, so a reconcile that hangs is simply abandoned.
const RECONCILE_TIMEOUT: Duration = Duration::from_secs(120);
const MIN_BACKOFF: Duration = Duration::from_millis(500);
/// Low, because a cluster with one failing step may still need a failover.
const MAX_BACKOFF: Duration = Duration::from_secs(5);

/// What is remembered between a cluster's reconciles. Losing it costs only time.
pub struct ClusterState {
    uid: String,
    inventory: Inventory,
    secrets: SecretCache,
    nodes: NodeClient,
    applied_users: AppliedUsers,
    reporter: Reporter,
    retry_after: Duration,
}

impl ClusterState {
    fn new(context: &Context, names: &Names, uid: String) -> prometheus::Result<Self> {
        Ok(Self {
            uid,
            inventory: Inventory::default(),
            secrets: SecretCache::default(),
            nodes: NodeClient::default(),
            applied_users: AppliedUsers::default(),
            reporter: Reporter::new(context.metrics.for_cluster(names)?),
            retry_after: Duration::ZERO,
        })
    }
}

pub async fn reconcile(
    cluster: Arc<WatchedCluster>,
    context: Arc<Context>,
) -> prometheus::Result<Action> {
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
    let reconciler = Reconciler {
        api: ClusterApi { context: &context, names: &names },
        cluster: &cluster,
        state: &mut *state.lock().await,
        result: ReconcileResult::default(),
    };
    let recheck_after = reconciler.run().await;
    context.metrics.time_reconcile(started.elapsed());
    Ok(Action::requeue(recheck_after))
}

struct Reconciler<'a> {
    api: ClusterApi<'a>,
    cluster: &'a WatchedCluster,
    state: &'a mut ClusterState,
    result: ReconcileResult,
}

impl Reconciler<'_> {
    /// Returns when to look again.
    async fn run(mut self) -> Duration {
        let outcome = tokio::time::timeout(RECONCILE_TIMEOUT, self.converge()).await;
        let recheck_after = match outcome.unwrap_or(Err(Error::TimedOut)) {
            Ok(recheck_after) => recheck_after,
            Err(error) if error.is_conflict() => return MIN_BACKOFF,
            Err(error) => {
                self.result.errors.push(error);
                MAX_BACKOFF
            }
        };
        let conflicts = self.result.errors.extract_if(.., |error| error.is_conflict()).count();
        let mut failed = self.result.failed();
        let report = self.state.reporter.report(&self.api, self.cluster, &self.result);
        let reported = tokio::time::timeout(RECONCILE_TIMEOUT, report).await;
        if let Err(error) = reported.unwrap_or(Err(Error::TimedOut)) {
            warn!(%error, "the status is out of date");
            failed = true;
        }
        if !failed {
            self.state.retry_after = Duration::ZERO;
            return if conflicts > 0 { MIN_BACKOFF } else { recheck_after };
        }
        self.state.retry_after = (self.state.retry_after * 2).clamp(MIN_BACKOFF, MAX_BACKOFF);
        self.state.retry_after
    }

    async fn converge(&mut self) -> Result<Duration, Error> {
        self.state.inventory.refresh(&self.api).await?;
        self.wait_for_old_objects()?;
        let stored = StoredState::read(&self.api, &self.state.inventory, &self.state.uid)?;
        let (blueprint, desired) = self.spec_in_force(stored.as_ref()).await?;
        let (access, credentials) = self.node_access(&blueprint).await?;

        let inventory = &self.state.inventory;
        let mut observation = observe::observation(
            &blueprint,
            inventory,
            &self.api.context.hosts,
            stored.as_ref().map(|stored| stored.facts.clone()).unwrap_or_default(),
            Overrides::from_annotations(self.cluster.annotations()),
            jobs::restore_state(&self.api, &blueprint, inventory).await,
        );
        self.state.nodes.observe(&access, &mut observation).await;
        let plan = slotwise_plan::plan(&desired, &observation);
        self.record_plan(&blueprint, &plan);

        if !desired.paused {
            let to_store = StoredState {
                cluster_uid: self.state.uid.clone(),
                pinned_image: blueprint.pinned_image.clone(),
                spec: blueprint.spec.clone(),
                facts: plan.facts.clone().unwrap_or_else(|| observation.facts.clone()),
            };
            if stored.as_ref() != Some(&to_store) {
                to_store.write(&self.api, &self.state.inventory, &blueprint).await?;
            }
            observation.facts = to_store.facts;
            self.act(&blueprint, &access, &observation, &plan).await?;
            self.maintain(&blueprint, &access, credentials.as_ref(), &observation).await;
        }
        steps::label_roles(&self.api, &self.state.inventory, &plan.report.roles).await?;
        Ok(plan.recheck_after)
    }

    async fn spec_in_force(
        &mut self,
        stored: Option<&StoredState>,
    ) -> Result<(Blueprint, Desired), Error> {
        let newest = self.cluster.0.as_ref().map(|cluster| &cluster.spec);
        let newest = newest.map_err(|invalid| Error::InvalidSpec(invalid.to_string()));
        let ClusterState { inventory, secrets, .. } = &mut *self.state;
        let AcceptedSpec { spec, options, rejection } =
            choose_spec(&self.api, newest, stored, inventory, secrets).await?;
        self.result.errors.extend(rejection);
        let desired = Desired {
            masters: spec.replicas,
            replicas_per_master: spec.replicas_per_master,
            ephemeral: spec.storage.ephemeral,
            restore: spec.bootstrap.is_some(),
            paused: spec.paused,
            options: options.live(),
        };
        let pinned_image = stored.map_or(&self.api.context.node_image, |r| &r.pinned_image);
        let blueprint = Blueprint {
            names: self.api.names.clone(),
            owner: self.owner(),
            pinned_image: pinned_image.clone(),
            option_lines: options.file(),
            restart_options: options.needing_restart().clone(),
            spec,
        };
        Ok((blueprint, desired))
    }

    /// The garbage collector is about to delete these, so nothing may be built on them.
    fn wait_for_old_objects(&self) -> Result<(), Error> {
        let is_foreign = |owners: &[OwnerReference]| {
            owners
                .iter()
                .any(|owner| owner.kind == WatchedCluster::kind(&()) && owner.uid != self.state.uid)
        };
        let inventory = &self.state.inventory;
        let sets = inventory.stateful_sets.iter().map(|set| (ObjectKind::StatefulSet, set.meta()));
        let maps = inventory.config_maps.iter().map(|map| (ObjectKind::ConfigMap, map.meta()));
        let jobs = inventory.jobs.iter().map(|job| (ObjectKind::Job, job.meta()));
        for (kind, metadata) in sets.chain(maps).chain(jobs) {
            if is_foreign(metadata.owner_references.as_deref().unwrap_or_default()) {
                let name = metadata.name.as_deref().unwrap_or_default();
                return Err(Error::StillDeleting(self.api.describe(kind, name)));
            }
        }
        Ok(())
    }

    fn owner(&self) -> OwnerReference {
        OwnerReference {
            api_version: WatchedCluster::api_version(&()).into_owned(),
            kind: WatchedCluster::kind(&()).into_owned(),
            name: self.api.names.cluster.clone(),
            uid: self.state.uid.clone(),
            controller: Some(true),
            block_owner_deletion: None,
        }
    }

    async fn node_access(
        &mut self,
        blueprint: &Blueprint,
    ) -> Result<(NodeAccess, Option<Credentials>), Error> {
        match self.state.secrets.refresh_tls(&self.api, &blueprint.spec).await {
            Err(error) if self.state.secrets.tls.is_none() => return Err(error),
            outcome => self.result.errors.extend(outcome.err()),
        }
        let credentials = self.credentials(blueprint).await?;
        let operator = credentials.as_ref().map(|credentials| nodes::Login {
            username: OPERATOR_USER.to_owned(),
            password: credentials.operator_password.clone(),
        });
        let tls = blueprint.spec.tls.as_ref().and(self.state.secrets.tls.clone());
        Ok((NodeAccess { login: operator, tls }, credentials))
    }

    /// If a user's Secret is unusable, the users stay as they were and the reconcile goes on.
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
                self.result.errors.push(error);
                Ok(stored)
            }
        }
    }

    fn record_plan(&mut self, blueprint: &Blueprint, plan: &Plan) {
        let spec = &blueprint.spec;
        self.result.backup = spec
            .backup
            .as_ref()
            .map(|_| jobs::backup_status(self.api.names, &self.state.inventory));
        let ready_pods =
            self.state.inventory.pods.iter().filter(|pod| observe::is_ready(pod)).count();
        let wanted =
            DesiredSize { masters: spec.replicas, replicas_per_master: spec.replicas_per_master };
        self.result.report = Some(plan.report.clone());
        self.result.wanted = Some(wanted);
        self.result.ready_pods = ready_pods.try_into().unwrap_or(u32::MAX);
        // The Service and the disruption budgets use the pods' readiness, so `Ready` waits for it.
        if plan.report.ready.is_true && self.result.ready_pods < wanted.pods() {
            let message =
                format!("{ready_pods} of {} pods have passed their readiness probe", wanted.pods());
            self.result.in_progress = Some(("WaitingForPods", message));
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
        let external = external::observe(blueprint, inventory, &api.context.hosts, observation);
        match sync::sync_essentials(api, blueprint, inventory, observation, &external.addresses)
            .await
        {
            Err(error) if observation.stateful_sets.is_empty() => return Err(error),
            outcome => self.result.errors.extend(outcome.err()),
        }
        for step in &plan.platform {
            debug!(?step);
            self.state.reporter.metrics.count_step(step.kind());
            self.result.errors.extend(steps::apply(api, blueprint, inventory, step).await.err());
        }
        let mut node_steps = external.steps;
        node_steps.extend(plan.nodes.iter().cloned());
        if let Some(pod) = external.unreachable.first() {
            // Outside clients could not follow slots there.
            node_steps.retain(|step| !matches!(step.action, NodeAction::Migrate { .. }));
            let message = format!(
                "{pod} has no external address yet; if no load balancer gives its Service one, set \
                 spec.externalAccess.type to NodePort"
            );
            self.result.in_progress = Some(("WaitingForAddresses", message));
        }
        for step in &node_steps {
            debug!(?step);
            self.state.reporter.metrics.count_step(step.kind());
        }
        let failures = self.state.nodes.act(access, observation, &node_steps).await;
        self.result.errors.extend(failures.iter().map(|failure| Error::Step(failure.to_string())));
        self.result.events.clone_from(&plan.events);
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
        let ClusterState { inventory, nodes, secrets, applied_users, .. } = &mut *self.state;
        let (api, errors) = (&self.api, &mut self.result.errors);
        errors.extend(steps::adopt_orphans(api, blueprint, inventory).await.err());
        errors.extend(steps::adopt_claims(api, blueprint, inventory).await.err());
        errors.extend(sync::sync_others(api, blueprint, inventory, observation).await);
        let (spec, phase) = (&blueprint.spec, observation.facts.phase);
        errors.extend(jobs::stop_unwanted_restore(api, blueprint, inventory, phase).await.err());
        let bootstrap = spec.bootstrap.as_ref().filter(|_| phase != ClusterPhase::Formed);
        for (field, name) in [
            ("spec.backup.secretName", spec.backup.as_ref().and_then(|b| b.secret_name.as_ref())),
            ("spec.bootstrap.secretName", bootstrap.and_then(|b| b.secret_name.as_ref())),
        ] {
            if let Some(name) = name {
                errors.extend(secrets.check_exists(api, field, name).await.err());
            }
        }
        if let Some(credentials) = credentials {
            errors.extend(
                applied_users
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
                self.result.in_progress = Some(("GrowingVolumes", message));
            }
            Err(error) => errors.push(error),
        }
    }
}
