//! `durability replicated`: which replicas a master waits for, and which it lists as in sync.
//!
//! The master always waits for at least the replicas that any voter's record may list. So a replica
//! is awaited before it is listed, and stays awaited until a majority has recorded its removal.

use std::collections::BTreeMap;

use super::Cluster;
use crate::ledger::Record;
use crate::{Acknowledge, Durability, Holding, Millis, NodeId};

/// A replica joins once it confirms within this time what the master had, so it will not stall writes.
const JOIN_LAG: Millis = 500;

#[derive(Default)]
pub(super) struct Followers {
    followers: BTreeMap<NodeId, Follower>,
    /// A majority has this master's list, and no record without one has been proposed since.
    are_recorded: bool,
    /// Writes were acknowledged without the replicas that the record still lists.
    list_is_void: bool,
}

struct Follower {
    stage: Stage,
    /// The master's offset at `lap_started`, which the replica has yet to confirm.
    lap_goal: u64,
    lap_started: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Not awaited.
    Trailing,
    /// Awaited in a view that the data path has not seen yet.
    Announced,
    Published,
    /// Every write that was acknowledged without it lies at or before this offset.
    CatchingUp(u64),
    Member,
    /// Awaited until a record without it is committed.
    Leaving,
}

impl Followers {
    pub fn note_view_published(&mut self) {
        for follower in self.followers.values_mut().filter(|f| f.stage == Stage::Announced) {
            follower.stage = Stage::Published;
        }
    }

    /// The mode was switched, so whatever was known of the replicas is worthless.
    pub fn start_over(&mut self) {
        *self = Self { list_is_void: true, ..Self::default() };
    }

    pub fn on_proposed(&mut self, record: &Record, now: Millis) {
        self.list_is_void = false;
        let me = record.master;
        for &member in record.in_sync.iter().flatten().filter(|&&member| member != me) {
            let inherited = Follower { stage: Stage::Member, lap_goal: 0, lap_started: now };
            self.followers.entry(member).or_insert(inherited).stage = Stage::Member;
        }
    }

    fn stage(&self, node: NodeId) -> Option<Stage> {
        self.followers.get(&node).map(|follower| follower.stage)
    }
}

impl Cluster {
    fn is_replicating_durably(&self) -> bool {
        self.config.durability == Durability::Replicated && self.duty.is_leading()
    }

    pub(super) fn confirmed_by(&self, replica: NodeId) -> Option<u64> {
        let progress = self.data.replicas.iter().find(|progress| progress.node == replica)?;
        Some(progress.confirmed_offset)
    }

    pub(super) fn track_followers(&mut self) {
        if !self.is_replicating_durably() {
            return;
        }
        let (offset, now) = (self.offset(), self.now);
        for place in 0..self.data.replicas.len() {
            let progress = self.data.replicas[place];
            let is_fit = self.is_fit(progress.node);
            let is_listed = self.listed().contains(&progress.node);
            let stage = if is_listed { Stage::Member } else { Stage::Trailing };
            let newcomer = Follower { stage, lap_goal: offset, lap_started: now };
            let follower = self.followers.followers.entry(progress.node).or_insert(newcomer);
            let has_lapped = progress.confirmed_offset >= follower.lap_goal;
            let keeps_up = has_lapped && now - follower.lap_started <= JOIN_LAG;
            if has_lapped {
                (follower.lap_goal, follower.lap_started) = (offset, now);
            }
            let before = follower.stage;
            follower.stage = match before {
                Stage::Trailing if keeps_up && is_fit => Stage::Announced,
                Stage::Published if progress.confirmed_offset >= offset => Stage::Member,
                Stage::Published => Stage::CatchingUp(offset),
                Stage::CatchingUp(barrier) if progress.confirmed_offset >= barrier => Stage::Member,
                stage => stage,
            };
            if follower.stage != before {
                self.touch();
            }
        }
        self.review_followers();
    }

