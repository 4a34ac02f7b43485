//! Seeded runs of random faults and spec changes, after which the cluster must match its spec.
//!
//! `SLOTWISE_SEEDS=N` runs more seeds. `SLOTWISE_SEED=N SLOTWISE_TRACE=1` replays one.

use std::collections::BTreeSet;

use slotwise_types::{NodeId, Slot, SlotSet};

use super::{HOSTS, World};
use crate::{MemberId, OpenSlot, Overrides, Plan, PodState, Reason};

const ROUNDS_OF_CHAOS: u32 = 80;
const ROUNDS_TO_CONVERGE: u32 = 600;

impl World {
    pub fn crash(&mut self, member: MemberId) {
        if let Some(id) = self.node_in(member).filter(|id| self.is_reachable(*id)) {
            self.kill(id);
            if self.pods[&member].state == PodState::Running {
                self.pod(member).state = PodState::Exited("OOMKilled".to_owned());
            }
        }
        self.accept_fault_losses();
    }

    /// The pod vanishes at once. On a host that is cut off, its process goes on.
    pub fn force_delete(&mut self, member: MemberId) {
        self.crash(member);
        self.remove_pod(member);
        self.accept_fault_losses();
    }

    pub fn lose_volume(&mut self, member: MemberId) {
        self.force_delete(member);
        self.destroy_disk(member);
        self.accept_fault_losses();
    }

    pub fn heal_hosts(&mut self) {
        for id in self.nodes.keys().copied().collect::<Vec<_>>() {
            if self.node_in(self.nodes[&id].member) != Some(id) {
                self.kill(id);
            }
        }
        self.cut_hosts.clear();
    }

    /// Sets the annotation that the status asks for.
    pub fn annotate_as_asked(&mut self, plan: &Plan) {
        let (_, annotation) = plan.report.ready.message.rsplit_once("set the annotation ").unwrap();
        let (name, value) = annotation.split_once('=').unwrap();
        let asked = Overrides::from_annotations(&[(name.to_owned(), value.to_owned())].into());
        self.overrides.accept_data_loss.extend(asked.accept_data_loss);
        self.overrides.confirm_stopped.extend(asked.confirm_stopped);
    }

    fn change_spec(&mut self) {
        match self.rng.u8(..7) {
            0 | 1 => self.desired.masters = self.rng.u32(1..=5),
            2 => self.desired.replicas_per_master = self.rng.u32(0..=2),
            3 => self.template.version = self.rng.u32(..3),
            4 => self.template.broken = !self.template.broken && self.rng.bool(),
            5 => self.desired.paused = !self.desired.paused && self.rng.bool(),
            _ => {
                let wanted = &mut self.desired.options.wanted;
                if wanted.remove("hz").is_none() {
                    wanted.insert("hz".to_owned(), "50".to_owned());
                }
            }
        }
    }

    fn inject_fault(&mut self) {
        let members: Vec<_> = self.pods.keys().copied().collect();
        let Some(&member) = self.rng.choice(&members) else { return };
        let host = self.pods[&member].host;
        let is_cut = self.cut_hosts.contains(&host);
        let is_known_cut =
            self.cache.iter().all(|it| !it.ready_hosts.contains(&format!("host-{host}")));
        match self.rng.u8(..14) {
            0..=2 => self.crash(member),
            3 | 4 => self.delete_pod(member),
            5 if !is_cut || (is_known_cut && self.desired.ephemeral) => self.force_delete(member),
            6 if !is_cut => self.lose_volume(member),
            7 if self.cut_hosts.is_empty() => drop(self.cut_hosts.insert(self.rng.usize(..HOSTS))),
            7..=9 => self.heal_hosts(),
            10 => members.into_iter().for_each(|member| self.delete_pod(member)),
            11 if self.rng.bool() => {
                self.sets.clear();
                self.stop_unwanted_pods();
            }
            _ => self.move_slots_by_hand(),
        }
        self.accept_fault_losses();
    }

