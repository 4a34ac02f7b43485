//! Connections as TCP gives them: each in order, and dead for good once a frame is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::{Event, Harness, HostId};
use crate::{Input, LinkId, Millis, NetworkAction, wire};

#[derive(Default)]
pub(super) struct Network {
    addresses: BTreeMap<IpAddr, HostId>,
    allocated: u32,
    /// Directions in which nothing passes.
    cuts: BTreeSet<(HostId, HostId)>,
    /// Directions in which a firewall rejects connections to the bus, though the process runs.
    rejections: BTreeSet<(HostId, HostId)>,
    /// In thousandths of all frames: those that are late, and those that reset their connection.
    pub late: u32,
    pub resets: u32,
    bytes: Option<u64>,
}

pub(super) struct Connection {
    /// The far end, once it has accepted.
    peer: Option<(HostId, LinkId)>,
    last_arrival: Millis,
    is_dead: bool,
}

impl Connection {
    pub fn leads_to(&self, host: HostId) -> bool {
        self.peer.is_some_and(|(peer, _)| peer == host)
    }
}

impl Network {
    pub fn allocate_ip(&mut self, host: HostId) -> IpAddr {
        self.allocated += 1;
        let ip = IpAddr::V4(Ipv4Addr::from_bits(0x0a00_0000 + self.allocated));
        self.addresses.retain(|_, owner| *owner != host);
        self.addresses.insert(ip, host);
        ip
    }

    pub fn joins(&self, a: HostId, b: HostId) -> bool {
        !self.cuts.contains(&(a, b)) && !self.cuts.contains(&(b, a))
    }
}

impl Harness {
    /// Cuts `side` off from every other host.
    pub fn partition(&mut self, side: &[HostId]) {
        for &inside in side {
            self.log(inside, || format!("PARTITION {side:?}"));
            for outside in self.hosts().filter(|host| !side.contains(host)) {
                self.network.cuts.extend([(inside, outside), (outside, inside)]);
            }
        }
    }

    pub fn cut_one_way(&mut self, from: HostId, to: HostId) {
        self.log(from, || format!("CUT towards {to}"));
        self.network.cuts.insert((from, to));
    }

    pub fn reject(&mut self, from: HostId, to: HostId) {
        self.log(from, || format!("REJECTED by {to}"));
        self.network.rejections.insert((from, to));
    }

    pub fn heal(&mut self) {
        self.log(0, || "HEAL".into());
        self.network.rejections.clear();
        self.network.cuts.clear();
        self.tampering.filter = None;
    }

    /// Nothing more arrives over the link that `from` now has to `to`, and nobody is told.
    pub fn black_hole(&mut self, from: HostId, to: HostId) {
        let link = self.link(from, to, true);
        let process = self.hosts[from].process.as_mut();
        if let Some(connection) = process.and_then(|process| process.connections.get_mut(&link)) {
            connection.is_dead = true;
        }
    }

    /// Gives a stopped host an address that nobody has had.
    pub fn readdress(&mut self, host: HostId) {
        self.hosts[host].ip = self.network.allocate_ip(host);
    }

    pub fn swap_addresses(&mut self, a: HostId, b: HostId) {
        (self.hosts[a].ip, self.hosts[b].ip) = (self.hosts[b].ip, self.hosts[a].ip);
        self.network.addresses.extend([(self.hosts[a].ip, a), (self.hosts[b].ip, b)]);
    }

    /// Runs for `time`, and returns how many bytes all hosts sent on the bus.
    pub fn measure_bytes(&mut self, time: Millis) -> u64 {
        self.network.bytes = Some(0);
        self.run_for(time);
        self.network.bytes.take().unwrap_or_default()
    }

    fn arrival(&mut self) -> Millis {
        let is_late = self.rng.u32(..1_000) < self.network.late;
        self.now + if is_late { self.rng.u64(1..400) } else { self.rng.u64(1..3) }
    }

