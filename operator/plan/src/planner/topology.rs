//! The observation, indexed, with the questions that every part of the planner asks of it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use slotwise_types::NodeId;

use super::ownership::Ownership;
use crate::{
    Desired, Member, MemberId, NodeRef, NodeView, Observation, PeerView, PodAddress, PodState,
    PodView, ShardIndex, VolumeState,
};

/// How long a node keeps running after its slots moved out, so that clients get `MOVED` and not a
/// refused connection.
const REDIRECT_PERIOD: Duration = Duration::from_secs(3);

/// A node that answered in this observation.
#[derive(Clone, Copy)]
pub struct ReachableNode<'a> {
    pub member: &'a Member,
    pub pod: &'a PodView,
    pub address: &'a PodAddress,
    pub view: &'a NodeView,
}

impl<'a> ReachableNode<'a> {
    fn of(member: &'a Member) -> Option<Self> {
        let pod = member.pod.as_ref()?;
        let (address, view) = (pod.address.as_ref()?, member.node.as_ref()?);
        Some(Self { member, pod, address, view })
    }

    pub fn id(self) -> NodeId {
        self.view.id
    }

    pub fn name(self) -> &'a str {
        &self.member.name
    }

    pub fn shard(self) -> ShardIndex {
        self.member.id.shard
    }

    pub fn reference(self) -> NodeRef {
        NodeRef { member: self.member.id, id: self.id() }
    }

    pub fn master(self) -> Option<NodeId> {
        self.view.replica.map(|replica| replica.master)
    }

    pub fn is_stopping(self) -> bool {
        self.pod.state == PodState::Stopping
    }

    pub fn is_redirecting_clients(self) -> bool {
        self.view.since_slots_moved_out < REDIRECT_PERIOD
    }

    pub fn is_synced_with(self, master: NodeId) -> bool {
        !self.is_stopping() && self.view.replica.is_some_and(|it| it.master == master && it.synced)
    }

    pub fn has_option(self, name: &str, value: &str) -> bool {
        self.view.options.get(name).is_some_and(|actual| actual == value)
    }

    /// Its data would outlast its process.
    pub fn is_durable(self) -> bool {
        matches!(self.member.volume, VolumeState::Present { .. })
            && self.has_option("appendonly", "yes")
    }

    /// What fails together: the zone, or the host where there are no zones.
    pub fn failure_domain(self) -> &'a str {
        self.pod.zone.as_ref().or(self.pod.host.as_ref()).map_or("", String::as_str)
    }
}

/// What became of a node ID.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NodeState {
    Reachable,
    /// It did not answer, but may still hold its data.
    Unreachable,
    /// Its files no longer exist, so it can never return.
    Destroyed,
    /// The nodes see it as healthy, but it runs in none of the cluster's pods.
    Foreign,
}

pub struct Topology<'a> {
    pub desired: &'a Desired,
    pub observation: &'a Observation,
    pub members: BTreeMap<MemberId, &'a Member>,
    pub nodes: BTreeMap<NodeId, ReachableNode<'a>>,
    pub ownership: Ownership,
    by_member: BTreeMap<MemberId, ReachableNode<'a>>,
    stable: bool,
}

impl<'a> Topology<'a> {
    pub fn new(desired: &'a Desired, observation: &'a Observation) -> Self {
        let members: BTreeMap<_, _> = observation.members.iter().map(|it| (it.id, it)).collect();
        let nodes: BTreeMap<_, _> = members
            .values()
            .filter_map(|it| ReachableNode::of(it))
            .map(|it| (it.id(), it))
            .collect();
        let by_member = nodes.values().map(|node| (node.member.id, *node)).collect();
        let ownership = Ownership::resolve(&nodes);
        let mut topology =
            Self { desired, observation, members, nodes, ownership, by_member, stable: false };
        topology.stable =
            topology.all_served() && !topology.is_migrating() && topology.disagreement().is_none();
        topology
    }

