//! The observation, indexed, with the questions that every part of the planner asks of it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use slotwise_types::NodeId;

use super::ownership::Ownership;
use crate::{
    Address, Desired, Member, MemberId, NodeRef, NodeView, Observation, Peer, Process,
    ProcessState, ShardId, Volume,
};

/// How long a node runs on after it gave up slots, so that clients get `MOVED` and not a refusal.
const REDIRECT_TIME: Duration = Duration::from_secs(3);

/// A node that answered.
#[derive(Clone, Copy)]
pub struct Live<'a> {
    pub member: &'a Member,
    pub process: &'a Process,
    pub address: &'a Address,
    pub view: &'a NodeView,
}

impl<'a> Live<'a> {
    fn of(member: &'a Member) -> Option<Self> {
        let process = member.process.as_ref()?;
        let (address, view) = (process.address.as_ref()?, member.node.as_ref()?);
        Some(Self { member, process, address, view })
    }

    pub fn id(self) -> NodeId {
        self.view.id
    }

    pub fn name(self) -> &'a str {
        &self.member.name
    }

    pub fn shard(self) -> ShardId {
        self.member.id.shard
    }

    pub fn reference(self) -> NodeRef {
        NodeRef { member: self.member.id, id: self.id() }
    }

    pub fn master(self) -> Option<NodeId> {
        self.view.replica.map(|replica| replica.master)
    }

    pub fn is_stopping(self) -> bool {
        self.process.state == ProcessState::Stopping
    }

    pub fn is_redirecting_clients(self) -> bool {
        self.view.since_slots_left < REDIRECT_TIME
    }

    pub fn is_synced_with(self, master: NodeId) -> bool {
        !self.is_stopping() && self.view.replica.is_some_and(|it| it.master == master && it.synced)
    }

    pub fn has_option(self, name: &str, value: &str) -> bool {
        self.view.options.get(name).is_some_and(|actual| actual == value)
    }

    /// Its data would outlast its process.
    pub fn is_durable(self) -> bool {
        matches!(self.member.volume, Volume::Present { .. }) && self.has_option("appendonly", "yes")
    }

    /// What fails together: the zone, or the host where there are no zones.
    pub fn failure_domain(self) -> &'a str {
        self.process.zone.as_ref().or(self.process.host.as_ref()).map_or("", String::as_str)
    }
}

/// What became of a node ID.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Answering,
    /// It may still hold its data.
    Silent,
    /// Its files no longer exist, so it can never return.
    Destroyed,
    /// The nodes hear it, but it is in none of the members.
    Foreign,
}

pub struct Topology<'a> {
    pub desired: &'a Desired,
    pub observation: &'a Observation,
    pub members: BTreeMap<MemberId, &'a Member>,
    pub nodes: BTreeMap<NodeId, Live<'a>>,
    pub ownership: Ownership,
    by_member: BTreeMap<MemberId, Live<'a>>,
    at_rest: bool,
}

impl<'a> Topology<'a> {
    pub fn new(desired: &'a Desired, observation: &'a Observation) -> Self {
        let members: BTreeMap<_, _> = observation.members.iter().map(|it| (it.id, it)).collect();
        let nodes: BTreeMap<_, _> =
            members.values().filter_map(|it| Live::of(it)).map(|it| (it.id(), it)).collect();
        let by_member = nodes.values().map(|node| (node.member.id, *node)).collect();
        let ownership = Ownership::resolve(&nodes);
        let mut topology =
            Self { desired, observation, members, nodes, ownership, by_member, at_rest: false };
        topology.at_rest =
            topology.all_served() && !topology.is_migrating() && topology.disagreement().is_none();
        topology
    }

