//! A seeded simulator: real state machines, with a modelled network, disk and data path.
//!
//! A broken invariant panics with the seed. `SLOTWISE_SIM_TRACE=1` prints what every node logs.

mod chaos;
mod data;
mod host;
mod invariants;
mod migration;
mod network;
mod reshaping;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use chaos::{Summary, run_chaos};
use host::Host;
pub use host::Loss;
pub use reshaping::run_reshaping;

use crate::{
    Address, Command, Config, Epoch, LinkId, Message, Millis, NodeId, Refusal, Reply, Role, Slot,
    SlotSet, View,
};

const START: Millis = 1_700_000_000_000;
const DATA_PERIOD: Millis = 10;
const FORMATION_LIMIT: Millis = 120_000;

/// A machine's place in the simulation. It outlives its processes.
pub type HostId = usize;

/// A rule to break on purpose, to show that the invariants notice.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Sabotage {
    #[default]
    None,
    VoteRepeatedly,
    SendBeforePersist,
}

pub struct Sim {
    seed: u64,
    rng: fastrand::Rng,
    now: Millis,
    queue: BTreeMap<(Millis, u64), (HostId, Event)>,
    /// Numbers events, links, processes and log entries.
    serial: u64,
    next_data_step: Millis,
    hosts: Vec<Host>,
    /// Hosts that have left the cluster, and never start again.
    retired: Vec<HostId>,
    network: network::Network,
    clients: data::Clients,
    migrations: Vec<migration::Migration>,
    history: invariants::History,
    sabotage: Sabotage,
    trace: bool,
}

enum Event {
    Wake,
    Dial { from: HostId, link: LinkId },
    Connected(LinkId),
    Closed { link: LinkId, refused: bool },
    Frame(LinkId, Box<Message>),
    Seeds,
}

impl Sim {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            rng: fastrand::Rng::with_seed(seed),
            now: START,
            queue: BTreeMap::new(),
            serial: 0,
            next_data_step: START,
            hosts: Vec::new(),
            retired: Vec::new(),
            network: Default::default(),
            clients: Default::default(),
            migrations: Vec::new(),
            history: Default::default(),
            sabotage: Sabotage::None,
            trace: std::env::var_os("SLOTWISE_SIM_TRACE").is_some(),
        }
    }

    /// Forms a cluster as `redis-cli --cluster create` does. Hosts `0..masters` are the masters,
    /// and each further host `n` replicates `n % masters`.
    pub fn formed(seed: u64, config: &Config, masters: usize, replicas_each: usize) -> Self {
        Self::new(seed).form(config, masters, replicas_each)
    }

    /// Saves the memory of a thousand `nodes.conf` files, for a run in which nothing restarts.
    pub fn without_disks(mut self) -> Self {
        self.history.skips_disks = true;
        self
    }

    pub fn form(self, config: &Config, masters: usize, replicas_each: usize) -> Self {
        let mut sim = self;
        let edge = |shard: usize| (shard * Slot::COUNT / masters) as u16;
        for place in 0..masters * (1 + replicas_each) {
            let host = sim.add_host(config);
            sim.order(host, Command::SetConfigEpoch(Epoch(place as u64 + 1)));
            if place < masters {
                let slots = (edge(place)..edge(place + 1)).map(Slot::from_hash).collect();
                sim.order(host, Command::AddSlots(slots));
            }
            if place > 0 {
                sim.meet(host, 0);
            }
        }
        sim.require("everyone meets", FORMATION_LIMIT, Self::everyone_has_met);
        for replica in masters..sim.hosts.len() {
            sim.replicate(replica, replica % masters);
        }
        sim.require("the cluster forms", FORMATION_LIMIT, Self::is_settled);
        sim
    }

    pub fn meet(&mut self, host: HostId, other: HostId) {
        let other = &self.hosts[other];
        self.order(host, Command::Meet(Address { ip: Some(other.ip), ..other.config.address }));
    }

    pub fn replicate(&mut self, replica: HostId, master: HostId) {
        self.order(replica, Command::Replicate { master: self.id(master), has_keys: false });
    }

    /// Runs a command. A host that is down or frozen gives no answer.
    pub fn command(&mut self, host: HostId, command: Command) -> Option<Result<Reply, Refusal>> {
        if let Command::Forget(node) = command {
            self.history.forgotten.insert(node);
        }
        self.turn(host, |cluster, now| cluster.command(command, now))
    }

    /// Runs a command that must succeed.
    pub fn order(&mut self, host: HostId, command: Command) {
        let reply = self.command(host, command);
        self.check(matches!(reply, Some(Ok(_))), || format!("host {host} answered {reply:?}"));
    }

    pub fn now(&self) -> Millis {
        self.now
    }

    pub fn hosts(&self) -> std::ops::Range<HostId> {
        0..self.hosts.len()
    }

    fn members(&self) -> impl Iterator<Item = HostId> {
        self.hosts().filter(|host| !self.retired.contains(host))
    }

    pub fn id(&self, host: HostId) -> NodeId {
        self.hosts[host].id
    }

    /// The view that the host last published, if it is running.
    pub fn view(&self, host: HostId) -> Option<&View> {
        self.hosts[host].process.as_ref().map(|process| process.view())
    }

    pub fn role(&self, host: HostId) -> Option<Role> {
        self.hosts[host].process.as_ref().map(|process| process.cluster.role())
    }

    /// The slots for which the host would take a write now.
    pub fn writable_slots(&self, host: HostId) -> SlotSet {
        let Some(process) = self.hosts[host].awake() else { return SlotSet::new() };
        let view = process.view();
        if !view.cluster_ok || !process.leads || process.is_paused {
            return SlotSet::new();
        }
        let busy = self.migrations.iter().filter_map(|migration| migration.paused_at(host));
        busy.fold(process.own_slots().difference(&view.frozen), |free, busy| free.difference(busy))
    }

    pub fn serves(&self, host: HostId, slot: Slot) -> bool {
        self.writable_slots(host).contains(slot)
    }

    pub fn run_for(&mut self, time: Millis) {
        let end = self.now + time;
        loop {
            let next_event = self.queue.first_key_value().map_or(Millis::MAX, |(key, _)| key.0);
            let next = next_event.min(self.next_data_step);
            if next > end {
                self.now = end;
                return;
            }
            self.now = self.now.max(next);
            if next < next_event {
                self.next_data_step = self.now + DATA_PERIOD;
                self.step_data();
                self.step_migrations();
            } else if let Some((_, (host, event))) = self.queue.pop_first() {
                self.deliver(host, event);
            }
        }
    }

    /// Runs until `condition` holds, and returns how long that took.
    pub fn require(
        &mut self,
        what: &str,
        limit: Millis,
        condition: impl Fn(&Self) -> bool,
    ) -> Millis {
        let start = self.now;
        while !condition(self) {
            let waited = self.now - start;
            self.check(waited < limit, || format!("timed out until {what}\n{}", self.describe()));
            self.run_for(if waited < 1_000 { 2 } else { 50 });
        }
        self.now - start
    }

    fn schedule(&mut self, at: Millis, host: HostId, event: Event) {
        let serial = self.next_serial();
        self.queue.insert((at, serial), (host, event));
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn host_of(&self, id: NodeId) -> Option<HostId> {
        self.hosts.iter().position(|host| host.id == id)
    }

    fn log(&self, host: HostId, text: impl FnOnce() -> String) {
        if self.trace {
            println!("{:>7} host {host} {:?}: {}", self.now - START, self.id(host), text());
        }
    }
}
