//! Taking a frame apart, and passing each part to the concern that it belongs to.

use super::Cluster;
use super::links::Link;
use super::nodes::Dialect;
use super::send::Recipient;
use crate::native::Request;
use crate::{
    Address, Body, Header, Heartbeat, LinkId, Message, MessageFlags, Native, NodeFlags, NodeId,
    Status,
};

/// A frame from a known peer, and the way back to it.
#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    pub from: NodeId,
    pub link: LinkId,
    pub header: &'a Header,
    pub status: Option<&'a Status>,
}

impl Cluster {
    pub(super) fn receive(&mut self, id: LinkId, message: &Message) {
        let Some(link) = self.links.used(id, self.now) else { return };
        let Message { header, body, status } = message;
        let frame = Frame { from: header.sender, link: id, header, status: status.as_deref() };
        let is_known = match id {
            LinkId::Inbound(_) => self.identify_caller(frame, link, body),
            LinkId::Outbound(_) => self.identify_callee(frame, link),
        };
        if is_known {
            self.hear(frame, body);
        }
        // Last, so that whatever the ping revealed as stale is corrected before it is answered.
        if matches!((id, body), (LinkId::Inbound(_), Body::Ping(_) | Body::Meet(_))) {
            let to = recipient(frame);
            let heartbeat = self.heartbeat(to);
            self.send_on(id, to, Body::Pong(heartbeat));
        }
    }

    fn identify_caller(&mut self, frame: Frame, link: Link, body: &Body) -> bool {
        let is_meet = matches!(body, Body::Meet(_));
        let is_ping = is_meet || matches!(body, Body::Ping(_));
        if is_ping && let Some(ip) = link.local_ip {
            self.learn_own_ip(ip, is_meet);
        }
        if frame.from == self.id() || link.node.is_some_and(|bound| bound != frame.from) {
            return false;
        }
        let address = announced_address(frame.header, link);
        let Some(node) = self.nodes.get_mut(frame.from).filter(|node| !node.in_handshake()) else {
            if is_meet {
                self.start_handshake(address, NodeFlags::empty());
            }
            return false;
        };
        // It calls us, so it has met us.
        node.flags.remove(NodeFlags::MEET);
        if link.node.is_none() {
            self.bind_inbound(frame.link, frame.from);
        }
        if is_ping {
            self.move_node(frame.from, address);
            self.dial(frame.from);
        }
        true
    }

    fn identify_callee(&mut self, frame: Frame, link: Link) -> bool {
        let address = announced_address(frame.header, link);
        match link.node.and_then(|expected| self.nodes.get(expected)) {
            Some(node) if node.in_handshake() => {
                self.finish_handshake(node.id, frame.from, address)
            }
            Some(node) if node.id == frame.from => true,
            Some(node) => {
                self.lose_address(node.id, frame.from);
                false
            }
            None => {
                self.close(frame.link);
                self.move_node(frame.from, address);
                false
            }
        }
    }

    fn hear(&mut self, frame: Frame, body: &Body) {
        let Some(node) = self.nodes.get_mut(frame.from) else { return };
        node.contact.data_received = self.now;
        if matches!(body, Body::Publish { .. } | Body::PublishShard { .. } | Body::Other(_)) {
            return;
        }
        self.raise_current_epoch(frame.header.current_epoch.max(frame.header.config_epoch));
        self.learn_dialect(frame);
        let is_news = self.is_newest(frame);
        if is_news {
            self.learn_state(frame);
        }
        match body {
            Body::Ping(heartbeat) | Body::Pong(heartbeat) | Body::Meet(heartbeat) => {
                if matches!((frame.link, body), (LinkId::Outbound(_), Body::Pong(_))) {
                    self.on_pong(frame.from);
                }
                if is_news {
                    self.learn_heartbeat(frame, heartbeat);
                }
            }
            Body::Fail(failed) => self.on_fail(frame, *failed),
            Body::FailoverAuthRequest => self.on_auth_request(frame),
            Body::FailoverAuthAck => self.on_auth_ack(frame),
            Body::Update { node, config_epoch, slots } => {
                self.learn_second_hand(*node, *config_epoch, slots);
            }
            Body::ManualFailoverStart => self.on_manual_failover_start(frame.from),
            Body::Native(native) => self.on_request(frame, &native.0),
            Body::Publish { .. } | Body::PublishShard { .. } | Body::Other(_) => {}
        }
    }

