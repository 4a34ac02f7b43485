//! Receiving a message, and passing each part to the module that handles it.

use super::Cluster;
use super::links::BusLink;

use super::send::Recipient;
use crate::rpc::Rpc;
use crate::{
    Address, Body, Header, Heartbeat, InvalidPayload, LinkId, Message, MessageFlags, Millis,
    NodeFlags, NodeId, NodeStatus,
};

/// A peer that sends one unreadable message usually sends many.
const UNREADABLE_LOG_PERIOD: Millis = 5_000;

/// A received message without its body: who sent it, on which link, and in what state.
#[derive(Clone, Copy)]
pub(super) struct Envelope<'a> {
    pub from: NodeId,
    pub link: LinkId,
    pub header: &'a Header,
    pub status: Option<&'a NodeStatus>,
}

impl Cluster {
    pub(super) fn receive(&mut self, id: LinkId, message: &Message) {
        let Some(link) = self.links.mark_used(id, self.now) else { return };
        let Message { header, body, status } = message;
        self.links.set_bus_version(id, header.bus_version);
        match body {
            Body::Unreadable(reason) => return self.drop_unreadable(header, reason),
            Body::Other(_) if header.is_slotwise() => {
                return self.drop_unreadable(header, &InvalidPayload::UnknownKind);
            }
            _ => {}
        }
        let frame = Envelope { from: header.sender, link: id, header, status: status.as_deref() };
        let is_known = match id {
            LinkId::Inbound(_) => self.identify_inbound(frame, link, body),
            LinkId::Outbound(_) => self.identify_outbound(frame, link),
        };
        if is_known {
            self.process_frame(frame, body);
        }
        // The pong goes last, so that an UPDATE for a stale claim in the ping arrives before it.
        if matches!((id, body), (LinkId::Inbound(_), Body::Ping(_) | Body::Meet(_))) {
            let to = recipient(frame);
            let heartbeat = self.heartbeat(to);
            self.send_on(id, to, Body::Pong(heartbeat));
        }
    }

    /// It does not count as a sign of life: a peer that can never be understood must time out.
    fn drop_unreadable(&mut self, header: &Header, reason: &InvalidPayload) {
        self.counters.unreadable_messages += 1;
        if self.now >= self.next_unreadable_log {
            self.next_unreadable_log = self.after(UNREADABLE_LOG_PERIOD);
            self.output.view_changed = true;
            self.log_warning(format!(
"Dropped a bus message from node {}, which speaks bus version {}: {reason} ({} dropped so far)",
header.sender, header.bus_version, self.counters.unreadable_messages
));
        }
    }