    pub(super) fn transmit(&mut self, host: HostId, action: NetworkAction) {
        let arrival = self.arrival();
        let resets = self.rng.u32(..1_000) < self.network.resets;
        if let NetworkAction::Send(_, message) = &action {
            self.check_header(&message.header);
        }
        let Some(process) = &mut self.hosts[host].process else { return };
        match action {
            NetworkAction::Connect(link, address) => {
                let connection = Connection { peer: None, last_arrival: 0, is_dead: false };
                process.connections.insert(link, connection);
                if let Some(&target) = self.network.addresses.get(&address.ip()) {
                    self.schedule(arrival, target, Event::Dial { from: host, link });
                }
            }
            NetworkAction::Close(link) => {
                if let Some(connection) = process.connections.remove(&link) {
                    self.hang_up(host, connection);
                }
            }
            NetworkAction::Send(link, mut message) => {
                let Some(connection) = process.connections.get_mut(&link) else { return };
                let Some((peer, far_link)) = connection.peer else { return };
                if let Some(bytes) = &mut self.network.bytes {
                    *bytes += wire::encode(&message).len() as u64;
                }
                let dialed =
                    if matches!(link, LinkId::Outbound(_)) { (host, peer) } else { (peer, host) };
                let resets = resets || self.network.rejections.contains(&dialed);
                connection.is_dead |= resets || self.network.cuts.contains(&(host, peer));
                connection.last_arrival = connection.last_arrival.max(arrival);
                let (at, is_dead) = (connection.last_arrival, connection.is_dead);
                if resets {
                    self.schedule(at, host, Event::Closed { link, refused: false });
                    self.schedule(at, peer, Event::Closed { link: far_link, refused: false });
                } else if !is_dead && self.tampering.passes(host, peer, &message) {
                    if !self.is_measuring {
                        *message = self.check_encoding(&message, peer);
                    }
                    self.schedule(at, peer, Event::Frame(far_link, message));
                }
            }
            NetworkAction::ResolveSeeds => self.schedule(arrival, host, Event::Seeds),
        }
    }

    /// Closes the connections of a process that has ended. Its successor numbers its links afresh,
    /// so nothing that was meant for the old ones may arrive.
    pub(super) fn disconnect(
        &mut self,
        host: HostId,
        connections: impl Iterator<Item = Connection>,
    ) {
        connections.for_each(|connection| self.hang_up(host, connection));
        self.queue.retain(|_, (to, event)| match event {
            Event::Dial { from, .. } => *from != host,
            _ => *to != host,
        });
        let processes = self.hosts.iter_mut().filter_map(|other| other.process.as_mut());
        for connection in processes.flat_map(|process| process.connections.values_mut()) {
            connection.peer.take_if(|(peer, _)| *peer == host);
        }
    }

    fn hang_up(&mut self, host: HostId, connection: Connection) {
        if let Some((peer, link)) = connection.peer
            && self.network.joins(host, peer)
        {
            let at = self.arrival().max(connection.last_arrival);
            self.schedule(at, peer, Event::Closed { link, refused: false });
        }
    }

    pub(super) fn deliver(&mut self, host: HostId, event: Event) {
        if let Event::Dial { from, link } = event {
            return self.answer_dial(host, from, link);
        }
        let Some(process) = &mut self.hosts[host].process else { return };
        if let Some(backlog) = &mut process.backlog {
            return backlog.push(event);
        }
        let connections = &mut process.connections;
        match event {
            Event::Wake => self.wake(host),
            Event::Connected(link) if connections.get(&link).is_some_and(|c| c.peer.is_some()) => {
                self.input(host, Input::Connected(link));
            }
            Event::Closed { link, refused } if connections.remove(&link).is_some() => {
                self.input(host, if refused { Input::Refused(link) } else { Input::Closed(link) });
            }
            Event::Frame(link, message) if connections.contains_key(&link) => {
                self.input(host, Input::Received(link, message));
            }
            Event::Seeds => {
                let running = self.hosts.iter().filter(|host| host.process.is_some());
                let address =
                    |host: &super::Host| SocketAddr::new(host.ip, host.config.address.bus_port);
                self.input(host, Input::Seeds(running.map(address).collect()));
            }
            _ => {}
        }
    }

    fn answer_dial(&mut self, host: HostId, from: HostId, link: LinkId) {
        let (arrival, inbound) = (self.arrival(), LinkId::Inbound(self.next_serial()));
        let (peer_ip, local_ip) = (self.hosts[from].ip, self.hosts[host].ip);
        let (is_up, is_awake) =
            (self.hosts[host].process.is_some(), self.hosts[host].awake().is_some());
        let dialer = self.hosts[from].process.as_mut().and_then(|p| p.connections.get_mut(&link));
        let Some(connection) =
            dialer.filter(|c| c.peer.is_none() && self.network.joins(host, from))
        else {
            return;
        };
        if !is_up || self.network.rejections.contains(&(from, host)) {
            return self.schedule(arrival, from, Event::Closed { link, refused: true });
        }
        // The kernel of a frozen process still accepts, but nothing comes of it.
        (connection.peer, connection.is_dead) = (Some((host, inbound)), !is_awake);
        self.schedule(arrival, from, Event::Connected(link));
        if let Some(process) = self.hosts[host].process.as_mut().filter(|_| is_awake) {
            let accepted =
                Connection { peer: Some((from, link)), last_arrival: arrival, is_dead: false };
            process.connections.insert(inbound, accepted);
            self.input(host, Input::Accepted { link: inbound, peer_ip, local_ip });
        }
    }
}
