//! Nodes joining, moving and being forgotten.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::Cluster;
use super::nodes::ClusterNode;
use super::receive::Envelope;
use crate::{Address, Forgotten, Gossip, Millis, NodeFlags, NodeId, ShardId};

/// Long enough for every node to hear of a `FORGET` before gossip can undo it.
pub(super) const BLACKLIST_TIME: Millis = 60_000;
const MIN_HANDSHAKE_TIMEOUT: Millis = 1_000;
/// How far ahead of ours a peer's clock may be for its pong times to be believed.
const CLOCK_TOLERANCE: Millis = 500;
const LEDGER_SWEEP_PERIOD: Millis = 5_000;

#[derive(Default)]
pub(super) struct Membership {
    /// Forgotten nodes, and until when.
    blacklist: BTreeMap<NodeId, Millis>,
    next_ledger_sweep: Millis,
}

impl Membership {
    pub fn forgotten(&self, now: Millis) -> Vec<Forgotten> {
        let entry = |(&node, until): (&NodeId, &Millis)| Forgotten {
            node,
            seconds_left: until.saturating_sub(now) / 1_000,
        };
        self.blacklist.iter().map(entry).filter(|entry| entry.seconds_left > 0).collect()
    }
}

impl Cluster {
    /// Adds a node under a temporary ID, until it answers with its own.
    pub(super) fn start_handshake(&mut self, address: Address, flags: NodeFlags) {
        let same_address = |a: &Address| (a.ip, a.bus_port) == (address.ip, address.bus_port);
        if self.nodes.all().iter().any(|node| node.in_handshake() && same_address(&node.address)) {
            return;
        }
        let id = NodeId::random(&mut self.rng);
        self.nodes.insert(ClusterNode::new(id, address, flags | NodeFlags::HANDSHAKE, self.now));
        self.mark_changed();
        self.dial(id);
    }

    /// Returns whether the link now belongs to a new peer.
    pub(super) fn finish_handshake(
        &mut self,
        temporary_id: NodeId,
        id: NodeId,
        address: Address,
    ) -> bool {
        if self.nodes.contains(id) {
            self.remove_node(temporary_id);
            self.move_node(id, address);
            return false;
        }
        let Some(mut node) = self.nodes.remove(temporary_id) else { return false };
        node.id = id;
        node.shard = ShardId(id.0);
        node.flags.remove(NodeFlags::HANDSHAKE);
        // The address that was dialed is known to work, but its client ports were a guess.
        node.address = Address { ip: node.address.ip, bus_port: node.address.bus_port, ..address };
        if let Some(link) = node.contact.outbound.and_then(|link| self.links.bound.get_mut(&link)) {
            link.node = Some(id);
        }
        self.membership.blacklist.remove(&id);
        self.nodes.insert(node);
        self.mark_dirty();
        true
    }

    pub(super) fn learn_own_ip(&mut self, ip: IpAddr, is_meet: bool) {
        let known = self.me().address.ip;
        if self.config.address.ip.is_none() && known != Some(ip) && (is_meet || known.is_none()) {
            self.nodes.me_mut().address.ip = Some(ip);
            self.mark_dirty();
        }
    }

    pub(super) fn move_node(&mut self, id: NodeId, address: Address) {
        let me = self.id();
        let Some(node) = self.nodes.get_mut(id).filter(|node| node.id != me) else { return };
        let Some(ip) = address.ip.filter(|_| node.address != address) else { return };
        node.address = address;
        node.flags.remove(NodeFlags::NO_ADDRESS);
        node.contact.answered = false;
        node.contact.refused = false;
        node.contact.dials = 0;
        if let Some(link) = node.contact.outbound {
            self.close(link);
        }
        self.dial(id);
        self.mark_dirty();
        self.log_info(format!("Node {id} is now at {ip}, port {}", address.port));
    }

    /// Clients must not be sent to an address that another node, perhaps of another cluster, has.
    pub(super) fn lose_address(&mut self, id: NodeId, occupant: NodeId) {
        let Some(node) = self.nodes.get_mut(id) else { return };
        node.address = Address::default();
        node.flags.insert(NodeFlags::NO_ADDRESS);
        if let Some(link) = node.contact.outbound {
            self.close(link);
        }
        self.mark_dirty();
        self.log_warning(format!(
            "Node {occupant} answers at the address of {id}, which is now unknown"
        ));
    }