    pub fn node(&self, id: NodeId) -> Option<Live<'a>> {
        self.nodes.get(&id).copied()
    }

    pub fn node_in(&self, member: MemberId) -> Option<Live<'a>> {
        self.by_member.get(&member).copied()
    }

    /// The answering nodes that are not on their way out, in the order of their members.
    pub fn active(&self) -> impl Iterator<Item = Live<'a>> {
        let staying = |node: &Live| !node.is_stopping() && !self.is_retired(node.member.id);
        self.by_member.values().copied().filter(staying)
    }

    pub fn active_in(&self, shard: ShardId) -> impl Iterator<Item = Live<'a>> {
        self.active().filter(move |node| node.shard() == shard)
    }

    pub fn members_in(&self, shard: ShardId) -> impl Iterator<Item = &'a Member> {
        let range = MemberId { shard, ordinal: 0 }..=MemberId { shard, ordinal: u32::MAX };
        self.members.range(range).map(|(_, member)| *member)
    }

    pub fn followers(&self, master: NodeId) -> impl Iterator<Item = Live<'a>> {
        self.by_member.values().copied().filter(move |node| node.master() == Some(master))
    }

    pub fn synced_replicas(&self, master: Live<'a>) -> impl Iterator<Item = Live<'a>> {
        self.active_in(master.shard()).filter(move |node| node.is_synced_with(master.id()))
    }

    /// The shards of the spec, and any other that has left a trace.
    pub fn shards(&self) -> BTreeSet<ShardId> {
        let facts = &self.observation.facts;
        (0..self.desired.masters)
            .chain(self.observation.groups.keys().copied())
            .chain(self.members.keys().chain(&facts.retired).map(|member| member.shard))
            .chain(self.ownership.owners.keys().filter_map(|id| self.shard_of(*id)))
            .chain(facts.reclaiming.keys().copied())
            .collect()
    }

    pub fn is_leaving(&self, shard: ShardId) -> bool {
        shard >= self.desired.masters
    }

    pub fn is_retired(&self, member: MemberId) -> bool {
        self.observation.facts.retired.contains(&member)
    }

    pub fn is_in_spec(&self, member: MemberId) -> bool {
        !self.is_leaving(member.shard) && member.ordinal <= self.desired.replicas_per_master
    }

    pub fn spec_members(&self, shard: ShardId) -> impl Iterator<Item = MemberId> {
        (0..=self.desired.replicas_per_master).map(move |ordinal| MemberId { shard, ordinal })
    }

    pub fn member_of(&self, id: NodeId) -> Option<MemberId> {
        let recorded = || self.observation.facts.nodes.get(&id).map(|sighting| sighting.member);
        self.node(id).map(|node| node.member.id).or_else(recorded)
    }

    pub fn shard_of(&self, id: NodeId) -> Option<ShardId> {
        self.member_of(id).map(|member| member.shard)
    }

    pub fn member_name(&self, id: MemberId) -> String {
        self.members.get(&id).map_or_else(|| format!("pod {id}"), |member| member.name.clone())
    }

    pub fn node_name(&self, id: NodeId) -> String {
        self.member_of(id).map_or_else(|| format!("node {id}"), |member| self.member_name(member))
    }

    /// What each answering node says of this one.
    pub fn gossip_about(&self, id: NodeId) -> impl Iterator<Item = &'a Peer> {
        self.nodes.values().filter_map(move |node| node.view.peers.get(&id))
    }

    pub fn is_heard(&self, id: NodeId) -> bool {
        self.gossip_about(id).any(|peer| peer.heard)
    }

    pub fn all_members_answer(&self) -> bool {
        let mut provided = self.observation.groups.iter().flat_map(|(&shard, group)| {
            (0..group.size).map(move |ordinal| MemberId { shard, ordinal })
        });
        let answers = |member: &MemberId| self.by_member.contains_key(member);
        provided.all(|member| answers(&member))
            && self.members.keys().all(|member| answers(member) || self.is_retired(*member))
    }

    /// A missing pod or claim could be a stale cache, so a node counts as destroyed only when
    /// another answers in its place, or when its place is both empty and unwanted.
    pub fn fate(&self, id: NodeId) -> Fate {
        if self.nodes.contains_key(&id) {
            return Fate::Answering;
        }
        let Some(member) = self.member_of(id) else {
            return match (self.all_members_answer(), self.is_heard(id)) {
                (false, _) => Fate::Silent,
                (true, true) => Fate::Foreign,
                (true, false) => Fate::Destroyed,
            };
        };
        let removed = !self.members.contains_key(&member)
            && !self.ownership.owns_slots(id)
            && (self.is_retired(member) || !self.is_in_spec(member));
        if removed || self.node_in(member).is_some() { Fate::Destroyed } else { Fate::Silent }
    }

    pub fn is_serving(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(|node| node.master().is_none() && !node.view.held)
    }

    pub fn owners_in(&self, shard: ShardId) -> impl Iterator<Item = NodeId> {
        self.ownership.owners.keys().copied().filter(move |id| self.shard_of(*id) == Some(shard))
    }

    /// The answering node that owns most of the shard's slots.
    pub fn main_owner(&self, shard: ShardId) -> Option<Live<'a>> {
        let answering = self.owners_in(shard).filter_map(|id| self.node(id));
        answering.max_by_key(|node| self.ownership.count(node.id()))
    }

    pub fn all_served(&self) -> bool {
        self.ownership.unowned.is_empty()
            && self.ownership.disputed.is_empty()
            && self.ownership.owners.keys().all(|id| self.is_serving(*id))
    }

    /// No slot that this shard has, or may have had, lacks a working master.
    pub fn is_served(&self, shard: ShardId) -> bool {
        let concerns_shard = |id: NodeId| self.shard_of(id).is_none_or(|it| it == shard);
        self.ownership.unowned.is_empty()
            && self.ownership.disputed.is_empty()
            && self.ownership.owners.keys().all(|&id| self.is_serving(id) || !concerns_shard(id))
    }

    pub fn is_migrating(&self) -> bool {
        self.nodes.values().any(|node| !node.view.migrating.is_empty())
    }

    /// Every slot is served, none is moving, and the nodes that answer agree.
    pub fn is_at_rest(&self) -> bool {
        self.at_rest
    }

    /// A node, and another that it does not yet see as that one sees itself.
    pub fn disagreement(&self) -> Option<(Live<'a>, Live<'a>)> {
        let sees = |node: Live, other: Live| {
            node.view.peers.get(&other.id()).is_some_and(|peer| {
                peer.heard && peer.master == other.master() && peer.slots == other.view.slots
            })
        };
        self.active().find_map(|node| {
            let unseen = self.active().find(|&it| it.id() != node.id() && !sees(node, it));
            unseen.map(|other| (node, other))
        })
    }
}
