//! Opening, keeping and closing bus connections.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use super::{CRON_PERIOD, Cluster};
use crate::{BusVersion, LinkId, Millis, NetworkAction, NodeId};

/// A dying process may accept one last connection, so the first retries follow at once.
const REDIAL_DELAYS: [Millis; 4] = [0, 5, 15, 40];
const SEED_PERIOD: Millis = 1_000;
const MAX_PROBES: usize = 256;

#[derive(Default)]
pub(super) struct BusLinks {
    pub bound: BTreeMap<LinkId, BusLink>,
    /// Links not yet tied to a known node: accepted from an unknown one, or opened to a seed.
    unbound: BTreeMap<LinkId, BusLink>,
    opened: u64,
    next_seed_lookup: Millis,
}

#[derive(Clone, Copy)]
pub(super) struct BusLink {
    pub node: Option<NodeId>,
    pub created: Millis,
    last_used: Millis,
    pub peer_ip: IpAddr,
    /// Known only for accepted links.
    pub local_ip: Option<IpAddr>,
    /// What the process at the other end has announced on this link. It is kept for each link, and
    /// not for each node, because a node may have restarted as an earlier release.
    bus_version: BusVersion,
}

impl BusLink {
    fn new(node: Option<NodeId>, peer_ip: IpAddr, local_ip: Option<IpAddr>, now: Millis) -> Self {
        Self { node, created: now, last_used: now, peer_ip, local_ip, bus_version: BusVersion::V1 }
    }
}

impl BusLinks {
    /// Returns the link, if it is still open, and restarts its idle timer.
    pub fn mark_used(&mut self, id: LinkId, now: Millis) -> Option<BusLink> {
        let link = self.get_mut(id)?;
        link.last_used = now;
        Some(*link)
    }

    pub fn set_bus_version(&mut self, id: LinkId, version: BusVersion) {
        if let Some(link) = self.get_mut(id) {
            link.bus_version = version.max(BusVersion::V1);
        }
    }

    /// The latest version that may be sent on this link.
    pub fn bus_version(&self, id: LinkId) -> BusVersion {
        let link = self.bound.get(&id).or_else(|| self.unbound.get(&id));
        link.map_or(BusVersion::V1, |link| link.bus_version)
    }

    fn get_mut(&mut self, id: LinkId) -> Option<&mut BusLink> {
        self.bound.get_mut(&id).or_else(|| self.unbound.get_mut(&id))
    }
}

impl Cluster {
    pub(super) fn accept(&mut self, id: LinkId, peer_ip: IpAddr, local_ip: IpAddr) {
        let (peer_ip, local_ip) = (peer_ip.to_canonical(), Some(local_ip.to_canonical()));
        let link = BusLink::new(None, peer_ip, local_ip, self.now);
        self.links.unbound.insert(id, link);
    }

    /// Records that an accepted link comes from `peer`, which has one at a time.
    pub(super) fn bind_inbound(&mut self, id: LinkId, peer: NodeId) {
        let Some(node) = self.nodes.get(peer) else { return };
        match node.contact.inbound {
            Some(newer) if newer > id => return,
            Some(older) => self.close(older),
            None => {}
        }
        if let (Some(link), Some(node)) = (self.links.unbound.remove(&id), self.nodes.get_mut(peer))
        {
            node.contact.inbound = Some(id);
            self.links.bound.insert(id, BusLink { node: Some(peer), ..link });
        }
    }

    pub(super) fn dial(&mut self, peer: NodeId) {
        let now = self.now;
        let Some(node) = self.nodes.get_mut(peer) else { return };
        let contact = &mut node.contact;
        if contact.outbound.is_some() {
            return;
        }
        // A peer that cannot even be dialed must time out like one that does not answer.
        if contact.ping_sent == 0 {
            contact.ping_sent = now;
        }
        let Some(ip) = node.address.ip else { return };
        self.links.opened += 1;
        let id = LinkId::Outbound(self.links.opened);
        contact.outbound = Some(id);
        contact.dialed_at = now;
        contact.dials += 1;
        let link = BusLink::new(Some(peer), ip, None, now);
        self.links.bound.insert(id, link);
        let address = SocketAddr::new(ip, node.address.bus_port);
        self.output.network.push(NetworkAction::Connect(id, address));
    }

    pub(super) fn on_connected(&mut self, id: LinkId) {
        let Some(link) = self.links.mark_used(id, self.now) else { return };
        match link.node.and_then(|peer| self.nodes.get_mut(peer)) {
            Some(node) => {
                node.contact.connected = true;
                node.contact.refused = false;
                let peer = node.id;
                self.ping(peer);
            }
            None => self.ping_seed(id),
        }
    }

