//! Composes the status. It holds no time or counter, so an idle cluster's is never rewritten.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};
use slotwise_plan::{PlanEvent, Reason, StatusReport};

use super::Error;
use crate::crd::{BackupStatus, RedisClusterStatus, ReshardStatus, ShardStatus};
use crate::objects::Names;

pub const READY: &str = "Ready";
/// Keeps a message readable when hundreds of nodes fail, and within the limit on an Event's note.
const MAX_MESSAGE_BYTES: usize = 1000;

/// What one reconcile found out.
#[derive(Default)]
pub struct ReconcileResult {
    /// `None` if the reconcile stopped before it had planned.
    pub report: Option<StatusReport>,
    pub wanted: Option<DesiredSize>,
    pub ready_pods: u32,
    /// What the backups' Jobs show, if the spec asks for backups.
    pub backup: Option<BackupStatus>,
    /// Work outside the plan that is under way: a reason and a message.
    pub in_progress: Option<(&'static str, String)>,
    pub errors: Vec<Error>,
    pub events: Vec<PlanEvent>,
}

impl ReconcileResult {
    pub fn failed(&self) -> bool {
        self.errors.iter().any(Error::is_failure)
    }
}

pub fn needs_user(reason: Reason) -> bool {
    matches!(
        reason,
        Reason::DataLost
            | Reason::ConfirmationNeeded
            | Reason::InvalidSpec
            | Reason::RestoreFailed
            | Reason::ScaleInHeld
    )
}

#[derive(Clone, Copy)]
pub struct DesiredSize {
    pub masters: u32,
    pub replicas_per_master: u32,
}

impl DesiredSize {
    pub fn pods(self) -> u32 {
        self.masters.saturating_mul(self.replicas_per_master.saturating_add(1))
    }
}

struct ConditionState {
    is_true: Option<bool>,
    reason: &'static str,
    message: String,
}

impl From<&slotwise_plan::Condition> for ConditionState {
    fn from(condition: &slotwise_plan::Condition) -> Self {
        Self {
            is_true: Some(condition.is_true),
            reason: condition.reason.as_str(),
            message: condition.message.clone(),
        }
    }
}

pub fn compose(
    names: &Names,
    generation: Option<i64>,
    previous: &RedisClusterStatus,
    result: &ReconcileResult,
    now: Timestamp,
) -> RedisClusterStatus {
    let report = result.report.as_ref();
    let unknown = || ConditionState {
        is_true: None,
        reason: "NotObserved",
        message: "see the Ready condition".to_owned(),
    };
    let states = [
        ("Available", report.map_or_else(unknown, |report| (&report.available).into())),
        (READY, readiness(result)),
        ("Degraded", report.map_or_else(unknown, |report| (&report.degraded).into())),
    ];
    let conditions = states.map(|(name, state)| {
        let status =
            state.is_true.map_or("Unknown", |is_true| if is_true { "True" } else { "False" });
        let unchanged = condition(previous, name).filter(|before| before.status == status);
        Condition {
            type_: name.to_owned(),
            status: status.to_owned(),
            reason: state.reason.to_owned(),
            message: shorten(state.message),
            observed_generation: generation,
            last_transition_time: unchanged
                .map_or(Time(now), |before| before.last_transition_time.clone()),
        }
    });
    let mut status = RedisClusterStatus {
        observed_generation: generation,
        selector: Some(names.masters_selector()),
        conditions: conditions.into(),
        ..previous.clone()
    };
    if let Some(report) = report {
        status.replicas = report.masters;
        status.pods =
            result.wanted.map(|wanted| format!("{}/{}", result.ready_pods, wanted.pods()));
        status.slots = report.slots_served;
        // Jobs are deleted in time, so what they showed is carried forward.
        let earlier = previous.backup.clone().unwrap_or_default();
        status.backup = result.backup.clone().map(|seen| BackupStatus {
            last_success_time: seen.last_success_time.max(earlier.last_success_time),
            last_failure_time: seen.last_failure_time.max(earlier.last_failure_time),
        });
        status.reshard = reshard(previous.reshard.as_ref(), report.slots_to_move);
        status.shards = (report.shards.iter())
            .map(|shard| ShardStatus {
                index: shard.shard,
                master: shard.master.clone(),
                slots: shard.slots.to_string(),
                slot_count: shard.slots.len() as u32,
                synced_replicas: shard.synced_replicas,
            })
            .collect();
    }
    status
}

pub fn condition<'a>(status: &'a RedisClusterStatus, name: &str) -> Option<&'a Condition> {
    status.conditions.iter().find(|condition| condition.type_ == name)
}

/// Of several causes for not being ready, the first here gives the reason.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum CausePriority {
    DataAtStake,
    UserMustFix,
    PlannedWork,
    FailedStep,
    ControllerWork,
}

