//! A seeded harness for the cluster protocol alone: real state machines and real frames, over a
//! simulated network and clock.
//!
//! It has no keys, logs or replication. A test states what each node's data path reports, and gives
//! a migration's commands itself.
//!
//! A broken invariant panics with the seed. `SLOTWISE_HARNESS_TRACE=1` prints what every node logs.

mod chaos;
mod host;
mod invariants;
mod network;
mod reports;
mod reshaping;
mod tampering;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use chaos::{Summary, run_chaos};
use host::Host;

pub use reshaping::run_reshaping;

use crate::{
    Address, BusVersion, ClusterCommand, ClusterConfig, ClusterError, ClusterReply, Epoch, LinkId,
    Message, Millis, NodeId, NodeInfo, Role, Slot, SlotSet, TransferId, View,
};

const START: Millis = 1_700_000_000_000;
const SETTLE_LIMIT: Millis = 120_000;

/// A machine's index. It outlives its processes.
pub type HostId = usize;

/// A rule to break on purpose, to show that the invariants notice.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Sabotage {
    #[default]
    None,
    VoteRepeatedly,
    SendBeforePersist,
}

pub struct Harness {
    seed: u64,
    rng: fastrand::Rng,
    now: Millis,
    queue: BTreeMap<(Millis, u64), (HostId, Event)>,
    /// Numbers events and links.
    serial: u64,
    /// What a new host speaks.
    first_bus_version: BusVersion,
    hosts: Vec<Host>,
    /// Hosts that have left the cluster, and never start again.
    retired: Vec<HostId>,
    network: network::Network,
    tampering: tampering::Tampering,
    /// The target of each transfer since imports were last cancelled.
    imports: Vec<(HostId, TransferId)>,
    history: invariants::History,
    sabotage: Sabotage,
    is_measuring: bool,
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

impl Harness {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            rng: fastrand::Rng::with_seed(seed),
            now: START,
            queue: BTreeMap::new(),
            serial: 0,
            first_bus_version: BusVersion::LATEST,
            hosts: Vec::new(),
            retired: Vec::new(),
            network: Default::default(),
            tampering: Default::default(),
            imports: Vec::new(),
            history: Default::default(),
            sabotage: Sabotage::None,
            is_measuring: false,
            trace: std::env::var_os("SLOTWISE_HARNESS_TRACE").is_some(),
        }
    }

    /// Forms a cluster as `redis-cli --cluster create` does. Hosts `0..masters` are the masters,
    /// and each further host `n` replicates `n % masters`.
    pub fn formed(seed: u64, config: &ClusterConfig, masters: usize, replicas_each: usize) -> Self {
        Self::new(seed).form(config, masters, replicas_each)
    }

    /// For a thousand nodes of which none restarts: keeps no `nodes.conf`, and encodes a frame only
    /// to count its bytes.
    pub fn for_measuring(self) -> Self {
        Self { is_measuring: true, ..self }
    }

    pub fn speaking(self, first_bus_version: BusVersion) -> Self {
        Self { first_bus_version, ..self }
    }

    pub fn form(self, config: &ClusterConfig, masters: usize, replicas_each: usize) -> Self {
        let mut cluster = self;
        let edge = |shard: usize| (shard * Slot::COUNT / masters) as u16;
        for place in 0..masters * (1 + replicas_each) {
            let host = cluster.add_host(config);
            cluster.order(host, ClusterCommand::SetConfigEpoch(Epoch(place as u64 + 1)));
            if place < masters {
                let slots = (edge(place)..edge(place + 1)).map(Slot::from_hash).collect();
                cluster.order(host, ClusterCommand::AddSlots(slots));
            }
            if place > 0 {
                cluster.meet(host, 0);
            }
        }
        cluster.require("everyone meets", SETTLE_LIMIT, Self::everyone_has_met);
        for replica in masters..cluster.hosts.len() {
            cluster.replicate(replica, replica % masters);
        }
        cluster.settle();
        cluster
    }

    pub fn add_empty_master(&mut self, config: &ClusterConfig) -> HostId {
        let master = self.add_host(config);
        self.meet(master, 0);
        self.require("the new node is known", SETTLE_LIMIT, Self::everyone_has_met);
        self.settle();
        master
    }

    /// Adds a master without slots, and then its replica. Returns the master.
    pub fn add_empty_shard(&mut self, config: &ClusterConfig) -> HostId {
        let (master, replica) = (self.add_empty_master(config), self.add_empty_master(config));
        self.replicate(replica, master);
        self.settle();
        master
    }

    /// Reports replicas as synced, and runs, until [`Self::is_settled`].
    pub fn settle(&mut self) {
        let deadline = self.now + SETTLE_LIMIT;
        loop {
            self.run_for(50);
            self.report_all_synced();
            if self.is_settled() {
                return;
            }
            self.check(self.now < deadline, || format!("it never settles\n{}", self.describe()));
        }
    }

    /// Gives the two commands that end an atomic migration, and says whether both were accepted.
    /// The import ends where the target's log does.
    pub fn transfer(&mut self, source: HostId, target: HostId, slots: &SlotSet) -> bool {
        let id = TransferId::random(&mut self.rng);
        self.log(source, || format!("TRANSFER {id:?} {slots} to {target}"));
        self.imports.push((target, id));
        let offset = self.position(target).unwrap_or_default().offset;
        let ready = ClusterCommand::ImportReady { id, slots: slots.clone(), offset };
        let transfer =
            ClusterCommand::Transfer { id, slots: slots.clone(), target: self.id(target) };
        matches!(self.command(target, ready), Some(Ok(_)))
            && matches!(self.command(source, transfer), Some(Ok(_)))
    }

    /// What a target's data path does when its source has gone quiet.
    pub fn cancel_imports(&mut self) {
        let mut imports = std::mem::take(&mut self.imports);
        imports.retain(|&(target, id)| {
            self.command(target, ClusterCommand::CancelTransfer(id)).is_none()
        });
        self.imports = imports;
    }

    pub fn meet(&mut self, host: HostId, other: HostId) {
        let other = &self.hosts[other];
        self.order(
            host,
            ClusterCommand::Meet(Address { ip: Some(other.ip), ..other.config.address }),
        );
    }

    pub fn replicate(&mut self, replica: HostId, master: HostId) {
        self.order(replica, ClusterCommand::Replicate { master: self.id(master), has_keys: false });
    }

    /// Runs a command. A host that is down or frozen gives no answer.
    pub fn command(
        &mut self,
        host: HostId,
        command: ClusterCommand,
    ) -> Option<Result<ClusterReply, ClusterError>> {
        self.step(host, |cluster, now| cluster.command(command, now))
    }

    /// Runs a command that must succeed.
    pub fn order(&mut self, host: HostId, command: ClusterCommand) {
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

    pub fn config_of(&self, host: HostId) -> ClusterConfig {
        self.hosts[host].config.clone()
    }

    /// The line for `other` that `CLUSTER NODES` on `host` would show now.
    pub fn seen_by(&self, host: HostId, other: HostId) -> NodeInfo {
        let view = self.hosts[host].process.as_ref().map(|process| process.cluster.view());
        let info = view.and_then(|view| Some(view.node(self.id(other))?.info.clone()));
        info.unwrap_or_else(|| self.fail(&format!("host {host} does not know host {other}")))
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
        process.own_slots().difference(&view.frozen)
    }

    pub fn serves(&self, host: HostId, slot: Slot) -> bool {
        self.writable_slots(host).contains(slot)
    }

    pub fn run_for(&mut self, time: Millis) {
        let end = self.now + time;
        while let Some(entry) = self.queue.first_entry().filter(|entry| entry.key().0 <= end) {
            let ((at, _), (host, event)) = entry.remove_entry();
            self.now = self.now.max(at);
            self.deliver(host, event);
        }
        self.now = end;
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

    fn log(&self, host: HostId, text: impl FnOnce() -> String) {
        if self.trace {
            println!("{:>7} host {host} {:?}: {}", self.now - START, self.id(host), text());
        }
    }
}
