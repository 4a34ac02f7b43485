//! A random run: form a cluster, inject faults, repair them, and require that it recovers.

use super::{Harness, HostId, Sabotage};
use crate::{
    BusVersion, ClusterCommand, ClusterConfig, Durability, FailoverMode, Holding, Millis, Slot,
    SlotSet,
};

pub(super) const NODE_TIMEOUT: Millis = 1_000;
const FAULTS: usize = 40;
pub(super) const RECOVERY_LIMIT: Millis = 60_000;

/// What a run did, so that a test can tell that it was not idle.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Summary {
    /// Slots that end on another host than they began on.
    pub moved_slots: usize,
    /// RPCs that were sent in bus version 1, and in version 2.
    pub rpcs: [u64; 2],
}

/// Panics if an invariant breaks.
pub fn run_chaos(seed: u64, durability: Durability, sabotage: Sabotage) -> Summary {
    let mut shape = fastrand::Rng::with_seed(!seed);
    let config = ClusterConfig {
        node_timeout: NODE_TIMEOUT,
        durability,
        fast_failover: shape.u8(..4) > 0,
        allow_replica_migration: shape.u8(..4) == 0,
        require_full_coverage: shape.bool(),
        ..ClusterConfig::default()
    };
    let (masters, replicas_each) =
        [(3, 1), (3, 1), (3, 2), (4, 1), (2, 1), (5, 1)][shape.usize(..6)];
    let version = if shape.bool() { BusVersion::V1 } else { BusVersion::V2 };
    let mut cluster = Harness::new(seed).speaking(version).form(&config, masters, replicas_each);
    if shape.bool() {
        cluster.add_empty_shard(&config);
    }
    let first_slots = cluster.slots_by_host();
    cluster.sabotage(sabotage);
    cluster.inject_faults(&mut shape, FAULTS, |_| {});
    cluster.settle();
    cluster.summarize(&first_slots)
}

impl Harness {
    pub(super) fn slots_by_host(&self) -> Vec<SlotSet> {
        self.hosts().map(|host| self.writable_slots(host)).collect()
    }

    /// Injects faults, each followed by `meanwhile`, and then repairs them all.
    pub(super) fn inject_faults(
        &mut self,
        shape: &mut fastrand::Rng,
        faults: usize,
        mut meanwhile: impl FnMut(&mut Self),
    ) {
        (self.network.late, self.network.resets) = (shape.u32(..100), shape.u32(..10));
        for _ in 0..faults {
            self.inject_fault();
            meanwhile(self);
            let longest = [10, 40, 300, 2 * NODE_TIMEOUT][self.rng.usize(..4)];
            let pause = self.rng.u64(..longest);
            self.run_for(pause);
            if self.rng.bool() {
                self.report_all_synced();
            }
        }

        (self.network.late, self.network.resets) = (0, 0);
        self.repair();
        // A process that was told to stop may end only now.
        self.run_for(6 * NODE_TIMEOUT);
        for host in self.hosts() {
            if self.hosts[host].process.as_ref().is_some_and(|process| process.is_stopping) {
                self.crash(host);
            }
        }
        self.repair();
        self.cancel_imports();
    }

    pub(super) fn summarize(&self, first_slots: &[SlotSet]) -> Summary {
        let moved = |(host, first)| self.writable_slots(host).difference(first).len();
        let moved_slots = first_slots.iter().enumerate().map(moved).sum();
        Summary { moved_slots, rpcs: self.history.rpcs }
    }

    fn sabotage(&mut self, sabotage: Sabotage) {
        self.sabotage = sabotage;
        for process in self.hosts.iter_mut().filter_map(|host| host.process.as_mut()) {
            process.cluster.votes_repeatedly = sabotage == Sabotage::VoteRepeatedly;
        }
    }

    fn repair(&mut self) {
        self.heal();
        for host in self.hosts() {
            self.thaw(host);
            self.start(host);
        }
    }

    fn inject_fault(&mut self) {
        let (host, other) = (self.rng.usize(self.hosts()), self.rng.usize(self.hosts()));
        match self.rng.u8(..20) {
            0..=2 => self.crash_at_random(host),
            3 => self.terminate(host),
            4 => self.freeze(host),
            5 => self.partition(&[host, other]),
            6 => self.cut_one_way(host, other),
            7 if !self.writable_slots(host).is_empty() => self.report_writes(host, 100),
            7 => self.cancel_imports(),
            8 => drop(self.command(host, ClusterCommand::Failover(FailoverMode::Coordinated))),
            9 => self.force_failovers(host),
            10..=14 => self.transfer_at_random(),
            15 => self.heal(),
            _ => self.repair(),
        }
    }

    /// Every replica of the host's shard stands at once.
    fn force_failovers(&mut self, host: HostId) {
        let shard = self.shard(host);
        for rival in self.hosts() {
            if self.shard(rival) == shard {
                self.command(rival, ClusterCommand::Failover(FailoverMode::Force));
            }
        }
    }

    /// The host may come back with a damaged copy or none, at a new address, in either version.
    fn crash_at_random(&mut self, host: HostId) {
        self.crash(host);
        // Under `replicated`, a shard that loses its last in-sync copy rightly stays down.
        let may_lose_copy = self.hosts[host].config.durability == Durability::Async;
        match (self.rng.u8(..3), self.position(host)) {
            (0, Some(position)) => {
                self.report_holding(host, Holding::Copy { position, intact: false });
            }
            (1, _) if may_lose_copy => self.report_holding(host, Holding::Nothing),
            _ => {}
        }
        let version = if self.rng.bool() { BusVersion::V1 } else { BusVersion::V2 };
        self.install(host, version);
        if self.rng.u8(..4) == 0 {
            self.readdress(host);
        }
        if self.rng.bool() {
            self.start(host);
        }
    }

    /// Sometimes moves all of a master's slots, and often hits a side while ownership is passing.
    fn transfer_at_random(&mut self) {
        let leads = |&host: &HostId| self.hosts[host].awake().is_some_and(|process| process.leads);
        let mut masters: Vec<_> = self.hosts().filter(leads).collect();
        self.rng.shuffle(&mut masters);
        let [source, target, ..] = masters[..] else { return };
        let mut slots = self.writable_slots(source);
        if let Some(first) = slots.first().filter(|_| self.rng.u8(..4) > 0) {
            let last = Slot::new(first.number() + self.rng.u16(..3_000)).unwrap_or(Slot::LAST);
            slots = slots.intersection(&SlotSet::range(first, last));
        }
        self.report_all_synced();
        if !self.transfer(source, target, &slots) {
            return;
        }
        let (delay, victim) = (self.rng.u64(..40), if self.rng.bool() { source } else { target });
        self.run_for(delay);
        match self.rng.u8(..6) {
            0 | 1 => self.crash_at_random(victim),
            2 => self.partition(&[victim]),
            3 => self.force_failovers(victim),
            _ => {}
        }
    }
}