    /// What a person might do with `redis-cli`.
    fn move_slots_by_hand(&mut self) {
        let masters = self.serving_masters();
        let owners: Vec<_> =
            masters.into_iter().filter(|id| !self.true_slots(*id).is_empty()).collect();
        let (Some(&from), Some(&to)) = (self.rng.choice(&owners), self.rng.choice(&owners)) else {
            return;
        };
        // Slots moved by hand to a shard in the instant that it is retired cannot be protected.
        let is_staying = self.nodes[&to].member.shard < self.desired.masters;
        if from == to || !is_staying {
            return;
        }
        let slots = self.true_slots(from).lowest(self.rng.u32(1..300) as usize);
        let slot = slots.first().unwrap();
        let marks = self.rng.u8(..6);
        if marks & 1 == 1 {
            self.node(from).open_slots.insert(slot, OpenSlot::MigratingTo(to));
        }
        if marks & 2 == 2 {
            self.node(to).open_slots.insert(slot, OpenSlot::ImportingFrom(from));
        }
        if marks & 3 == 0 {
            self.transfer(from, to, &slots);
        }
    }

    /// Runs until the operator reports Ready, and then checks that it is right.
    pub fn converge(&mut self) -> u32 {
        let mut plan = self.round();
        for round in 1..ROUNDS_TO_CONVERGE {
            if plan.report.ready.is_true && !self.unreliable {
                assert_eq!((&plan.platform, &plan.nodes), (&vec![], &vec![]));
                self.assert_matches_spec();
                return round;
            }
            plan = self.round();
        }
        panic!("not ready: {:?}", plan.report.ready);
    }

    fn assert_matches_spec(&self) {
        let (masters, size) = (self.desired.masters, self.desired.replicas_per_master + 1);
        let wanted: Vec<_> = (0..masters)
            .flat_map(|shard| (0..size).map(move |ordinal| MemberId { shard, ordinal }))
            .collect();
        assert_eq!(self.pods.keys().copied().collect::<Vec<_>>(), wanted);
        assert_eq!(self.disks.keys().copied().collect::<Vec<_>>(), wanted);
        assert!(self.pods.values().all(|pod| pod.template == self.template));
        assert!(self.sets.values().all(|set| set.template == self.template));
        assert_eq!(self.must_survive, SlotSet::all());

        let ids: BTreeSet<NodeId> = self.reachable().into_iter().collect();
        let hz = self.desired.options.wanted.get("hz").map_or("10", String::as_str);
        for (id, node) in ids.iter().map(|id| (id, &self.nodes[id])) {
            assert_eq!(node.peers.keys().chain([id]).copied().collect::<BTreeSet<_>>(), ids);
            assert!(node.open_slots.is_empty());
            assert_eq!(node.options["hz"], hz);
            match node.master {
                Some(master) => {
                    assert!(node.synced && self.nodes[&master].member.shard == node.member.shard)
                }
                None => assert!(
                    (Slot::COUNT / masters as usize..=Slot::COUNT.div_ceil(masters as usize))
                        .contains(&node.slots.len())
                ),
            }
        }
        assert_eq!(self.serving_masters().len(), masters as usize);
    }
}

fn run(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut world = World::new(seed, rng.u32(1..=4), rng.u32(0..=2), rng.u8(..3) == 0);
    if rng.u8(..4) > 0 {
        world.converge();
    }
    world.unreliable = true;
    let calm = rng.u8(4..30);
    for _ in 0..ROUNDS_OF_CHAOS {
        match rng.u8(..calm) {
            0 => world.change_spec(),
            1 => world.inject_fault(),
            _ => {}
        }
        // A user who accepts every loss at once must still lose nothing that has a copy.
        let plan = world.round();
        if plan.report.ready.reason == Reason::DataLost && rng.bool() {
            world.annotate_as_asked(&plan);
        }
    }
    world.heal_hosts();
    (world.unreliable, world.template.broken, world.desired.paused) = (false, false, false);
    for round in 0..ROUNDS_TO_CONVERGE {
        let plan = world.round();
        match plan.report.ready.reason {
            Reason::Ready if round > 2 => break,
            Reason::DataLost => world.annotate_as_asked(&plan),
            Reason::ConfirmationNeeded if round > 20 => world.annotate_as_asked(&plan),
            _ => {}
        }
    }
    world.converge();
}

#[test]
fn random_faults_and_spec_changes_lose_no_last_copy_and_end_ready() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = match number("SLOTWISE_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..number("SLOTWISE_SEEDS").unwrap_or(100),
    };
    let failed: Vec<_> =
        seeds.filter(|&seed| std::panic::catch_unwind(|| run(seed)).is_err()).collect();
    assert!(failed.is_empty(), "replay each of {failed:?} with SLOTWISE_SEED=N SLOTWISE_TRACE=1");
}
