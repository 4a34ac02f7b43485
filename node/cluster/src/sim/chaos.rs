//! A random run: form a cluster, torment it under writes, stop, and check what is left.

use super::data::Keys;
use super::{HostId, Loss, Sabotage, Sim};
use crate::{Command, Config, Durability, FailoverMode, Millis, Slot, SlotSet};

pub(super) const NODE_TIMEOUT: Millis = 1_000;
const FAULTS: usize = 40;
pub(super) const RECOVERY_LIMIT: Millis = 60_000;

/// What a run did, so that a test can tell that it was not idle.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Summary {
    pub acknowledged: usize,
    pub lost: usize,
    /// Slots that end on another host than they began on.
    pub moved_slots: usize,
}

/// Panics if an invariant breaks. Under `Async`, only the keys that every copy had before the first
/// fault must survive; other lost writes are counted.
pub fn run_chaos(seed: u64, durability: Durability, sabotage: Sabotage) -> Summary {
    let mut shape = fastrand::Rng::with_seed(!seed);
    let config = Config {
        node_timeout: NODE_TIMEOUT,
        durability,
        fast_failover: shape.u8(..4) > 0,
        allow_replica_migration: shape.u8(..4) == 0,
        require_full_coverage: shape.bool(),
        ..Config::default()
    };
    let (masters, replicas_each) =
        [(3, 1), (3, 1), (3, 2), (4, 1), (2, 1), (5, 1)][shape.usize(..6)];
    let mut sim = Sim::formed(seed, &config, masters, replicas_each);
    if shape.bool() {
        sim.add_empty_shard(&config);
    }
    let first_slots = sim.write_first_keys();
    sim.sabotage(sabotage);
    sim.torment(&mut shape, FAULTS, |_| {});
    sim.require("the cluster recovers", RECOVERY_LIMIT, Sim::is_settled);
    sim.judge(&first_slots)
}

impl Sim {
    /// Returns the slots of each host.
    pub(super) fn write_first_keys(&mut self) -> Vec<SlotSet> {
        self.set_writing(true);
        self.run_for(1_000);
        self.set_writing(false);
        self.require("the first keys are replicated", RECOVERY_LIMIT, Self::is_settled);
        self.clients.fully_replicated = self.clients.acknowledged.clone();
        self.hosts().map(|host| self.writable_slots(host)).collect()
    }

    /// Injects faults under writes, each followed by `meanwhile`, and then repairs them all.
    pub(super) fn torment(
        &mut self,
        shape: &mut fastrand::Rng,
        faults: usize,
        mut meanwhile: impl FnMut(&mut Self),
    ) {
        (self.network.late, self.network.resets) = (shape.u32(..100), shape.u32(..10));
        self.set_writing(true);
        for _ in 0..faults {
            self.inject_fault();
            meanwhile(self);
            let longest = [10, 40, 300, 2 * NODE_TIMEOUT][self.rng.usize(..4)];
            let pause = self.rng.u64(..longest);
            self.run_for(pause);
        }

        (self.network.late, self.network.resets) = (0, 0);
        self.set_writing(false);
        self.repair();
        // A process that was told to stop may end only now.
        self.run_for(6 * NODE_TIMEOUT);
        self.hosts().for_each(|host| self.crash_if_stopping(host));
        self.repair();
    }

    /// For a cluster that has settled.
    pub(super) fn judge(&self, first_slots: &[SlotSet]) -> Summary {
        let missing = self.missing(self.precious_keys());
        self.check(missing.is_empty(), || format!("keys are lost: {missing:?}"));
        self.hosts().for_each(|host| self.check_leftovers(host));
        let moved = |(host, first)| self.writable_slots(host).difference(first).len();
        Summary {
            acknowledged: self.acknowledged_writes(),
            lost: self.lost_writes(),
            moved_slots: first_slots.iter().enumerate().map(moved).sum(),
        }
    }

