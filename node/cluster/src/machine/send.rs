//! Building frames, and deciding whom to ping.

use super::Cluster;
use super::nodes::ClusterNode;
use crate::rpc::Rpc;
use crate::{
    Address, Body, BusVersion, Epoch, Gossip, Header, Heartbeat, LinkId, Message, MessageFlags,
    Millis, NetworkAction, NodeFlags, NodeId, NodeStatus,
};

const RANDOM_PING_PERIOD: Millis = 1_000;
const RANDOM_PING_SAMPLE: usize = 5;
const SHARD_PING_PERIOD: Millis = 1_000;
/// A node timeout starts with the first unanswered ping. Up to this many voters ping each other ten
/// times in each node timeout, so that they notice a silent one sooner.
const MAX_FAST_PING_VOTERS: usize = 16;
const MIN_GOSSIP: usize = 3;

pub(super) struct SendState {
    boot: u32,
    sequence: u64,
    next_random_ping: Millis,
    /// Who is sent a pong with this node's new state, with the next output.
    audience: Audience,
}

/// Each audience includes those before it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Audience {
    #[default]
    Nobody,
    Shard,
    /// Also the voters, and the replicas of every suspected master.
    Voters,
    Everyone,
}

/// What the peer at the other end of a link understands.
#[derive(Clone, Copy, Default)]
pub(super) struct Recipient {
    pub node: Option<NodeId>,
    pub is_slotwise: bool,
    pub takes_extensions: bool,
}

impl SendState {
    pub fn new(boot: u32) -> Self {
        Self { boot, sequence: 0, next_random_ping: 0, audience: Audience::Nobody }
    }
}

impl Recipient {
    fn of(node: &ClusterNode) -> Self {
        let takes_extensions = node.reported.takes_extensions;
        Self { node: Some(node.id), is_slotwise: node.is_slotwise(), takes_extensions }
    }
}

impl Cluster {
    /// The header of a frame that the driver sends by itself: a `PUBLISH`.
    pub fn header(&self) -> Header {
        let (me, master) = (self.me(), self.shard_master());
        Header {
            sender: me.id,
            address: self.config.address,
            flags: me.flags,
            master: me.master,
            current_epoch: self.current_epoch,
            config_epoch: master.config_epoch,
            slots: master.claimed(),
            offset: self.offset(),
            cluster_ok: self.health.ok,
            message_flags: MessageFlags::EXTENSIONS,
            bus_version: self.bus_version,
            payload_version: BusVersion::V1,
        }
    }

    pub fn publish_links(&self, shard_only: bool) -> Vec<LinkId> {
        let peers = self.nodes.peers().filter(|peer| peer.contact.connected);
        let peers = peers.filter(|peer| !shard_only || peer.shard == self.me().shard);
        peers.filter_map(|peer| peer.contact.outbound).collect()
    }

    pub(super) fn send_on(&mut self, link: LinkId, to: Recipient, body: Body) {
        let mut header = self.header();
        header.payload_version = self.links.bus_version(link).min(self.bus_version);
        if let Some(offset) = to.node.and_then(|peer| self.paused_offset_for(peer)) {
            header.message_flags.insert(MessageFlags::PAUSED);
            header.offset = offset;
        }
        if body == Body::FailoverAuthRequest && self.campaign.is_forced() {
            header.message_flags.insert(MessageFlags::FORCE_ACK);
        }
        let status = to.is_slotwise.then(|| Box::new(self.status_for(to.node)));
        debug_assert!(status.is_some() || !matches!(body, Body::Rpc(_)), "an RPC needs a status");
        let message = Box::new(Message { header, body, status });
        self.output.network.push(NetworkAction::Send(link, message));
    }

    /// Drops the frame if there is no link. Whatever must arrive is repeated by its own timer.
    pub(super) fn send(&mut self, peer: NodeId, body: Body) {
        if let Some((link, to)) = self.route(peer) {
            self.send_on(link, to, body);
        }
    }

    pub(super) fn send_rpc(&mut self, peer: NodeId, request: Rpc) {
        if self.nodes.get(peer).is_some_and(ClusterNode::is_slotwise) {
            self.send(peer, Body::Rpc(Box::new(request)));
        }
    }

    pub(super) fn broadcast(&mut self, body: &Body) {
        for peer in self.peer_ids(|_| true) {
            self.send(peer, body.clone());
        }
    }

    pub(super) fn peer_ids(&self, test: impl Fn(&ClusterNode) -> bool) -> Vec<NodeId> {
        self.nodes.peers().filter(|peer| test(peer)).map(|peer| peer.id).collect()
    }

    fn route(&self, peer: NodeId) -> Option<(LinkId, Recipient)> {
        let node = self.nodes.get(peer)?;
        let outbound = node.contact.outbound.filter(|_| node.contact.connected);
        let link = outbound.or(node.contact.inbound.filter(|_| node.is_slotwise()))?;
        Some((link, Recipient::of(node)))
    }

    pub(super) fn ping(&mut self, peer: NodeId) {
        let Some(node) = self.nodes.get_mut(peer).filter(|node| node.contact.connected) else {
            return;
        };
        if node.contact.ping_sent == 0 {
            node.contact.ping_sent = self.now;
        }
        let kind = if node.flags.contains(NodeFlags::MEET) { Body::Meet } else { Body::Ping };
        self.send_heartbeat(peer, kind);
    }

