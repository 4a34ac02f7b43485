//! One reconcile: admit the spec, observe, plan, act, and report.

use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::runtime::controller::Action;
use kube::{Resource, ResourceExt};
use slotwise_plan::{Desired, NodeAction, Observation, Overrides, Phase, Plan};
use tracing::{debug, warn};

use super::admission::{Admitted, admit};
use super::api::{ClusterApi, Kind};
use super::decoding::Watched;
use super::inventory::Inventory;
use super::record::Record;
use super::reporting::Reporter;
use super::secrets::Secrets;
use super::status::{Findings, Wanted};
use super::users::UsersGiven;
use super::{Context, Error, external, jobs, observe, steps, supporting, volumes};
use crate::nodes::{self, NodeAccess, Nodes};
use crate::objects::{Blueprint, Credentials, Names, OPERATOR_USER};

/// Every step can be repeated, so a reconcile that hangs is simply abandoned.
const TIME_LIMIT: Duration = Duration::from_secs(120);
const FIRST_RETRY: Duration = Duration::from_millis(500);
/// Low, because a cluster with one failing step may still need a failover.
const LAST_RETRY: Duration = Duration::from_secs(5);

/// What is remembered between a cluster's reconciles. Losing it costs only time.
pub struct ClusterState {
    uid: String,
    inventory: Inventory,
    secrets: Secrets,
    nodes: Nodes,
    users_given: UsersGiven,
    reporter: Reporter,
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
            reporter: Reporter::new(context.metrics.for_cluster(names)?),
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
        let mut failed = self.findings.failed();
        let report = self.state.reporter.report(&self.api, self.cluster, &self.findings);
        let reported = tokio::time::timeout(TIME_LIMIT, report).await;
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
        let (blueprint, desired) = self.spec_in_force(stored.as_ref()).await?;
        let (access, credentials) = self.sign_in(&blueprint).await?;

        let inventory = &self.state.inventory;
        let mut observation = observe::observation(
            &blueprint,
            inventory,
            &self.api.context.hosts,
            stored.as_ref().map(|record| record.facts.clone()).unwrap_or_default(),
            Overrides::from_annotations(self.cluster.annotations()),
            jobs::restore_state(&self.api, &blueprint, inventory).await,
        );
        self.state.nodes.observe(&access, &mut observation).await;
        let plan = slotwise_plan::plan(&desired, &observation);
        self.note(&blueprint, &plan);

        if !desired.paused {
            let record = Record {
                cluster_uid: self.state.uid.clone(),
                pinned_image: blueprint.pinned_image.clone(),
                spec: blueprint.spec.clone(),
                facts: plan.facts.clone().unwrap_or_else(|| observation.facts.clone()),
            };
            if stored.as_ref() != Some(&record) {
                record.write(&self.api, &self.state.inventory, &blueprint).await?;
            }
            observation.facts = record.facts;
            self.act(&blueprint, &access, &observation, &plan).await?;
            self.maintain(&blueprint, &access, credentials.as_ref(), &observation).await;
        }
        steps::label_roles(&self.api, &self.state.inventory, &plan.report.roles).await?;
        Ok(plan.recheck_after)
    }

    async fn spec_in_force(
        &mut self,
        stored: Option<&Record>,
    ) -> Result<(Blueprint, Desired), Error> {
        let newest = self.cluster.0.as_ref().map(|cluster| &cluster.spec);
        let newest = newest.map_err(|invalid| Error::InvalidSpec(invalid.to_string()));
        let ClusterState { inventory, secrets, .. } = &mut *self.state;
        let Admitted { spec, options, refusal } =
            admit(&self.api, newest, stored, inventory, secrets).await?;
        self.findings.errors.extend(refusal);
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
    fn wait_for_predecessor(&self) -> Result<(), Error> {
        let is_foreign = |owners: &[OwnerReference]| {
            owners
                .iter()
                .any(|owner| owner.kind == Watched::kind(&()) && owner.uid != self.state.uid)
        };
        let inventory = &self.state.inventory;
        let sets = inventory.stateful_sets.iter().map(|set| (Kind::StatefulSet, set.meta()));
        let maps = inventory.config_maps.iter().map(|map| (Kind::ConfigMap, map.meta()));
        let jobs = inventory.jobs.iter().map(|job| (Kind::Job, job.meta()));
        for (kind, metadata) in sets.chain(maps).chain(jobs) {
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

    async fn sign_in(
        &mut self,
        blueprint: &Blueprint,
    ) -> Result<(NodeAccess, Option<Credentials>), Error> {
        match self.state.secrets.refresh_tls(&self.api, &blueprint.spec).await {
            Err(error) if self.state.secrets.tls.is_none() => return Err(error),
            outcome => self.findings.errors.extend(outcome.err()),
        }
        let credentials = self.credentials(blueprint).await?;
        let operator = credentials.as_ref().map(|credentials| nodes::Credentials {
            username: OPERATOR_USER.to_owned(),
            password: credentials.operator_password.clone(),
        });
        let tls = blueprint.spec.tls.as_ref().and(self.state.secrets.tls.clone());
        Ok((NodeAccess { credentials: operator, tls }, credentials))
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

    fn note(&mut self, blueprint: &Blueprint, plan: &Plan) {
        let spec = &blueprint.spec;
        self.findings.backup = spec
            .backup
            .as_ref()
            .map(|_| jobs::backup_status(self.api.names, &self.state.inventory));
        let ready_pods =
            self.state.inventory.pods.iter().filter(|pod| observe::is_ready(pod)).count();
        let wanted =
            Wanted { masters: spec.replicas, replicas_per_master: spec.replicas_per_master };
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
        let external = external::survey(blueprint, inventory, &api.context.hosts, observation);
        match supporting::sync_essentials(
            api,
            blueprint,
            inventory,
            observation,
            &external.addresses,
        )
        .await
        {
            Err(error) if observation.groups.is_empty() => return Err(error),
            outcome => self.findings.errors.extend(outcome.err()),
        }
        for step in &plan.platform {
            debug!(?step);
            self.state.reporter.metrics.count_step(step.kind());
            self.findings.errors.extend(steps::take(api, blueprint, inventory, step).await.err());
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
            self.findings.unfinished = Some(("WaitingForAddresses", message));
        }
        for step in &node_steps {
            debug!(?step);
            self.state.reporter.metrics.count_step(step.kind());
        }
        let failures = self.state.nodes.act(access, observation, &node_steps).await;
        self.findings
            .errors
            .extend(failures.iter().map(|failure| Error::Step(failure.to_string())));
        self.findings.notices.clone_from(&plan.notices);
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
        let ClusterState { inventory, nodes, secrets, users_given, .. } = &mut *self.state;
        let (api, errors) = (&self.api, &mut self.findings.errors);
        errors.extend(steps::adopt_orphans(api, blueprint, inventory).await.err());
        errors.extend(steps::adopt_claims(api, blueprint, inventory).await.err());
        errors.extend(supporting::sync_others(api, blueprint, inventory, observation).await);
        let (spec, phase) = (&blueprint.spec, observation.facts.phase);
        errors.extend(jobs::stop_unwanted_restore(api, blueprint, inventory, phase).await.err());
        let bootstrap = spec.bootstrap.as_ref().filter(|_| phase != Phase::Formed);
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
}
