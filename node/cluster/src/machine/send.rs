//! Building frames, and deciding whom to ping.

use super::Cluster;
use super::nodes::Node;
use crate::native::Request;
use crate::{
    Address, Body, Epoch, Gossip, Header, Heartbeat, LinkId, Message, MessageFlags, Millis, Native,
    NetworkAction, NodeFlags, NodeId, Status,
};

const RANDOM_PING_PERIOD: Millis = 1_000;
const RANDOM_PING_SAMPLE: usize = 5;
const MATE_PING_PERIOD: Millis = 1_000;
/// Silence is timed from the first unanswered ping. Up to this many voters, it is cheap for them to
/// ping each other ten times in each node timeout, so that the clock starts sooner.
const CLOSE_WATCH_VOTERS: usize = 16;
const MIN_GOSSIP: usize = 3;

pub(super) struct Sender {
    boot: u32,
    sequence: u64,
    next_random_ping: Millis,
    /// Who is owed news of this node's state when the batch ends.
    audience: Audience,
}

/// Each includes those before it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Audience {
    #[default]
    Nobody,
    Mates,
    /// Also the voters, and the replicas of every suspected master.
    Judges,
    Everyone,
}

/// What the other end of a link understands.
#[derive(Clone, Copy, Default)]
pub(super) struct Recipient {
    pub node: Option<NodeId>,
    pub native: bool,
    pub takes_extensions: bool,
}

impl Sender {
    pub fn new(boot: u32) -> Self {
        Self { boot, sequence: 0, next_random_ping: 0, audience: Audience::Nobody }
    }
}

impl Recipient {
    fn of(node: &Node) -> Self {
        let takes_extensions = node.said.takes_extensions;
        Self { node: Some(node.id), native: node.is_native(), takes_extensions }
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
            speaks_native: true,
        }
    }

    pub fn publish_links(&self, shard_only: bool) -> Vec<LinkId> {
        let peers = self.nodes.peers().filter(|peer| peer.contact.connected);
        let peers = peers.filter(|peer| !shard_only || peer.shard == self.me().shard);
        peers.filter_map(|peer| peer.contact.outbound).collect()
    }

    pub(super) fn send_on(&mut self, link: LinkId, to: Recipient, body: Body) {
        let mut header = self.header();
        if let Some(offset) = to.node.and_then(|peer| self.paused_offset_for(peer)) {
            header.message_flags.insert(MessageFlags::PAUSED);
            header.offset = offset;
        }
        if body == Body::FailoverAuthRequest && self.campaign.is_forced() {
            header.message_flags.insert(MessageFlags::FORCE_ACK);
        }
        let status = to.native.then(|| Box::new(self.status_for(to.node)));
        let message = Box::new(Message { header, body, status });
        self.output.network.push(NetworkAction::Send(link, message));
    }

    /// Drops the frame if there is no link. Whatever must arrive is repeated by its own timer.
    pub(super) fn send(&mut self, peer: NodeId, body: Body) {
        if let Some((link, to)) = self.route(peer) {
            self.send_on(link, to, body);
        }
    }

    pub(super) fn request(&mut self, peer: NodeId, request: Request) {
        if self.nodes.get(peer).is_some_and(Node::is_native) {
            self.send(peer, Body::Native(Box::new(Native(request))));
        }
    }

    pub(super) fn broadcast(&mut self, body: &Body) {
        for peer in self.peer_ids(|_| true) {
            self.send(peer, body.clone());
        }
    }

    pub(super) fn peer_ids(&self, test: impl Fn(&Node) -> bool) -> Vec<NodeId> {
        self.nodes.peers().filter(|peer| test(peer)).map(|peer| peer.id).collect()
    }

    fn route(&self, peer: NodeId) -> Option<(LinkId, Recipient)> {
        let node = self.nodes.get(peer)?;
        let outbound = node.contact.outbound.filter(|_| node.contact.connected);
        let link = outbound.or(node.contact.inbound.filter(|_| node.is_native()))?;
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

    pub(super) fn ping_stranger(&mut self, link: LinkId) {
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
        self.refresh_census();
        let is_judge = |peer: &Node| {
            self.census.votes(peer)
                || peer.master.is_some_and(|master| self.census.suspects.contains(&master))
        };
        let listeners = self.peer_ids(|peer| {
            audience == Audience::Everyone
                || peer.shard == self.me().shard
                || (audience == Audience::Judges && is_judge(peer))
        });
        for peer in listeners {
            self.send_heartbeat(peer, Body::Pong);
        }
    }

    pub(super) fn send_pings(&mut self) {
        let is_idle = |node: &Node| node.contact.connected && node.contact.ping_sent == 0;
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
        let watches_closely = self.is_voter() && self.census.voters.len() <= CLOSE_WATCH_VOTERS;
        let period = |peer: &Node| {
            if watches_closely && peer.is_native() && self.census.votes(peer) {
                timeout / 10
            } else if peer.shard == self.me().shard {
                MATE_PING_PERIOD.min(timeout / 2)
            } else {
                timeout / 2
            }
        };
        let is_due = |peer: &Node| self.since(peer.contact.pong_received) > period(peer);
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

    /// A tenth of the nodes at random, and every suspect, so that reports meet while they count.
    fn gossip(&mut self, to: Option<NodeId>) -> Vec<Gossip> {
        self.refresh_census();
        let all = self.nodes.all();
        let wanted = (all.len() / 10).max(MIN_GOSSIP);
        let skipped = NodeFlags::MYSELF | NodeFlags::HANDSHAKE | NodeFlags::NO_ADDRESS;
        let is_worth_telling = |node: &&Node| {
            !node.flags.intersects(skipped)
                && !node.is_suspected()
                && Some(node.id) != to
                && (node.contact.connected || !node.slots.is_empty())
        };
        // IDs are random, so a run of neighbours is as good a sample as any.
        let (before, after) = all.split_at(self.rng.usize(..all.len()));
        let sample = after.iter().chain(before).filter(is_worth_telling).take(wanted);
        let suspects = self.census.suspects.iter().filter_map(|&id| self.nodes.get(id));
        let describe = |node: &Node| Gossip {
            node: node.id,
            address: if node.address.ip.is_some() { node.address } else { Address::default() },
            flags: node.flags,
            ping_sent: node.contact.ping_sent,
            pong_received: node.contact.pong_received,
        };
        sample.chain(suspects).map(describe).collect()
    }

    fn status_for(&mut self, peer: Option<NodeId>) -> Status {
        self.refresh_census();
        self.sender.sequence += 1;
        let peer = peer.and_then(|id| self.nodes.get(id));
        let shard = self.me().shard;
        let has_crashed = |&id: &NodeId| self.nodes.get(id).is_some_and(|n| n.suspicion.crashed);
        Status {
            boot: self.sender.boot,
            sequence: self.sender.sequence,
            shard,
            holding: self.holding(),
            stopping: self.handover.is_stopping(),
            held: self.hold.is_some(),
            standing: self.campaign.standing(),
            crashed: self.census.suspects.iter().copied().filter(has_crashed).collect(),
            challenged_at: peer
                .map_or(Epoch::ZERO, |peer| self.native.ledger.challenge(peer.shard, &[peer.id])),
            record: peer.filter(|peer| peer.shard == shard).and(self.record()).cloned(),
            external_address: self.config.external_address.clone(),
        }
    }
}