    /// Adds a master without slots, and its replica. Returns the master.
    pub fn add_empty_shard(&mut self, config: &Config) -> HostId {
        let (master, replica) = (self.add_host(config), self.add_host(config));
        self.meet(master, 0);
        self.meet(replica, 0);
        self.require("the new nodes are known", RECOVERY_LIMIT, Self::everyone_has_met);
        self.replicate(replica, master);
        self.require("the new shard settles", RECOVERY_LIMIT, Self::is_settled);
        master
    }

    pub fn sabotage(&mut self, sabotage: Sabotage) {
        self.sabotage = sabotage;
        for process in self.hosts.iter_mut().filter_map(|host| host.process.as_mut()) {
            process.cluster.votes_repeatedly = sabotage == Sabotage::VoteRepeatedly;
        }
    }

    fn crash_if_stopping(&mut self, host: HostId) {
        if self.hosts[host].process.as_ref().is_some_and(|process| process.is_stopping) {
            self.crash(host, Loss::Nothing);
        }
    }

    fn repair(&mut self) {
        self.heal();
        self.clients.stalled.clear();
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
            7 => self.set_stalled(host, true),
            8 => drop(self.command(host, Command::Failover(FailoverMode::Coordinated))),
            9 => {
                for rival in self.mates(host).chain([host]).collect::<Vec<_>>() {
                    self.command(rival, Command::Failover(FailoverMode::Force));
                }
            }
            10..=14 => self.migrate_at_random(),
            15 => self.heal(),
            _ => self.repair(),
        }
    }

    fn crash_at_random(&mut self, host: HostId) {
        let loss = [Loss::Nothing, Loss::Tail, Loss::Data][self.rng.usize(..3)];
        self.crash(host, if self.is_dispensable(host) { loss } else { Loss::Nothing });
        if self.rng.u8(..4) == 0 && self.hosts[host].process.is_none() {
            self.readdress(host);
        }
        if self.rng.bool() {
            self.start(host);
        }
    }

    /// Nothing is promised once a shard's last in-sync copy is destroyed, so that is never done.
    fn is_dispensable(&self, host: HostId) -> bool {
        let Some(shard) = self.shard(host) else { return true };
        let disks = self.hosts.iter().filter_map(|host| host.saved.as_ref());
        let records = disks.filter_map(|saved| saved.native.ledger.record(shard));
        let newest = records.max_by_key(|record| record.stamp);
        let (at_stake, precious) = (self.keys(host), self.precious_keys());
        self.mates(host).any(|mate| {
            let keys = self.keys(mate);
            self.hosts[mate].data.as_ref().is_some_and(|data| data.intact)
                && newest
                    .is_none_or(|record| record.in_sync.is_none() || record.lists(self.id(mate)))
                && at_stake.keys().all(|key| keys.contains_key(key) || !precious.contains_key(key))
        })
    }

    /// Sometimes moves all of a master's slots, and often hits a side while ownership is passing.
    fn migrate_at_random(&mut self) {
        let leads = |&host: &HostId| self.hosts[host].awake().is_some_and(|process| process.leads);
        let mut masters: Vec<_> = self.hosts().filter(leads).collect();
        self.rng.shuffle(&mut masters);
        let [source, target, ..] = masters[..] else { return };
        let mut slots = self.writable_slots(source);
        if let Some(first) = slots.first().filter(|_| self.rng.u8(..4) > 0) {
            let last = Slot::new(first.number() + self.rng.u16(..3_000)).unwrap_or(Slot::LAST);
            slots = slots.intersection(&SlotSet::range(first, last));
        }
        if !self.migrate(source, target, slots) {
            return;
        }
        let (delay, victim) = (self.rng.u64(10..70), if self.rng.bool() { source } else { target });
        self.run_for(delay);
        match self.rng.u8(..6) {
            0 | 1 => self.crash_at_random(victim),
            2 => self.partition(&[victim]),
            3 => {
                for replica in self.mates(victim).collect::<Vec<_>>() {
                    self.command(replica, Command::Failover(FailoverMode::Force));
                }
            }
            _ => {}
        }
    }

    fn precious_keys(&self) -> &Keys {
        match self.hosts[0].config.durability {
            Durability::Async => &self.clients.fully_replicated,
            Durability::Replicated => &self.clients.acknowledged,
        }
    }
}
