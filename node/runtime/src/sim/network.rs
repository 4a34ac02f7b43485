//! The network between the hosts: ordered byte streams, and what can go wrong with them.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::task::Waker;
use std::time::Duration;

use super::clock::{self, Event, MICRO, MILLI, Nanos};
use super::host::Host;
use super::kernel::{self, Kernel};

/// TCP tries again within this time after a path has come back.
const RETRANSMISSION: Nanos = 200 * MILLI;

/// What happens to segments at random. The chances are in 10,000.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub late: u32,
    pub longest_delay: Duration,
    /// The segment is lost, and its connection is reset.
    pub resets: u32,
}

/// Nothing passes from one host to another.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Cut {
    from: Host,
    to: Host,
    /// Only on connections to this port, on either of the hosts.
    port: Option<u16>,
}

#[derive(Default)]
pub(super) struct Network {
    /// The two ends of a connection are neighbours: `id` and `id ^ 1`.
    pub sockets: Vec<Socket>,
    pub listeners: BTreeMap<(Host, u16), Backlog>,
    pub names: BTreeMap<String, Vec<Host>>,
    pub addresses_given: u32,
    cuts: Vec<Cut>,
    rejections: Vec<(Host, Host)>,
    weather: Weather,
    /// Sockets whose oldest segment has found no path.
    blocked: Vec<usize>,
}

pub(super) struct Backlog {
    pub sockets: VecDeque<usize>,
    pub limit: usize,
    pub acceptor: Option<Waker>,
}

pub(super) enum Segment {
    Bytes(Vec<u8>),
    End,
    Reset,
}

pub(super) struct Socket {
    pub host: Host,
    pub local: SocketAddr,
    pub listener_port: u16,
    /// How much more it may send before the peer reads.
    pub window: usize,
    pub received: VecDeque<u8>,
    pub in_flight: VecDeque<(Nanos, Segment)>,
    /// A process has it, or will accept it.
    pub is_open: bool,
    pub has_sent_end: bool,
    pub has_received_end: bool,
    pub is_reset: bool,
    pub reader: Option<Waker>,
    pub writer: Option<Waker>,
}

impl Socket {
    pub fn new(host: Host, local: SocketAddr, listener_port: u16, window: usize) -> Self {
        Self {
            host,
            local,
            listener_port,
            window,
            received: VecDeque::new(),
            in_flight: VecDeque::new(),
            is_open: true,
            has_sent_end: false,
            has_received_end: false,
            is_reset: false,
            reader: None,
            writer: None,
        }
    }

    fn reset(&mut self) {
        self.is_reset = true;
        self.reader.take().into_iter().chain(self.writer.take()).for_each(Waker::wake);
    }
}

pub fn set_weather(weather: Weather) {
    kernel::with(|kernel| kernel.network.weather = weather);
}

/// Holds back what `from` sends to `to`: all of it, or only on connections to `port`.
pub fn cut(from: Host, to: Host, port: Option<u16>) {
    kernel::with(|kernel| kernel.network.cuts.push(Cut { from, to, port }));
}

/// A firewall that resets the connections from `from` to `to`, and refuses new ones.
pub fn reject(from: Host, to: Host) {
    kernel::with(|kernel| kernel.network.rejections.push((from, to)));
    reset_connections(from, to);
}

/// Those that `from` has opened to `to`.
pub fn reset_connections(from: Host, to: Host) {
    kernel::with(|kernel| {
        for [client, server] in kernel.network.sockets.as_chunks_mut().0 {
            if (client.host, server.host) == (from, to) {
                client.reset();
                server.reset();
            }
        }
    });
}

/// Ends every cut and rejection.
pub fn heal() {
    kernel::with(|kernel| {
        kernel.network.cuts.clear();
        kernel.network.rejections.clear();
        kernel.retransmit();
    });
}

/// The name resolves to the host's address while its process runs, as a headless Service does.
pub fn add_name(name: &str, host: Host) {
    kernel::with(|kernel| kernel.network.names.entry(name.to_owned()).or_default().push(host));
}