    fn identify_inbound(&mut self, frame: Envelope, link: BusLink, body: &Body) -> bool {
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
        // It has connected to this node, so it needs no more MEET.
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

    fn identify_outbound(&mut self, frame: Envelope, link: BusLink) -> bool {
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

    fn process_frame(&mut self, frame: Envelope, body: &Body) {
        let Some(node) = self.nodes.get_mut(frame.from) else { return };
        node.contact.data_received = self.now;
        if matches!(body, Body::Publish { .. } | Body::PublishShard { .. } | Body::Other(_)) {
            return;
        }
        self.raise_current_epoch(frame.header.current_epoch.max(frame.header.config_epoch));
        let is_current = self.is_newest(frame);
        self.learn_bus_version(frame, is_current);
        if is_current {
            self.learn_state(frame);
        }
        match body {
            Body::Ping(heartbeat) | Body::Pong(heartbeat) | Body::Meet(heartbeat) => {
                if matches!((frame.link, body), (LinkId::Outbound(_), Body::Pong(_))) {
                    self.on_pong(frame.from);
                }
                if is_current {
                    self.learn_heartbeat(frame, heartbeat);
                }
            }
            Body::Fail(failed) => self.on_fail(frame, *failed),
            Body::FailoverAuthRequest => self.on_auth_request(frame),
            Body::FailoverAuthAck => self.on_auth_ack(frame),
            Body::Update { node, config_epoch, slots } => {
                self.apply_update(*node, *config_epoch, slots);
            }
            Body::ManualFailoverStart => self.on_manual_failover_start(frame.from),
            Body::Rpc(rpc) => self.on_rpc(frame, rpc),
            Body::Publish { .. }
            | Body::PublishShard { .. }
            | Body::Unreadable(_)
            | Body::Other(_) => {}
        }
    }

    fn on_rpc(&mut self, frame: Envelope, request: &Rpc) {
        let Some(shard) = frame.status.map(|status| status.shard) else { return };
        match request {
            Rpc::RequestVote { epoch, forced } => {
                self.on_request_vote(frame, shard, *epoch, *forced)
            }
            Rpc::VoteReply { epoch, answer } => self.on_vote_reply(frame, shard, *epoch, answer),
            Rpc::Store { stamp, ledger } => self.on_store(frame, shard, *stamp, ledger),
            Rpc::StoreReply { stamp, answer } => self.on_store_reply(frame, shard, *stamp, answer),
            Rpc::RequestFailover => self.on_request_failover(frame.from),
            Rpc::OfferSlots { transfer, wanted } => self.on_offer(frame, shard, transfer, *wanted),
            Rpc::OfferReply { transfer, outcome } => self.on_offer_reply(*transfer, *outcome),
        }
    }

    pub(super) fn reply(&mut self, frame: Envelope, body: Body) {
        self.send_on(frame.link, recipient(frame), body);
    }

    pub(super) fn reply_rpc(&mut self, frame: Envelope, request: Rpc) {
        self.reply(frame, Body::Rpc(Box::new(request)));
    }

    fn learn_bus_version(&mut self, frame: Envelope, is_current: bool) {
        let Some(node) = self.nodes.get_mut(frame.from) else { return };
        let header = frame.header;
        node.reported.takes_extensions |= header.message_flags.contains(MessageFlags::EXTENSIONS);
        // An overtaken frame may come from the process that ran before an upgrade or a rollback.
        let is_overtaken = frame.status.is_some() && !is_current;
        let was_slotwise = node.is_slotwise();
        if (was_slotwise && is_overtaken) || node.reported.bus_version == Some(header.bus_version) {
            return;
        }
        node.reported.bus_version = Some(header.bus_version);
        self.mark_changed();
        // It was sent no status while it might have been Redis.
        if header.is_slotwise() && !was_slotwise {
            self.send_heartbeat(frame.from, Body::Pong);
        }
    }

    /// Whether this is the sender's latest frame so far. A pair of nodes has two links, and a frame
    /// on one can overtake a frame on the other.
    fn is_newest(&mut self, frame: Envelope) -> bool {
        // A Slotwise node's frame cannot be ordered without its status. A frame with one follows.
        let Some(status) = frame.status else { return !frame.header.is_slotwise() };
        let until = self.after(self.config.node_timeout);
        let Some(node) = self.nodes.get_mut(frame.from) else { return false };
        let reported = &mut node.reported;
        // Ignore the previous process only for a while. Boot numbers have no order, so a late frame
        // from a dead process can make the live one look like the previous one.
        if reported
            .previous_boot
            .is_some_and(|(boot, until)| boot == status.boot && self.now < until)
        {
            return false;
        }
        if reported.boot != Some(status.boot) {
            reported.previous_boot = reported.boot.replace(status.boot).map(|boot| (boot, until));
        } else if status.sequence <= reported.sequence {
            return false;
        }
        reported.sequence = status.sequence;
        true
    }

    fn learn_state(&mut self, frame: Envelope) {
        let Envelope { header, .. } = frame;
        let Some(node) = self.nodes.get_mut(frame.from) else { return };
        let had_copy = node.has_copy();
        node.reported.offset = header.offset;
        node.flags.set(NodeFlags::NO_FAILOVER, header.flags.contains(NodeFlags::NO_FAILOVER));
        let mut changed = false;
        if let Some(status) = frame.status {
            changed = node.reported.stopping != status.stopping
                || node.external_address != status.external_address;
            node.reported.holding = status.holding;
            node.reported.stopping = status.stopping;
            node.reported.its_master_crashed =
                header.master.is_some_and(|m| status.crashed.contains(&m));
            node.external_address.clone_from(&status.external_address);
        }
        if changed || node.has_copy() != had_copy {
            self.mark_changed();
        }

        if let Some(status) = frame.status {
            self.learn_from_status(frame, status);
        }
        self.learn_role_and_slots(frame);
        if header.message_flags.contains(MessageFlags::PAUSED) {
            self.on_master_paused(frame);
        }
    }

    fn learn_heartbeat(&mut self, frame: Envelope, heartbeat: &Heartbeat) {
        if let Some(node) = self.nodes.get_mut(frame.from)
            && (node.hostname != heartbeat.hostname || node.human_name != heartbeat.human_name)
        {
            node.hostname.clone_from(&heartbeat.hostname);
            node.human_name.clone_from(&heartbeat.human_name);
            self.mark_dirty();
        }
        if let Some(shard) = heartbeat.shard
            && !frame.header.is_slotwise()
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

fn recipient(frame: Envelope) -> Recipient {
    Recipient {
        node: Some(frame.from),
        is_slotwise: frame.header.is_slotwise(),
        takes_extensions: frame.header.message_flags.contains(MessageFlags::EXTENSIONS),
    }
}

fn announced_address(header: &Header, link: BusLink) -> Address {
    Address { ip: Some(header.address.ip.unwrap_or(link.peer_ip)), ..header.address }
}