    pub(super) fn learn_gossip(&mut self, frame: Envelope, gossip: &Gossip) {
        if gossip.node == self.id() || gossip.node == frame.from {
            return;
        }
        let is_reported_down = gossip.flags.intersects(NodeFlags::PFAIL | NodeFlags::FAIL);
        let has_address = gossip.address.ip.is_some()
            && !gossip.flags.intersects(NodeFlags::NO_ADDRESS | NodeFlags::HANDSHAKE);
        let my_shard = self.me().shard;
        let Some(node) = self.nodes.get_mut(gossip.node) else {
            // A dead node must not come back after a FORGET because one peer still gossips about
            // it.
            if has_address
                && !is_reported_down
                && !self.membership.blacklist.contains_key(&gossip.node)
            {
                let role = gossip.flags & (NodeFlags::MASTER | NodeFlags::REPLICA);
                self.nodes.insert(ClusterNode::new(gossip.node, gossip.address, role, self.now));
                self.dial(gossip.node);
                self.mark_dirty();
            }
            return;
        };

        // A recent pong to another node saves this node a ping, and pings are most of a large
        // cluster's traffic. A suspected node is still pinged, since only its own pong clears the
        // suspicion.
        let is_suspected = is_reported_down || node.is_suspected();
        let contact = &mut node.contact;
        if !is_suspected
            && contact.ping_sent == 0
            && node.suspicion.reports.is_empty()
            && node.shard != my_shard
            && gossip.pong_received <= self.now + CLOCK_TOLERANCE
        {
            contact.pong_received = contact.pong_received.max(gossip.pong_received);
        }
        let is_lost = !contact.connected && contact.ping_sent != 0;
        let was_seen_there =
            !is_reported_down && gossip.ping_sent == 0 && gossip.pong_received != 0;
        let is_elsewhere = node.address != gossip.address;
        if frame.header.master.is_none() {
            self.note_report(gossip.node, frame.from, is_reported_down);
        }
        if is_lost && has_address && was_seen_there && is_elsewhere {
            self.move_node(gossip.node, gossip.address);
        }
    }

    pub(super) fn learn_forgotten(&mut self, forgotten: &Forgotten) {
        let id = forgotten.node;
        if self.nodes.contains(id) && id != self.id() && Some(id) != self.me().master {
            self.forget(id, forgotten.seconds_left.saturating_mul(1_000).min(BLACKLIST_TIME));
        }
    }

    pub(super) fn forget(&mut self, id: NodeId, time: Millis) {
        let shard = self.nodes.get(id).map(|node| node.shard);
        self.membership.blacklist.insert(id, self.after(time));
        self.remove_node(id);
        // It can no longer report how its candidacy ended, so count that as lost.
        let own_register = self.slotwise.ledger.registers.get_mut(&self.nodes.me().shard);
        if let Some(candidacy) = own_register.and_then(|register| register.candidates.get_mut(&id))
        {
            candidacy.lost = true;
        }
        let offer = self.record().and_then(|record| record.offer.as_ref());
        if let Some(offer) = offer.filter(|offer| Some(offer.target) == shard)
            && !self.knows_shard(offer.target)
        {
            self.slotwise.orphaned_transfer = Some(offer.id);
        }
        self.log_info(format!("Node {id} is forgotten"));
    }

    pub(super) fn is_blacklisted(&self, id: NodeId) -> bool {
        self.membership.blacklist.contains_key(&id)
    }

    pub(super) fn remove_node(&mut self, id: NodeId) {
        self.close_links_of(id);
        self.nodes.remove(id);
        self.migrating.retain(|_, target| *target != id);
        self.importing.retain(|_, source| *source != id);
        for node in self.nodes.all_mut() {
            node.suspicion.reports.retain(|&(reporter, _)| reporter != id);
            node.master.take_if(|master| *master == id);
        }
        self.mark_dirty();
    }

    pub(super) fn expire_membership(&mut self) {
        let now = self.now;
        self.membership.blacklist.retain(|_, until| *until > now);
        let limit = self.config.node_timeout.max(MIN_HANDSHAKE_TIMEOUT);
        let has_expired =
            |node: &&ClusterNode| node.in_handshake() && self.since(node.created) > limit;
        let expired: Vec<_> = self.nodes.all().iter().filter(has_expired).map(|n| n.id).collect();
        expired.into_iter().for_each(|id| self.remove_node(id));
        if now >= self.membership.next_ledger_sweep {
            self.membership.next_ledger_sweep = now + LEDGER_SWEEP_PERIOD;
            self.sweep_ledger();
        }
    }
}