impl Network {
    pub fn is_cut(&self, from: Host, to: Host, port: u16) -> bool {
        let applies = |cut: &Cut| (cut.from, cut.to) == (from, to);
        self.cuts.iter().any(|cut| applies(cut) && cut.port.is_none_or(|only| only == port))
    }

    pub fn rejects(&self, from: Host, to: Host) -> bool {
        self.rejections.contains(&(from, to))
    }
}

impl Kernel {
    pub(super) fn latency(&mut self) -> Nanos {
        let Weather { late, longest_delay, .. } = self.network.weather;
        let is_late = self.rng.u32(..10_000) < late;
        let delay = if is_late { self.rng.u64(..=longest_delay.as_nanos() as Nanos) } else { 0 };
        self.rng.u64(50 * MICRO..500 * MICRO) + delay
    }

    pub(super) fn send(&mut self, id: usize, segment: Segment) {
        let arrival = clock::nanos() + self.latency();
        let in_flight = &mut self.network.sockets[id].in_flight;
        if in_flight.is_empty() {
            self.agenda.add(arrival, Event::Deliver(id));
        }
        in_flight.push_back((arrival, segment));
    }

    pub(super) fn deliver(&mut self, id: usize) {
        let (sender, receiver) = (&self.network.sockets[id], &self.network.sockets[id ^ 1]);
        let machine = &self.machines[receiver.host.0];
        let is_there = machine.has_power && machine.ip == receiver.local.ip();
        if !is_there || self.network.is_cut(sender.host, receiver.host, sender.listener_port) {
            return self.network.blocked.push(id);
        }
        let in_flight = &mut self.network.sockets[id].in_flight;
        let Some((_, segment)) = in_flight.pop_front() else { return };
        if let Some((arrival, _)) = in_flight.front() {
            self.agenda.add(clock::nanos().max(*arrival), Event::Deliver(id));
        }
        let receiver = &mut self.network.sockets[id ^ 1];
        if self.rng.u32(..10_000) < self.network.weather.resets {
            receiver.reset();
        }
        match segment {
            Segment::Reset => receiver.reset(),
            _ if receiver.is_reset || !receiver.is_open => {
                return self.send(id ^ 1, Segment::Reset);
            }
            Segment::Bytes(bytes) if receiver.received.is_empty() => {
                receiver.received = bytes.into()
            }
            Segment::Bytes(bytes) => receiver.received.extend(&bytes),
            Segment::End => receiver.has_received_end = true,
        }
        receiver.reader.take().into_iter().for_each(Waker::wake);
    }

    pub(super) fn retransmit(&mut self) {
        for id in std::mem::take(&mut self.network.blocked) {
            self.agenda.add(clock::nanos() + self.rng.u64(..RETRANSMISSION), Event::Deliver(id));
        }
    }

    pub(super) fn shut_down(&mut self, id: usize) {
        let socket = &mut self.network.sockets[id];
        if !std::mem::replace(&mut socket.has_sent_end, true) && !socket.is_reset {
            self.send(id, Segment::End);
        }
    }

    /// As in TCP, closing a socket with unread bytes resets its connection.
    pub(super) fn close(&mut self, id: usize) {
        let socket = &mut self.network.sockets[id];
        (socket.is_open, socket.reader, socket.writer) = (false, None, None);
        match std::mem::take(&mut socket.received).is_empty() && !socket.is_reset {
            true => self.shut_down(id),
            false => self.send(id, Segment::Reset),
        }
    }

    pub(super) fn close_sockets_of(&mut self, host: Host) {
        for id in 0..self.network.sockets.len() {
            let socket = &self.network.sockets[id];
            if socket.host == host && socket.is_open {
                self.close(id);
            }
        }
    }

    /// What they have sent is lost from some point on, and nothing tells their peers.
    pub(super) fn forget_sockets_of(&mut self, host: Host) {
        for socket in self.network.sockets.iter_mut().filter(|socket| socket.host == host) {
            socket.is_open = false;
            socket.in_flight.truncate(self.rng.usize(..=socket.in_flight.len()));
        }
    }
}
