//! Asks every node at once what it knows.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures::future::join_all;
use redis::RedisResult;
use slotwise_plan::{Member, NodeView, Observation, OpenSlot, ProcessState};
use slotwise_types::Slot;

use super::replies::{self, Migration, Replies};
use super::{ANSWER_TIME, NodeAccess, NodeError, Nodes};

/// What a node showed last time, from which the age of a change is told.
pub(super) struct History {
    slot_count: usize,
    slots_left: Option<Instant>,
    open_slots: BTreeMap<Slot, OpenSlot>,
    /// When someone else last changed the open slots.
    changed: Option<Instant>,
    /// The operator has just worked on open slots, so the next change is its own.
    pub expects_change: bool,
}

impl Nodes {
    /// Fills in each member's `node`, or its `silence`.
    pub async fn observe(&self, access: &NodeAccess, observation: &mut Observation) {
        let present: BTreeSet<_> = observation.members.iter().map(|member| member.id).collect();
        self.links.lock().retain(|member, _| present.contains(member));

        let may_run = |member: &&mut Member| {
            member.process.as_ref().is_some_and(|process| {
                process.address.is_some() || process.state == ProcessState::Running
            })
        };
        join_all(observation.members.iter_mut().filter(may_run).map(|member| async {
            match self.ask(access, member).await {
                Ok(view) => member.node = Some(view),
                Err(error) => member.silence = Some(error.to_string()),
            }
        }))
        .await;
        self.date_changes(observation);
    }

    async fn ask(&self, access: &NodeAccess, member: &Member) -> Result<NodeView, NodeError> {
        let was_connected = self.links.lock().contains_key(&member.id);
        let attempt = || async {
            let answer = tokio::time::timeout(ANSWER_TIME, self.read_view(access, member)).await;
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
        type Answers = (
            RedisResult<Vec<Migration>>,
            RedisResult<String>,
            RedisResult<String>,
            RedisResult<String>,
            RedisResult<BTreeMap<String, String>>,
        );
        // Migrations come first: one that ends in between then shows twice, rather than never.
        let mut questions = redis::pipe();
        questions.ignore_errors();
        questions.cmd("CLUSTER").arg("GETSLOTMIGRATIONS");
        questions.cmd("CLUSTER").arg("INFO");
        questions.cmd("CLUSTER").arg("NODES");
        questions.cmd("INFO").arg(&["server", "memory", "persistence", "replication", "keyspace"]);
        questions.cmd("CONFIG").arg("GET").arg("*");
        let mut connection = self.connection(access, member).await?;
        let (migrations, cluster_info, cluster_nodes, info, options): Answers =
            questions.query_async(&mut connection).await?;
        // A server without atomic migration has none running.
        let is_unknown = |error: &redis::RedisError| {
            error.detail().is_some_and(|detail| detail.starts_with("unknown subcommand"))
        };
        replies::view(Replies {
            migrations: migrations
                .or_else(|it| if is_unknown(&it) { Ok(vec![]) } else { Err(it) })?,
            cluster_info: cluster_info?,
            cluster_nodes: cluster_nodes?,
            info: info?,
            options: options?,
        })
    }

    fn date_changes(&self, observation: &mut Observation) {
        let age = |change: Option<Instant>| change.map_or(Duration::MAX, |at| at.elapsed());
        let mut histories = self.histories.lock();
        let mut kept = BTreeMap::new();
        for view in observation.members.iter_mut().filter_map(|member| member.node.as_mut()) {
            let (old, slot_count) = (histories.remove(&view.id), view.slots.len());
            let slots_left = match &old {
                Some(old) if slot_count < old.slot_count => Some(Instant::now()),
                old => old.as_ref().and_then(|old| old.slots_left),
            };
            let changed = match old {
                Some(old) if old.open_slots == view.open_slots || old.expects_change => old.changed,
                None if view.open_slots.is_empty() => None,
                _ => Some(Instant::now()),
            };
            (view.since_slots_left, view.open_slots_unchanged) = (age(slots_left), age(changed));
            let open_slots = view.open_slots.clone();
            let history =
                History { slot_count, slots_left, open_slots, changed, expects_change: false };
            kept.insert(view.id, history);
        }
        *histories = kept;
    }
}