fn readiness(result: &ReconcileResult) -> ConditionState {
    let planned = result.report.as_ref().map(|report| &report.ready);
    let mut causes: Vec<(CausePriority, &'static str, String)> = Vec::new();
    if let Some(ready) = planned.filter(|ready| !ready.is_true) {
        let priority = match ready.reason {
            Reason::DataLost | Reason::ConfirmationNeeded => CausePriority::DataAtStake,
            _ => CausePriority::PlannedWork,
        };
        causes.push((priority, ready.reason.as_str(), ready.message.clone()));
    }
    for error in &result.errors {
        let priority = match error {
            Error::InvalidSpec(_) | Error::NameTaken(_) | Error::Damaged { .. } => {
                CausePriority::UserMustFix
            }
            _ => CausePriority::FailedStep,
        };
        causes.push((priority, error.reason(), error.to_string()));
    }
    if let Some((reason, message)) = &result.in_progress {
        causes.push((CausePriority::ControllerWork, reason, message.clone()));
    }
    if let Some(ready) = planned.filter(|_| causes.is_empty()) {
        return ready.into();
    }
    causes.sort_by_key(|(priority, ..)| *priority);
    let messages: Vec<_> = causes.iter().map(|(.., message)| message.as_str()).collect();
    ConditionState {
        is_true: Some(false),
        reason: causes.first().map_or("NotObserved", |(_, reason, _)| reason),
        message: messages.join("; "),
    }
}

fn reshard(previous: Option<&ReshardStatus>, remaining: u32) -> Option<ReshardStatus> {
    let slots_total = previous.map_or(0, |reshard| reshard.slots_total).max(remaining);
    (remaining > 0).then_some(ReshardStatus { slots_moved: slots_total - remaining, slots_total })
}

pub fn shorten(mut message: String) -> String {
    if message.len() > MAX_MESSAGE_BYTES {
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        message.push('…');
    }
    message
}

/// A merge patch removes a field only by naming it.
pub fn as_merge_patch(status: &RedisClusterStatus) -> Value {
    let mut patch = json!({"shards": null, "reshard": null, "backup": null});
    if let (Some(patch), Value::Object(present)) = (patch.as_object_mut(), json!(status)) {
        patch.extend(present);
    }
    patch
}

#[cfg(test)]
mod tests {
    use super::*;

    fn result_with(ready: Reason, slots_to_move: u32) -> ReconcileResult {
        let condition = |is_true, reason: Reason| slotwise_plan::Condition {
            is_true,
            reason,
            message: reason.as_str().into(),
        };
        let report = StatusReport {
            available: condition(true, Reason::AllSlotsServed),
            ready: condition(ready == Reason::Ready, ready),
            degraded: condition(false, Reason::Redundant),
            masters: 3,
            slots_served: 16_384,
            slots_to_move,
            shards: Vec::new(),
            roles: Default::default(),
        };
        ReconcileResult { report: Some(report), ..Default::default() }
    }

    fn after(
        previous: &RedisClusterStatus,
        result: &ReconcileResult,
        second: i64,
    ) -> RedisClusterStatus {
        let names = Names { namespace: "shop".into(), cluster: "demo".into() };
        compose(&names, Some(1), previous, result, Timestamp::from_second(second).unwrap())
    }

    #[test]
    fn an_idle_clusters_status_does_not_change_with_time() {
        let first = after(&Default::default(), &result_with(Reason::Ready, 0), 0);
        assert_eq!(after(&first, &result_with(Reason::Ready, 0), 100), first);
    }

    #[test]
    fn a_refused_spec_outranks_work_in_progress_but_not_lost_data() {
        let ready = |planned| {
            let mut result = result_with(planned, 0);
            result.errors.push(Error::InvalidSpec("spec.config.x: unknown option".into()));
            condition(&after(&Default::default(), &result, 0), READY).unwrap().clone()
        };
        for (planned, reason) in [
            (Reason::Ready, "InvalidSpec"),
            (Reason::Rolling, "InvalidSpec"),
            (Reason::DataLost, "DataLost"),
        ] {
            let ready = ready(planned);
            assert_eq!((ready.status.as_str(), ready.reason.as_str()), ("False", reason));
            assert!(ready.message.contains("spec.config.x"));
        }
    }

    #[test]
    fn a_reshard_counts_from_its_start_and_is_removed_at_its_end() {
        let started = after(&Default::default(), &result_with(Reason::Resharding, 6000), 0);
        let midway = after(&started, &result_with(Reason::Resharding, 1000), 1);
        assert_eq!(midway.reshard, Some(ReshardStatus { slots_moved: 5000, slots_total: 6000 }));
        let done = after(&midway, &result_with(Reason::Ready, 0), 2);
        assert_eq!(as_merge_patch(&done).get("reshard"), Some(&Value::Null));
    }

    #[test]
    fn a_shard_without_slots_puts_no_empty_string_in_the_patch() {
        let shard = ShardStatus {
            index: 0,
            master: None,
            slots: String::new(),
            slot_count: 0,
            synced_replicas: 0,
        };
        let status = RedisClusterStatus { shards: vec![shard], ..Default::default() };
        assert!(!as_merge_patch(&status).to_string().contains(r#""""#));
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        assert!(shorten(format!("a{}", "é".repeat(2000))).len() <= 1024);
    }
}
