//! Composes the status. It holds no clock or counter, so an idle cluster's never needs writing.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};
use slotwise_plan::{Notice, Reason, Report};

use super::Error;
use crate::crd::{BackupStatus, RedisClusterStatus, ReshardStatus, ShardStatus};
use crate::objects::Names;

pub const READY: &str = "Ready";
/// Keeps a failure on each of hundreds of nodes readable, and within the limit on an Event's note.
const MAX_MESSAGE_BYTES: usize = 1000;

/// What one reconcile found out.
#[derive(Default)]
pub struct Findings {
    /// `None` if the reconcile stopped before it had planned.
    pub report: Option<Report>,
    pub wanted: Option<Wanted>,
    pub ready_pods: u32,
    /// What the backups' Jobs show, if the spec asks for backups.
    pub backup: Option<BackupStatus>,
    /// Work of the controller's own that is under way: a reason and a message.
    pub unfinished: Option<(&'static str, String)>,
    pub errors: Vec<Error>,
    pub notices: Vec<Notice>,
}

impl Findings {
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
pub struct Wanted {
    pub masters: u32,
    pub replicas_per_master: u32,
}

impl Wanted {
    pub fn pods(self) -> u32 {
        self.masters.saturating_mul(self.replicas_per_master.saturating_add(1))
    }
}

struct Verdict {
    holds: Option<bool>,
    reason: &'static str,
    message: String,
}

impl From<&slotwise_plan::Condition> for Verdict {
    fn from(condition: &slotwise_plan::Condition) -> Self {
        Self {
            holds: Some(condition.holds),
            reason: condition.reason.as_str(),
            message: condition.message.clone(),
        }
    }
}

pub fn compose(
    names: &Names,
    generation: Option<i64>,
    previous: &RedisClusterStatus,
    findings: &Findings,
    now: Timestamp,
) -> RedisClusterStatus {
    let report = findings.report.as_ref();
    let unknown = || Verdict {
        holds: None,
        reason: "NotObserved",
        message: "see the Ready condition".to_owned(),
    };
    let verdicts = [
        ("Available", report.map_or_else(unknown, |report| (&report.available).into())),
        (READY, readiness(findings)),
        ("Degraded", report.map_or_else(unknown, |report| (&report.degraded).into())),
    ];
    let conditions = verdicts.map(|(name, verdict)| {
        let status = verdict.holds.map_or("Unknown", |holds| if holds { "True" } else { "False" });
        let unchanged = condition(previous, name).filter(|before| before.status == status);
        Condition {
            type_: name.to_owned(),
            status: status.to_owned(),
            reason: verdict.reason.to_owned(),
            message: shorten(verdict.message),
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
            findings.wanted.map(|wanted| format!("{}/{}", findings.ready_pods, wanted.pods()));
        status.slots = report.slots_served;
        // Jobs are deleted in time, so what they showed is carried forward.
        let earlier = previous.backup.clone().unwrap_or_default();
        status.backup = findings.backup.clone().map(|seen| BackupStatus {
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

/// What the user must do comes before what is being done.
fn readiness(findings: &Findings) -> Verdict {
    let planned = findings.report.as_ref().map(|report| &report.ready);
    let mut hindrances: Vec<(u8, &'static str, String)> = Vec::new();
    if let Some(ready) = planned.filter(|ready| !ready.holds) {
        let data_at_stake = matches!(ready.reason, Reason::DataLost | Reason::ConfirmationNeeded);
        hindrances.push((
            if data_at_stake { 0 } else { 2 },
            ready.reason.as_str(),
            ready.message.clone(),
        ));
    }
    for error in &findings.errors {
        let needs_user =
            matches!(error, Error::InvalidSpec(_) | Error::NameTaken(_) | Error::Damaged { .. });
        hindrances.push((if needs_user { 1 } else { 3 }, error.reason(), error.to_string()));
    }
    hindrances.extend(findings.unfinished.clone().map(|(reason, message)| (4, reason, message)));
    hindrances.sort_by_key(|(rank, ..)| *rank);
    match (hindrances.first(), planned) {
        (None, Some(ready)) => ready.into(),
        (first, _) => Verdict {
            holds: Some(false),
            reason: first.map_or("NotObserved", |(_, reason, _)| reason),
            message: hindrances
                .iter()
                .map(|(.., message)| message.as_str())
                .collect::<Vec<_>>()
                .join("; "),
        },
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

    fn findings(ready: Reason, slots_to_move: u32) -> Findings {
        let condition = |holds, reason: Reason| slotwise_plan::Condition {
            holds,
            reason,
            message: reason.as_str().into(),
        };
        let report = Report {
            available: condition(true, Reason::AllSlotsServed),
            ready: condition(ready == Reason::Ready, ready),
            degraded: condition(false, Reason::Redundant),
            masters: 3,
            slots_served: 16_384,
            slots_to_move,
            shards: Vec::new(),
            roles: Default::default(),
        };
        Findings { report: Some(report), ..Default::default() }
    }

    fn after(
        previous: &RedisClusterStatus,
        findings: &Findings,
        second: i64,
    ) -> RedisClusterStatus {
        let names = Names { namespace: "shop".into(), cluster: "demo".into() };
        compose(&names, Some(1), previous, findings, Timestamp::from_second(second).unwrap())
    }

    #[test]
    fn an_idle_clusters_status_does_not_change_with_time() {
        let first = after(&Default::default(), &findings(Reason::Ready, 0), 0);
        assert_eq!(after(&first, &findings(Reason::Ready, 0), 100), first);
    }

    #[test]
    fn a_refused_spec_outranks_work_in_progress_but_not_lost_data() {
        let ready = |planned| {
            let mut findings = findings(planned, 0);
            findings.errors.push(Error::InvalidSpec("spec.config.x: unknown option".into()));
            condition(&after(&Default::default(), &findings, 0), READY).unwrap().clone()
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
        let started = after(&Default::default(), &findings(Reason::Resharding, 6000), 0);
        let midway = after(&started, &findings(Reason::Resharding, 1000), 1);
        assert_eq!(midway.reshard, Some(ReshardStatus { slots_moved: 5000, slots_total: 6000 }));
        let done = after(&midway, &findings(Reason::Ready, 0), 2);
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