    /// Gives up on the replicas that hold writes back.
    pub(super) fn review_followers(&mut self) {
        let hinders = |(&id, follower): (&NodeId, &Follower)| {
            let is_stalled = self.since(follower.lap_started) > self.config.node_timeout;
            let is_awaited = !matches!(follower.stage, Stage::Trailing | Stage::Leaving);
            (is_awaited && (is_stalled || !self.is_fit(id))).then_some(id)
        };
        let hindering: Vec<_> = self.followers.followers.iter().filter_map(hinders).collect();
        for id in hindering {
            let was_proposed = self.listed().contains(&id);
            if let Some(follower) = self.followers.followers.get_mut(&id) {
                let may_be_listed = follower.stage == Stage::Member && was_proposed;
                follower.stage = if may_be_listed { Stage::Leaving } else { Stage::Trailing };
                self.touch();
            }
        }
        let nodes = &self.nodes;
        let followers = &mut self.followers.followers;
        followers.retain(|&id, follower| follower.stage != Stage::Trailing || nodes.contains(id));
    }

    fn listed(&self) -> &[NodeId] {
        let record = self.record().filter(|_| !self.followers.list_is_void);
        record.and_then(|record| record.in_sync.as_deref()).unwrap_or_default()
    }

    fn is_fit(&self, id: NodeId) -> bool {
        self.nodes.get(id).is_some_and(|node| {
            let has_no_copy = node.said.boot.is_some()
                && matches!(node.said.holding, Holding::Loading | Holding::Nothing);
            node.shard == self.me().shard
                && !node.is_suspected()
                && !node.is_redis()
                && !node.said.stopping
                && !has_no_copy
        })
    }

    pub(super) fn draft_members(&self) -> Option<Vec<NodeId>> {
        if self.config.durability != Durability::Replicated {
            return None;
        }
        // A predecessor's members hold every write that it acknowledged.
        let is_inherited = |&id: &NodeId| self.followers.stage(id).is_none() && self.is_fit(id);
        let inherited = self.listed().iter().copied().filter(is_inherited);
        let tracked = self.followers.followers.iter().filter(|(_, f)| f.stage == Stage::Member);
        let mut members: Vec<_> =
            tracked.map(|(&id, _)| id).chain(inherited).chain([self.id()]).collect();
        members.sort_unstable();
        members.dedup();
        Some(members)
    }

    pub(super) fn on_members_committed(&mut self, record: &Record, previous: Option<&Record>) {
        self.followers.are_recorded = record.in_sync.is_some() && !self.followers.list_is_void;
        for (&id, follower) in &mut self.followers.followers {
            if follower.stage == Stage::Leaving && !record.lists(id) {
                follower.stage = Stage::Trailing;
            }
        }
        if let Some(members) = &record.in_sync
            && previous.is_none_or(|previous| previous.in_sync != record.in_sync)
        {
            let members: Vec<_> = members.iter().map(NodeId::to_string).collect();
            self.inform(format!("The in-sync copies are now {}", members.join(", ")));
        }
    }

    pub(super) fn acknowledge(&self) -> Acknowledge {
        if self.config.durability == Durability::Async || !self.me().is_master() {
            return Acknowledge::AtOnce;
        }
        if !self.followers.are_recorded {
            let has_keys_to_guard = !self.me().slots.is_empty();
            return if has_keys_to_guard { Acknowledge::NotYet } else { Acknowledge::AtOnce };
        }
        let followers = self.followers.followers.iter();
        let awaited = followers.filter(|(_, follower)| follower.stage != Stage::Trailing);
        let awaited: Vec<_> = awaited.map(|(&id, _)| id).collect();
        let in_sync = awaited.iter().filter(|&&id| self.is_in_sync(id)).count();
        Acknowledge::Confirmed { in_sync, awaited }
    }

    /// A record that is only proposed does not count: the replica could not be elected on it.
    pub(super) fn is_in_sync(&self, replica: NodeId) -> bool {
        self.followers.are_recorded
            && self.followers.stage(replica) == Some(Stage::Member)
            && self.register.committed.as_ref().is_some_and(|record| record.lists(replica))
    }
}