    pub(super) fn ping_seed(&mut self, link: LinkId) {
        self.send_on(link, Recipient::default(), Body::Ping(Heartbeat::default()));
    }

    pub(super) fn send_heartbeat(&mut self, peer: NodeId, kind: fn(Heartbeat) -> Body) {
        if let Some((link, to)) = self.route(peer) {
            let heartbeat = self.heartbeat(to);
            self.send_on(link, to, kind(heartbeat));
        }
    }

    pub(super) fn announce(&mut self, audience: Audience) {
        self.sender.audience = self.sender.audience.max(audience);
    }

    pub(super) fn flush_announcements(&mut self) {
        let audience = std::mem::take(&mut self.sender.audience);
        if audience == Audience::Nobody {
            return;
        }
        self.refresh_topology();
        let decides_failover = |peer: &ClusterNode| {
            self.topology.votes(peer)
                || peer.master.is_some_and(|master| self.topology.suspects.contains(&master))
        };
        let listeners = self.peer_ids(|peer| {
            audience == Audience::Everyone
                || peer.shard == self.me().shard
                || (audience == Audience::Voters && decides_failover(peer))
        });
        for peer in listeners {
            self.send_heartbeat(peer, Body::Pong);
        }
    }

    pub(super) fn send_pings(&mut self) {
        let is_idle = |node: &ClusterNode| node.contact.connected && node.contact.ping_sent == 0;
        if self.now >= self.sender.next_random_ping {
            self.sender.next_random_ping = self.now + RANDOM_PING_PERIOD;
            let sample = (0..RANDOM_PING_SAMPLE).filter_map(|_| self.rng.choice(self.nodes.all()));
            let stalest =
                sample.filter(|node| is_idle(node)).min_by_key(|node| node.contact.pong_received);
            if let Some(peer) = stalest.map(|node| node.id) {
                self.ping(peer);
            }
        }

        let timeout = self.config.node_timeout;
        let pings_fast = self.is_voter() && self.topology.voters.len() <= MAX_FAST_PING_VOTERS;
        let period = |peer: &ClusterNode| {
            if pings_fast && peer.is_slotwise() && self.topology.votes(peer) {
                timeout / 10
            } else if peer.shard == self.me().shard {
                SHARD_PING_PERIOD.min(timeout / 2)
            } else {
                timeout / 2
            }
        };
        let is_due = |peer: &ClusterNode| self.since(peer.contact.pong_received) > period(peer);
        for peer in self.peer_ids(|peer| is_idle(peer) && is_due(peer)) {
            self.ping(peer);
        }
    }

    pub(super) fn heartbeat(&mut self, to: Recipient) -> Heartbeat {
        let mut heartbeat = Heartbeat {
            gossip: self.gossip(to.node),
            hostname: self.config.hostname.clone(),
            ..Heartbeat::default()
        };
        // Redis 7.0 knows only the hostname, and logs a warning for each other extension.
        if to.takes_extensions {
            heartbeat.human_name = self.config.human_name.clone();
            heartbeat.forgotten = self.membership.forgotten(self.now);
            heartbeat.shard = Some(self.me().shard);
        }
        heartbeat
    }

    /// A tenth of the nodes at random, and every suspected node, so that failure reports reach a
    /// majority before they expire.
    fn gossip(&mut self, to: Option<NodeId>) -> Vec<Gossip> {
        self.refresh_topology();
        let all = self.nodes.all();
        let wanted = (all.len() / 10).max(MIN_GOSSIP);
        let skipped = NodeFlags::MYSELF | NodeFlags::HANDSHAKE | NodeFlags::NO_ADDRESS;
        let is_gossip_candidate = |node: &&ClusterNode| {
            !node.flags.intersects(skipped)
                && !node.is_suspected()
                && Some(node.id) != to
                && (node.contact.connected || !node.slots.is_empty())
        };
        // IDs are random, so consecutive nodes of the table are a random sample.
        let (before, after) = all.split_at(self.rng.usize(..all.len()));
        let sample = after.iter().chain(before).filter(is_gossip_candidate).take(wanted);
        let suspects = self.topology.suspects.iter().filter_map(|&id| self.nodes.get(id));
        let describe = |node: &ClusterNode| Gossip {
            node: node.id,
            address: if node.address.ip.is_some() { node.address } else { Address::default() },
            flags: node.flags,
            ping_sent: node.contact.ping_sent,
            pong_received: node.contact.pong_received,
        };
        sample.chain(suspects).map(describe).collect()
    }

    fn status_for(&mut self, peer: Option<NodeId>) -> NodeStatus {
        self.refresh_topology();
        self.sender.sequence += 1;
        let peer = peer.and_then(|id| self.nodes.get(id));
        let shard = self.me().shard;
        let has_crashed = |&id: &NodeId| self.nodes.get(id).is_some_and(|n| n.suspicion.crashed);
        NodeStatus {
            boot: self.sender.boot,
            sequence: self.sender.sequence,
            shard,
            holding: self.holding(),
            stopping: self.handover.is_stopping(),
            held: self.hold.is_some(),
            standing: self.campaign.standing(),
            crashed: self.topology.suspects.iter().copied().filter(has_crashed).collect(),
            challenged_at: peer
                .map_or(Epoch::ZERO, |peer| self.slotwise.ledger.challenge(peer.shard, &[peer.id])),
            record: peer.filter(|peer| peer.shard == shard).and(self.record()).cloned(),
            external_address: self.config.external_address.clone(),
        }
    }
}