    pub(super) fn on_closed(&mut self, id: LinkId, refused: bool) {
        let Some(peer) = self.release(id) else { return };
        if let (LinkId::Outbound(_), Some(node)) = (id, self.nodes.get_mut(peer)) {
            node.contact.refused = refused;
            let delay = REDIAL_DELAYS.get(node.contact.dials).copied().unwrap_or(CRON_PERIOD);
            node.contact.redial_at = self.now + delay;
            match delay {
                0 => self.dial(peer),
                CRON_PERIOD => {}
                _ => self.next_cron = self.next_cron.min(self.now + delay),
            }
        }
        self.detect_crash(peer);
    }

    pub(super) fn close(&mut self, id: LinkId) {
        self.release(id);
        self.output.network.push(NetworkAction::Close(id));
    }

    pub(super) fn close_links_of(&mut self, peer: NodeId) {
        let Some(node) = self.nodes.get(peer) else { return };
        for link in [node.contact.outbound, node.contact.inbound].into_iter().flatten() {
            self.close(link);
        }
    }

    /// Forgets a link, and returns the node that it led to.
    fn release(&mut self, id: LinkId) -> Option<NodeId> {
        self.links.unbound.remove(&id);
        let node = self.nodes.get_mut(self.links.bound.remove(&id)?.node?)?;
        match id {
            LinkId::Inbound(_) => node.contact.inbound = None,
            LinkId::Outbound(_) => {
                node.contact.outbound = None;
                node.contact.connected = false;
            }
        }
        Some(node.id)
    }

    pub(super) fn maintain_links(&mut self) {
        let (me, timeout) = (self.id(), self.config.node_timeout);
        let (mut to_close, mut to_dial) = (Vec::new(), Vec::new());
        let mut someone_is_lost = false;
        for node in self.nodes.all().iter().filter(|node| node.id != me) {
            let contact = &node.contact;
            let unanswered = contact.ping_sent != 0
                && self.since(contact.ping_sent.max(contact.data_received)) > timeout / 2;
            let is_one_way = (contact.ping_sent != 0 || !contact.connected)
                && self.since(contact.ping_sent.max(contact.dialed_at)) > timeout;
            let is_stalled = unanswered && self.since(contact.dialed_at) > timeout / 2;
            match contact.outbound {
                // The fault may lie with the connection rather than the peer.
                Some(link) if is_stalled || is_one_way => {
                    to_close.push(link);
                    to_dial.push(node.id);
                }
                None if contact.redial_at <= self.now => to_dial.push(node.id),
                _ => {}
            }
            someone_is_lost |= !node.in_handshake()
                && contact.ping_sent != 0
                && (unanswered || !contact.connected);
        }
        let idle_limit = self.timeouts(2).max(SEED_PERIOD);
        for (&id, link) in &self.links.unbound {
            let limit = if matches!(id, LinkId::Outbound(_)) { SEED_PERIOD } else { idle_limit };
            if self.since(link.last_used) >= limit {
                to_close.push(id);
            }
        }
        to_close.into_iter().for_each(|link| self.close(link));
        to_dial.into_iter().for_each(|peer| self.dial(peer));

        if someone_is_lost && self.now >= self.links.next_seed_lookup {
            self.links.next_seed_lookup = self.now + SEED_PERIOD;
            self.output.network.push(NetworkAction::ResolveSeeds);
        }
    }

    /// Pings the addresses that no working link leads to. A known peer that answers is found again.
    /// An unknown node is ignored, because only `MEET` joins clusters.
    pub(super) fn probe(&mut self, addresses: &[SocketAddr]) {
        let me = self.id();
        let working =
            self.nodes.all().iter().filter(|node| {
                node.id == me || (node.contact.connected && node.contact.dials == 0)
            });
        let mut covered: std::collections::BTreeSet<_> = working
            .filter_map(|node| Some(SocketAddr::new(node.address.ip?, node.address.bus_port)))
            .collect();
        let mut fresh: Vec<_> = addresses.iter().filter(|&&seed| covered.insert(seed)).collect();
        self.rng.shuffle(&mut fresh);
        for &address in fresh.into_iter().take(MAX_PROBES) {
            self.links.opened += 1;
            let (id, now) = (LinkId::Outbound(self.links.opened), self.now);
            let peer_ip = address.ip().to_canonical();
            let link = BusLink::new(None, peer_ip, None, now);
            self.links.unbound.insert(id, link);
            self.output.network.push(NetworkAction::Connect(id, address));
        }
    }
}
