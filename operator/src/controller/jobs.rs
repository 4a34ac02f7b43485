//! Follows the restore's Job and the backups' Jobs.

use k8s_openapi::api::batch::v1::{Job, JobCondition};
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use slotwise_plan::{ClusterPhase, RestoreState};

use super::Error;
use super::api::{ClusterApi, ObjectKind};
use super::inventory::Inventory;
use crate::crd::BackupStatus;
use crate::objects::{Blueprint, Names, REVISION_ANNOTATION};

fn ended<'a>(job: &'a Job, how: &str) -> Option<&'a JobCondition> {
    let conditions = job.status.as_ref()?.conditions.as_ref()?;
    conditions.iter().find(|condition| condition.type_ == how && condition.status == "True")
}

fn is_current(job: &Job, blueprint: &Blueprint) -> bool {
    job.annotations().get(REVISION_ANNOTATION) == Some(&blueprint.restore_revision())
}

pub async fn restore_state(
    api: &ClusterApi<'_>,
    blueprint: &Blueprint,
    inventory: &Inventory,
) -> RestoreState {
    let Some(job) = inventory.jobs.named(&api.names.restore()) else {
        return RestoreState::NotStarted;
    };
    if !is_current(job, blueprint) || job.metadata.deletion_timestamp.is_some() {
        // It is being removed, and the next must not run beside it.
        return RestoreState::Running;
    }
    match (ended(job, "Complete"), ended(job, "Failed")) {
        (Some(_), _) => RestoreState::Succeeded,
        (None, None) => RestoreState::Running,
        (None, Some(failure)) => {
            let why = last_log_line(api, job).await.or(failure.message.clone()).unwrap_or_default();
            RestoreState::Failed(format!(
                "{why}. Correct it, or delete Job {} to try again",
                job.name_any()
            ))
        }
    }
}

/// The last line that the Job's newest pod printed.
async fn last_log_line(api: &ClusterApi<'_>, job: &Job) -> Option<String> {
    let selector = format!("controller-uid={}", job.uid()?);
    let pods: Vec<Pod> = api.list_matching(ObjectKind::Pod, &selector).await.ok()?;
    let pod = pods.into_iter().max_by_key(|pod| pod.creation_timestamp())?;
    let log = pod.status?.container_statuses?.pop()?.state?.terminated?.message?;
    log.lines().last().map(|line| line.trim_start_matches("error: ").to_owned())
}

/// Stops a restore whose source has changed, or that could write over clients' keys.
pub async fn stop_unwanted_restore(
    api: &ClusterApi<'_>,
    blueprint: &Blueprint,
    inventory: &Inventory,
    phase: ClusterPhase,
) -> Result<(), Error> {
    let Some(job) = inventory.jobs.named(&api.names.restore()) else { return Ok(()) };
    let is_unwanted = match phase {
        ClusterPhase::Formed => ended(job, "Complete").is_none(),
        ClusterPhase::Forming | ClusterPhase::Restoring => !is_current(job, blueprint),
    };
    if is_unwanted && job.metadata.deletion_timestamp.is_none() {
        api.delete_with_dependents(
            ObjectKind::Job,
            &job.name_any(),
            &job.uid().unwrap_or_default(),
        )
        .await?;
    }
    Ok(())
}

/// Whether a restore may still be writing, so that clients must be kept out.
pub fn restore_is_unfinished(names: &Names, inventory: &Inventory) -> bool {
    inventory.jobs.named(&names.restore()).is_some_and(|job| ended(job, "Complete").is_none())
}

/// Counts backups started by hand too, which the CronJob's own status does not.
pub fn backup_status(names: &Names, inventory: &Inventory) -> BackupStatus {
    let latest = |how: &str| -> Option<Time> {
        let backups = inventory.jobs.iter().filter(|job| job.name_any() != names.restore());
        backups.filter_map(|job| ended(job, how)?.last_transition_time.clone()).max()
    };
    BackupStatus { last_success_time: latest("Complete"), last_failure_time: latest("Failed") }
}
