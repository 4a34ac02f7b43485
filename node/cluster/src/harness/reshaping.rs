//! A random run in which a shard joins, and another is drained and forgotten, all amid faults.
//! Each step is repeated until it has taken, as an operator would repeat it.

use super::chaos::{NODE_TIMEOUT, RECOVERY_LIMIT};
use super::{Harness, HostId, Summary};
use crate::{Address, ClusterCommand, ClusterConfig, Durability};

const FAULTS_IN_EACH_STAGE: usize = 12;

/// Panics if an invariant breaks.
pub fn run_reshaping(seed: u64, durability: Durability) -> Summary {
    let mut shape = fastrand::Rng::with_seed(!seed);
    let config = ClusterConfig {
        node_timeout: NODE_TIMEOUT,
        durability,
        allow_replica_migration: false,
        require_full_coverage: shape.bool(),
        ..ClusterConfig::default()
    };
    let masters = shape.usize(2..=4);
    let mut cluster = Harness::formed(seed, &config, masters, 1);
    let first_slots = cluster.slots_by_host();

    let newcomers = [cluster.add_host(&config), cluster.add_host(&config)];
    cluster.stage("the new shard has joined", &mut shape, |cluster| cluster.join(newcomers));
    cluster.stage("the new shard has slots", &mut shape, |cluster| {
        cluster
            .leader_among(&newcomers)
            .is_some_and(|leader| !cluster.writable_slots(leader).is_empty())
            || cluster.drain_shard(&[1, 1 + masters], &newcomers)
    });
    let shard = shape.usize(1..=masters);
    let leaving = if shard == masters { newcomers } else { [shard, shard + masters] };
    cluster.stage("a shard is drained", &mut shape, |cluster| {
        cluster.drain_shard(&leaving, &[0, masters])
    });
    for host in leaving {
        cluster.retired.push(host);
        cluster.crash(host);
    }
    cluster.stage("it is forgotten", &mut shape, Harness::forget_retired);
    cluster.summarize(&first_slots)
}

impl Harness {
    /// `step` returns whether nothing is left to do.
    fn stage(&mut self, what: &str, shape: &mut fastrand::Rng, step: impl Fn(&mut Self) -> bool) {
        self.inject_faults(shape, FAULTS_IN_EACH_STAGE, |cluster| {
            cluster.reject_at_random();
            step(cluster);
        });
        let deadline = self.now + RECOVERY_LIMIT;
        while !(step(self) && self.is_settled()) {
            self.check(self.now < deadline, || {
                format!("timed out until {what}\n{}", self.describe())
            });
            self.run_for(NODE_TIMEOUT / 2);
            self.report_all_synced();
            self.cancel_imports();
        }
    }

    /// A running process then looks dead, to one peer or to all of them.
    fn reject_at_random(&mut self) {
        let (host, kind) = (self.rng.usize(self.hosts()), self.rng.u8(..24));
        let chosen = self.rng.usize(self.hosts());
        for other in self.hosts().filter(|&other| kind < 2 || (kind == 2 && other == chosen)) {
            self.reject(other, host);
            if kind > 0 {
                self.reject(host, other);
            }
        }
    }

    fn knows(&self, host: HostId, other: HostId) -> bool {
        self.view(host).is_some_and(|view| view.node(self.id(other)).is_some())
    }

    fn leader_among(&self, hosts: &[HostId]) -> Option<HostId> {
        hosts.iter().copied().find(|&host| self.hosts[host].awake().is_some_and(|it| it.leads))
    }

    fn join(&mut self, [master, replica]: [HostId; 2]) -> bool {
        let address = Address { ip: Some(self.hosts[0].ip), ..self.hosts[0].config.address };
        for host in [master, replica] {
            if !self.knows(host, 0) || !self.knows(0, host) {
                self.command(host, ClusterCommand::Meet(address));
            }
        }
        let is_paired = self.shard(master) == self.shard(replica);
        // A random migration may have given the future replica slots.
        if !is_paired && self.drain_shard(&[replica], &[master]) {
            self.command(
                replica,
                ClusterCommand::Replicate { master: self.id(master), has_keys: false },
            );
        }
        is_paired && self.everyone_has_met()
    }

    fn drain_shard(&mut self, from: &[HostId], to: &[HostId]) -> bool {
        let (Some(source), Some(target)) = (self.leader_among(from), self.leader_among(to)) else {
            return false;
        };
        self.transfer(source, target, &self.writable_slots(source));
        self.hosts[source].awake().is_some_and(|process| process.own_slots().is_empty())
    }

    fn forget_retired(&mut self) -> bool {
        let pairs =
            self.members().flat_map(|host| self.retired.iter().map(move |&gone| (host, gone)));
        let left: Vec<_> = pairs.filter(|&(host, gone)| self.knows(host, gone)).collect();
        for &(host, gone) in &left {
            self.command(host, ClusterCommand::Forget(self.id(gone)));
        }
        left.is_empty()
    }
}
