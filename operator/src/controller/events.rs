//! Events. They only inform, so one that cannot be written is logged and dropped.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use tracing::{info, warn};

use super::api::{ClusterApi, ObjectKind};
use super::status::shorten;

/// The Event of a lasting problem is repeated this often, so that it does not expire unseen.
const REPEAT_AFTER: Duration = Duration::from_secs(600);

/// When each recent Event of one cluster was published, by reason and message.
#[derive(Default)]
pub struct EventRecorder(HashMap<(String, String), Instant>);

pub struct NewEvent {
    pub warning: bool,
    pub reason: String,
    pub message: String,
}

impl EventRecorder {
    /// Lets the next incident's Events be published, even if they read like the last one's.
    pub fn forget_published(&mut self) {
        self.0.clear();
    }

    pub async fn publish(
        &mut self,
        api: &ClusterApi<'_>,
        cluster: &ObjectReference,
        new_event: NewEvent,
    ) {
        let NewEvent { warning, reason, message } = new_event;
        self.0.retain(|_, published_at| published_at.elapsed() < REPEAT_AFTER);
        let key = (reason.clone(), message.clone());
        if self.0.contains_key(&key) {
            return;
        }
        self.0.insert(key, Instant::now());
        if warning {
            warn!(reason, detail = message);
        } else {
            info!(reason, detail = message);
        }
        let now = Timestamp::now();
        let event = Event {
            metadata: ObjectMeta {
                name: Some(format!("{}.{:x}", api.names.cluster, now.as_nanosecond())),
                ..Default::default()
            },
            type_: Some(if warning { "Warning" } else { "Normal" }.to_owned()),
            action: Some("Reconcile".to_owned()),
            reason: Some(reason),
            note: Some(shorten(message)),
            event_time: Some(MicroTime(now)),
            regarding: Some(cluster.clone()),
            reporting_controller: Some("slotwise.dev/operator".to_owned()),
            reporting_instance: Some(api.context.identity.clone()),
            ..Default::default()
        };
        if let Err(error) = api.store(ObjectKind::Event, &event).await {
            warn!(%error, "an Event is lost");
        }
    }
}
