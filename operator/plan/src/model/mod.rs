//! A model of a platform and its nodes, for testing the planner alone.
//!
//! Data is modelled by slot: a node either holds a slot's keys or does not. Gossip lags, the
//! platform's cache lags, nodes answer at different moments, and steps get lost. After every step
//! and every tick the model checks that no slot has lost its last copy except to a fault.

mod chaos;
mod gossip;
mod nodes;
mod operator;
mod platform;
mod scenarios;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use slotwise_types::{NodeId, SlotSet};

use self::nodes::ModelNode;
use self::platform::{Disk, ModelPod, ModelStatefulSet, Template};
use crate::{
    ClusterPhase, Desired, Facts, LiveOptions, MemberId, Observation, Overrides, RestoreState,
    ShardIndex,
};

const HOSTS: usize = 3;

struct World {
    rng: fastrand::Rng,
    /// In seconds: one for each tick.
    now: u64,
    /// The source of every unique name and address.
    serial: u32,
    /// Whether caches lag, answers straddle events, and steps get lost.
    unreliable: bool,
    desired: Desired,
    template: Template,
    facts: Facts,
    overrides: Overrides,
    restore: RestoreState,

    sets: BTreeMap<ShardIndex, ModelStatefulSet>,
    pods: BTreeMap<MemberId, ModelPod>,
    disks: BTreeMap<MemberId, Disk>,
    cut_hosts: BTreeSet<usize>,
    /// What the platform's cache has shown, oldest first. The operator reads the front.
    cache: VecDeque<Observation>,

    /// Destroyed nodes stay here, without data.
    nodes: BTreeMap<NodeId, ModelNode>,
    epoch: u64,
    /// Slots whose keys exist somewhere, and so must go on existing.
    must_survive: SlotSet,
    bytes_per_slot: u64,
    slots_moved: usize,
    /// The kind of each step that was carried out.
    history: Vec<&'static str>,
}

impl World {
    fn new(seed: u64, masters: u32, replicas_per_master: u32, ephemeral: bool) -> Self {
        let text = |pairs: &[(&str, &str)]| {
            pairs.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
        };
        let options = LiveOptions {
            wanted: text(&[("appendonly", if ephemeral { "no" } else { "yes" })]),
            defaults: text(&[
                ("hz", "10"),
                ("maxmemory", "0"),
                ("maxmemory-policy", "noeviction"),
                ("durability", "async"),
            ]),
        };
        Self {
            rng: fastrand::Rng::with_seed(seed),
            now: 0,
            serial: 0,
            unreliable: false,
            desired: Desired {
                masters,
                replicas_per_master,
                ephemeral,
                restore: false,
                paused: false,
                options,
            },
            template: Template::default(),
            facts: Facts::default(),
            overrides: Overrides::default(),
            restore: RestoreState::NotStarted,
            sets: BTreeMap::new(),
            pods: BTreeMap::new(),
            disks: BTreeMap::new(),
            cut_hosts: BTreeSet::new(),
            cache: VecDeque::new(),
            nodes: BTreeMap::new(),
            epoch: 0,
            must_survive: SlotSet::default(),
            bytes_per_slot: 1,
            slots_moved: 0,
            history: Vec::new(),
        }
    }

    fn next_serial(&mut self) -> u32 {
        self.serial += 1;
        self.serial
    }

    /// Whether something that is due happens in this tick. In an unreliable world it may be late.
    fn happens_now(&mut self) -> bool {
        !self.unreliable || self.rng.u8(..10) < 6
    }

    fn tick(&mut self) {
        self.now += 1;
        self.run_platform();
        self.run_gossip();
        self.run_nodes();
        if self.facts.phase == ClusterPhase::Formed {
            self.clients_write();
        }
        self.assert_nothing_lost("a tick");
    }

    fn surviving(&self) -> SlotSet {
        self.nodes.values().filter(|node| !node.storage_lost).map(|node| &node.data).collect()
    }

    /// A fault may destroy a last copy. The operator may not.
    fn accept_fault_losses(&mut self) {
        self.must_survive = self.must_survive.intersection(&self.surviving());
    }

    fn assert_nothing_lost(&self, cause: &str) {
        let lost = self.must_survive.difference(&self.surviving());
        assert!(lost.is_empty(), "{cause} lost the last copy of slots {lost}");
        for id in self.serving_masters() {
            let missing = self
                .true_slots(id)
                .intersection(&self.must_survive)
                .difference(&self.nodes[&id].data);
            assert!(missing.is_empty(), "after {cause}, {id} serves {missing} without their keys");
        }
    }
}
