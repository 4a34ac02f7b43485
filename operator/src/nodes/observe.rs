//! Queries every node concurrently.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures::future::join_all;
use redis::RedisResult;
use slotwise_plan::{Member, NodeView, Observation, OpenSlot, PodState};
use slotwise_types::Slot;

use super::replies::{self, MigrationEntry, NodeReplies};
use super::{NodeAccess, NodeClient, NodeError, OBSERVE_TIMEOUT};

/// A node's slots at the last observation, to tell how long ago they changed.
pub(super) struct ChangeTracker {
    slot_count: usize,
    slots_moved_out: Option<Instant>,
    open_slots: BTreeMap<Slot, OpenSlot>,
    /// When someone else last changed the open slots.
    changed: Option<Instant>,
    /// The operator has just worked on open slots, so the next change is its own.
    pub expects_change: bool,
}

impl NodeClient {
    /// Fills in each member's `node`, or its `node_error`.
    pub async fn observe(&self, access: &NodeAccess, observation: &mut Observation) {
        let present: BTreeSet<_> = observation.members.iter().map(|member| member.id).collect();
        self.connections.lock().retain(|member, _| present.contains(member));

        let may_run = |member: &&mut Member| {
            member
                .pod
                .as_ref()
                .is_some_and(|pod| pod.address.is_some() || pod.state == PodState::Running)
        };
        join_all(observation.members.iter_mut().filter(may_run).map(|member| async {
            match self.query_view(access, member).await {
                Ok(view) => member.node = Some(view),
                Err(error) => member.node_error = Some(error.to_string()),
            }
        }))
        .await;
        self.track_changes(observation);
    }

    async fn query_view(
        &self,
        access: &NodeAccess,
        member: &Member,
    ) -> Result<NodeView, NodeError> {
        let was_connected = self.connections.lock().contains_key(&member.id);
        let attempt = || async {
            let answer =
                tokio::time::timeout(OBSERVE_TIMEOUT, self.read_view(access, member)).await;
            let view = answer.unwrap_or(Err(NodeError::TimedOut));
            view.inspect_err(|error| self.discard_if_broken(member.id, error))
        };
        match attempt().await {
            // A kept connection may have ended with a process that has since restarted.
            Err(NodeError::Redis(error)) if was_connected && error.code().is_none() => {
                attempt().await
            }
            answer => answer,
        }
    }

    async fn read_view(&self, access: &NodeAccess, member: &Member) -> Result<NodeView, NodeError> {
        type RawReplies = (
            RedisResult<Vec<MigrationEntry>>,
            RedisResult<String>,
            RedisResult<String>,
            RedisResult<String>,
            RedisResult<BTreeMap<String, String>>,
        );
        // Migrations come first. One that ends between two replies then still shows as running. In
        // the other order, the slots would look settled with their old owner.
        let mut pipeline = redis::pipe();
        pipeline.ignore_errors();
        pipeline.cmd("CLUSTER").arg("GETSLOTMIGRATIONS");
        pipeline.cmd("CLUSTER").arg("INFO");
        pipeline.cmd("CLUSTER").arg("NODES");
        pipeline.cmd("INFO").arg(&["server", "memory", "persistence", "replication", "keyspace"]);
        pipeline.cmd("CONFIG").arg("GET").arg("*");
        let mut connection = self.connection(access, member).await?;
        let (migrations, cluster_info, cluster_nodes, info, options): RawReplies =
            pipeline.query_async(&mut connection).await?;
        // A server without atomic migration has none running.
        let is_unknown = |error: &redis::RedisError| {
            error.detail().is_some_and(|detail| detail.starts_with("unknown subcommand"))
        };
        replies::view(NodeReplies {
            migrations: migrations
                .or_else(|it| if is_unknown(&it) { Ok(vec![]) } else { Err(it) })?,
            cluster_info: cluster_info?,
            cluster_nodes: cluster_nodes?,
            info: info?,
            options: options?,
        })
    }

    fn track_changes(&self, observation: &mut Observation) {
        let age = |change: Option<Instant>| change.map_or(Duration::MAX, |at| at.elapsed());
        let mut trackers = self.trackers.lock();
        let mut kept = BTreeMap::new();
        for view in observation.members.iter_mut().filter_map(|member| member.node.as_mut()) {
            let (old, slot_count) = (trackers.remove(&view.id), view.slots.len());
            let slots_moved_out = match &old {
                Some(old) if slot_count < old.slot_count => Some(Instant::now()),
                old => old.as_ref().and_then(|old| old.slots_moved_out),
            };
            let changed = match old {
                Some(old) if old.open_slots == view.open_slots || old.expects_change => old.changed,
                None if view.open_slots.is_empty() => None,
                _ => Some(Instant::now()),
            };
            (view.since_slots_moved_out, view.open_slots_unchanged) =
                (age(slots_moved_out), age(changed));
            let open_slots = view.open_slots.clone();
            let tracker = ChangeTracker {
                slot_count,
                slots_moved_out,
                open_slots,
                changed,
                expects_change: false,
            };
            kept.insert(view.id, tracker);
        }
        *trackers = kept;
    }
}