    fn on_request(&mut self, frame: Frame, request: &Request) {
        let Some(shard) = frame.status.map(|status| status.shard) else { return };
        match request {
            Request::AskVote { epoch, forced } => self.on_ask_vote(frame, shard, *epoch, *forced),
            Request::Vote { epoch, answer } => self.on_vote(frame, shard, *epoch, answer),
            Request::Store { stamp, ledger } => self.on_store(frame, shard, *stamp, ledger),
            Request::Stored { stamp, answer } => self.on_stored(frame, shard, *stamp, answer),
            Request::Invite => self.on_invite(frame.from),
            Request::Offer { transfer, wanted } => self.on_offer(frame, shard, transfer, *wanted),
            Request::Decided { transfer, outcome } => self.on_decided(*transfer, *outcome),
        }
    }

    pub(super) fn reply(&mut self, frame: Frame, body: Body) {
        self.send_on(frame.link, recipient(frame), body);
    }

    pub(super) fn answer(&mut self, frame: Frame, request: Request) {
        self.reply(frame, Body::Native(Box::new(Native(request))));
    }

    fn learn_dialect(&mut self, frame: Frame) {
        let Some(node) = self.nodes.get_mut(frame.from) else { return };
        node.said.takes_extensions |= frame.header.message_flags.contains(MessageFlags::EXTENSIONS);
        let dialect = if frame.header.speaks_native { Dialect::Native } else { Dialect::Redis };
        if std::mem::replace(&mut node.said.dialect, dialect) == dialect {
            return;
        }
        self.touch();
        // Until now it was sent no status.
        if dialect == Dialect::Native {
            self.send_heartbeat(frame.from, Body::Pong);
        }
    }

    /// A pair has two links, and a frame on one can overtake a frame on the other.
    fn is_newest(&mut self, frame: Frame) -> bool {
        // Without its status, a Slotwise node's header could be misread. Another follows at once.
        let Some(status) = frame.status else { return !frame.header.speaks_native };
        let until = self.after(self.config.node_timeout);
        let Some(node) = self.nodes.get_mut(frame.from) else { return false };
        let said = &mut node.said;
        // Not for ever: boots have no order, so it may be the live process that was displaced.
        if said.previous_boot.is_some_and(|(boot, until)| boot == status.boot && self.now < until) {
            return false;
        }
        if said.boot != Some(status.boot) {
            said.previous_boot = said.boot.replace(status.boot).map(|boot| (boot, until));
        } else if status.sequence <= said.sequence {
            return false;
        }
        said.sequence = status.sequence;
        true
    }

    fn learn_state(&mut self, frame: Frame) {
        let Frame { header, .. } = frame;
        let Some(node) = self.nodes.get_mut(frame.from) else { return };
        let had_copy = node.has_copy();
        node.said.offset = header.offset;
        node.flags.set(NodeFlags::NO_FAILOVER, header.flags.contains(NodeFlags::NO_FAILOVER));
        let mut changed = false;
        if let Some(status) = frame.status {
            changed = node.said.stopping != status.stopping
                || node.external_address != status.external_address;
            node.said.holding = status.holding;
            node.said.stopping = status.stopping;
            node.said.its_master_crashed =
                header.master.is_some_and(|m| status.crashed.contains(&m));
            node.external_address.clone_from(&status.external_address);
        }
        if changed || node.has_copy() != had_copy {
            self.touch();
        }

        if let Some(status) = frame.status {
            self.learn_from_status(frame, status);
        }
        self.learn_role_and_slots(frame);
        if header.message_flags.contains(MessageFlags::PAUSED) {
            self.on_master_paused(frame);
        }
    }

    fn learn_heartbeat(&mut self, frame: Frame, heartbeat: &Heartbeat) {
        if let Some(node) = self.nodes.get_mut(frame.from)
            && (node.hostname != heartbeat.hostname || node.human_name != heartbeat.human_name)
        {
            node.hostname.clone_from(&heartbeat.hostname);
            node.human_name.clone_from(&heartbeat.human_name);
            self.save();
        }
        if let Some(shard) = heartbeat.shard
            && !frame.header.speaks_native
            && frame.header.master.is_none()
        {
            self.set_shard(frame.from, shard);
        }
        for forgotten in &heartbeat.forgotten {
            self.learn_forgotten(forgotten);
        }
        for gossip in &heartbeat.gossip {
            self.learn_gossip(frame, gossip);
        }
    }
}

fn recipient(frame: Frame) -> Recipient {
    Recipient {
        node: Some(frame.from),
        native: frame.header.speaks_native,
        takes_extensions: frame.header.message_flags.contains(MessageFlags::EXTENSIONS),
    }
}

fn announced_address(header: &Header, link: Link) -> Address {
    Address { ip: Some(header.address.ip.unwrap_or(link.peer_ip)), ..header.address }
}