    pub fn node(&self, id: NodeId) -> Option<ReachableNode<'a>> {
        self.nodes.get(&id).copied()
    }

    pub fn node_in(&self, member: MemberId) -> Option<ReachableNode<'a>> {
        self.by_member.get(&member).copied()
    }

    /// The reachable nodes that are neither stopping nor retired, in the order of their members.
    pub fn active(&self) -> impl Iterator<Item = ReachableNode<'a>> {
        let staying =
            |node: &ReachableNode| !node.is_stopping() && !self.is_retired(node.member.id);
        self.by_member.values().copied().filter(staying)
    }

    pub fn active_in(&self, shard: ShardIndex) -> impl Iterator<Item = ReachableNode<'a>> {
        self.active().filter(move |node| node.shard() == shard)
    }

    pub fn members_in(&self, shard: ShardIndex) -> impl Iterator<Item = &'a Member> {
        let range = MemberId { shard, ordinal: 0 }..=MemberId { shard, ordinal: u32::MAX };
        self.members.range(range).map(|(_, member)| *member)
    }

    pub fn replicas_of(&self, master: NodeId) -> impl Iterator<Item = ReachableNode<'a>> {
        self.by_member.values().copied().filter(move |node| node.master() == Some(master))
    }

    pub fn synced_replicas(
        &self,
        master: ReachableNode<'a>,
    ) -> impl Iterator<Item = ReachableNode<'a>> {
        self.active_in(master.shard()).filter(move |node| node.is_synced_with(master.id()))
    }

    /// The shards of the spec, and any other that still has objects, slots or facts.
    pub fn shards(&self) -> BTreeSet<ShardIndex> {
        let facts = &self.observation.facts;
        (0..self.desired.masters)
            .chain(self.observation.stateful_sets.keys().copied())
            .chain(self.members.keys().chain(&facts.retired).map(|member| member.shard))
            .chain(self.ownership.owners.keys().filter_map(|id| self.shard_of(*id)))
            .chain(facts.reclaiming.keys().copied())
            .collect()
    }

    pub fn is_leaving(&self, shard: ShardIndex) -> bool {
        shard >= self.desired.masters
    }

    pub fn is_retired(&self, member: MemberId) -> bool {
        self.observation.facts.retired.contains(&member)
    }

    pub fn is_in_spec(&self, member: MemberId) -> bool {
        !self.is_leaving(member.shard) && member.ordinal <= self.desired.replicas_per_master
    }

    pub fn spec_members(&self, shard: ShardIndex) -> impl Iterator<Item = MemberId> {
        (0..=self.desired.replicas_per_master).map(move |ordinal| MemberId { shard, ordinal })
    }

    pub fn member_of(&self, id: NodeId) -> Option<MemberId> {
        let recorded = || self.observation.facts.nodes.get(&id).map(|last_seen| last_seen.member);
        self.node(id).map(|node| node.member.id).or_else(recorded)
    }

    pub fn shard_of(&self, id: NodeId) -> Option<ShardIndex> {
        self.member_of(id).map(|member| member.shard)
    }

    pub fn member_name(&self, id: MemberId) -> String {
        self.members.get(&id).map_or_else(|| format!("pod {id}"), |member| member.name.clone())
    }

    pub fn node_name(&self, id: NodeId) -> String {
        self.member_of(id).map_or_else(|| format!("node {id}"), |member| self.member_name(member))
    }

    /// Why a member is not serving, for a status message.
    pub fn describe_absence(&self, id: MemberId) -> String {
        let name = self.member_name(id);
        let member = self.members.get(&id);
        let Some(pod) = member.and_then(|member| member.pod.as_ref()) else {
            return format!("{name} has yet to be created (if that lasts, see the events)");
        };
        let because = |why: &str| if why.is_empty() { String::new() } else { format!(" ({why})") };
        let ready_hosts = &self.observation.ready_hosts;
        let lost_host = pod.host.as_ref().filter(|host| !ready_hosts.contains(*host));
        match (&pod.state, lost_host, self.node_in(id)) {
            (_, Some(host), None) => format!("{name} is on host {host}, which is not ready"),
            (PodState::Stopping, ..) => format!("{name} is stopping"),
            (_, _, Some(_)) => format!("{name} is syncing"),
            (PodState::Pending(why), ..) => format!("{name} has not started{}", because(why)),
            (PodState::Exited(why), ..) => format!("{name} has exited{}", because(why)),
            (PodState::Running, ..) => {
                let why =
                    member.and_then(|member| member.node_error.as_deref()).unwrap_or_default();
                format!("{name} does not answer{}", because(why))
            }
        }
    }

    pub fn template_is_up_to_date(&self, shard: ShardIndex) -> bool {
        self.observation.stateful_sets.get(&shard).is_none_or(|set| set.template_up_to_date)
    }

    /// What each reachable node says of this one.
    pub fn gossip_about(&self, id: NodeId) -> impl Iterator<Item = &'a PeerView> {
        self.nodes.values().filter_map(move |node| node.view.peers.get(&id))
    }

    pub fn is_seen_healthy(&self, id: NodeId) -> bool {
        self.gossip_about(id).any(|peer| peer.healthy)
    }

    pub fn all_members_reachable(&self) -> bool {
        let mut provided = self.observation.stateful_sets.iter().flat_map(|(&shard, set)| {
            (0..set.size).map(move |ordinal| MemberId { shard, ordinal })
        });
        let answers = |member: &MemberId| self.by_member.contains_key(member);
        provided.all(|member| answers(&member))
            && self.members.keys().all(|member| answers(member) || self.is_retired(*member))
    }

    /// A missing pod or claim could be a stale cache. So a node counts as destroyed only when
    /// another ID answers in its pod, or when its member has no pod or volume and is not wanted.
    pub fn state_of(&self, id: NodeId) -> NodeState {
        if self.nodes.contains_key(&id) {
            return NodeState::Reachable;
        }
        let Some(member) = self.member_of(id) else {
            return match (self.all_members_reachable(), self.is_seen_healthy(id)) {
                (false, _) => NodeState::Unreachable,
                (true, true) => NodeState::Foreign,
                (true, false) => NodeState::Destroyed,
            };
        };
        let removed = !self.members.contains_key(&member)
            && !self.ownership.owns_slots(id)
            && (self.is_retired(member) || !self.is_in_spec(member));
        if removed || self.node_in(member).is_some() {
            NodeState::Destroyed
        } else {
            NodeState::Unreachable
        }
    }

    pub fn is_serving(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(|node| node.master().is_none() && !node.view.held)
    }

    pub fn owners_in(&self, shard: ShardIndex) -> impl Iterator<Item = NodeId> {
        self.ownership.owners.keys().copied().filter(move |id| self.shard_of(*id) == Some(shard))
    }

    /// The reachable node that owns most of the shard's slots.
    pub fn slot_owner(&self, shard: ShardIndex) -> Option<ReachableNode<'a>> {
        let reachable = self.owners_in(shard).filter_map(|id| self.node(id));
        reachable.max_by_key(|node| self.ownership.count(node.id()))
    }

    pub fn all_served(&self) -> bool {
        self.ownership.unowned.is_empty()
            && self.ownership.disputed.is_empty()
            && self.ownership.owners.keys().all(|id| self.is_serving(*id))
    }

    /// Every slot that this shard owns, or might own, has a serving master.
    pub fn is_served(&self, shard: ShardIndex) -> bool {
        let concerns_shard = |id: NodeId| self.shard_of(id).is_none_or(|it| it == shard);
        self.ownership.unowned.is_empty()
            && self.ownership.disputed.is_empty()
            && self.ownership.owners.keys().all(|&id| self.is_serving(id) || !concerns_shard(id))
    }

    pub fn is_migrating(&self) -> bool {
        self.nodes.values().any(|node| !node.view.migrating.is_empty())
    }

    /// Every slot is served, none is moving, and the reachable nodes agree.
    pub fn is_stable(&self) -> bool {
        self.stable
    }

    /// Two nodes, of which the first has an outdated view of the second.
    pub fn disagreement(&self) -> Option<(ReachableNode<'a>, ReachableNode<'a>)> {
        let sees = |node: ReachableNode, other: ReachableNode| {
            node.view.peers.get(&other.id()).is_some_and(|peer| {
                peer.healthy && peer.master == other.master() && peer.slots == other.view.slots
            })
        };
        self.active().find_map(|node| {
            let unseen = self.active().find(|&it| it.id() != node.id() && !sees(node, it));
            unseen.map(|other| (node, other))
        })
    }
}
