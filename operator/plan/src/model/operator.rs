//! The operator's loop around the planner: observe, plan, act.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use slotwise_types::{NodeId, SlotSet};

use super::World;
use crate::{
    FailoverMode, InSyncRecord, MemoryUsage, NodeAction, NodeStep, NodeView, Observation, Plan,
    ReplicaState, plan,
};

/// How long a node refuses to hear of one that it has forgotten.
const FORGET_BAN_SECONDS: u64 = 60;

impl World {
    pub fn round(&mut self) -> Plan {
        let observation = self.observe();
        let plan = plan(&self.desired, &observation);
        if std::env::var_os("SLOTWISE_TRACE").is_some() {
            self.trace(&plan);
        }
        self.maybe_tick();
        self.act(&plan);
        self.tick();
        plan
    }

    fn trace(&self, plan: &Plan) {
        let (spec, ready) = (&self.desired, &plan.report.ready);
        let shape = (spec.masters, spec.replicas_per_master, spec.ephemeral);
        println!("t={} {shape:?} {:?}: {}", self.now, ready.reason, ready.message);
        for (id, node) in self.nodes.iter().filter(|(_, node)| node.up || !node.storage_lost) {
            let pod =
                self.pods.get(&node.member).map(|it| (&it.state, it.template == self.template));
            let (master, reachable) = (node.master, self.is_reachable(*id));
            println!(
                "  {} {id:?} {pod:?} reachable={reachable} of={master:?} held={} epoch={} slots={} data={}",
                node.member, node.held, node.epoch, node.slots, node.data
            );
        }
        println!("  => {:?} {:?}", plan.platform, plan.nodes);
    }

    fn fails_now(&mut self) -> bool {
        self.unreliable && self.rng.u8(..10) == 0
    }

    fn maybe_tick(&mut self) {
        if self.fails_now() {
            self.tick();
        }
    }

    pub fn observe(&mut self) -> Observation {
        self.cache.push_back(self.platform_view());
        while self.cache.len() > 3 || (self.cache.len() > 1 && self.happens_now()) {
            self.cache.pop_front();
        }
        let mut observation = self.cache[0].clone();
        observation.facts = self.facts.clone();
        observation.overrides = self.overrides.clone();
        for member in &mut observation.members {
            self.maybe_tick();
            let ip = member.pod.as_ref().and_then(|it| it.address.as_ref()).map(|it| it.ip);
            let answers = |id: &NodeId| self.is_reachable(*id) && Some(self.nodes[id].ip) == ip;
            let node = self.node_in(member.id).filter(answers);
            let times_out = self.unreliable && self.rng.u8(..40) == 0;
            member.node = node.filter(|_| !times_out).map(|id| self.view_of(id));
        }
        observation
    }

    fn view_of(&self, id: NodeId) -> NodeView {
        let node = &self.nodes[&id];
        let dataset = node.data.len() as u64 * self.bytes_per_slot;
        let record = |master: NodeId| {
            let replicas =
                self.replicas_of(master).into_iter().filter(|it| self.nodes[it].has_copy);
            (master, InSyncRecord { version: (1, 1), replicas: replicas.collect() })
        };
        let replicated = node.options["durability"] == "replicated";
        NodeView {
            id,
            epoch: node.epoch,
            slots: node.slots.clone(),
            replica: node.master.map(|master| ReplicaState {
                master,
                synced: node.synced,
                has_copy: node.has_copy,
                electable: node.has_copy,
                linked_recently: node.linked_recently,
                offset: 0,
            }),
            peers: node.peers.clone(),
            cluster_ok: !node.held,
            held: node.held,
            keys: node.data.len() as u64,
            aof_is_complete: true,
            memory: MemoryUsage {
                used: dataset,
                dataset,
                evictable: match node.options["maxmemory-policy"].as_str() {
                    "noeviction" => 0,
                    "volatile-lru" => dataset / 2,
                    _ => dataset,
                },
                max: node.options["maxmemory"].parse().unwrap(),
            },
            uptime: Duration::from_secs(self.now - node.started),
            options: node.options.clone(),
            migrating: node.export.iter().map(|(slots, _)| slots).collect(),
            migration_failure: None,
            open_slots: node.open_slots.clone(),
            open_slots_unchanged: Duration::MAX,
            since_slots_moved_out: Duration::MAX,
            in_sync: node
                .peers
                .keys()
                .copied()
                .filter(|_| replicated)
                .map(record)
                .collect::<BTreeMap<_, _>>(),
        }
    }

    fn act(&mut self, plan: &Plan) {
        if self.fails_now() {
            return;
        }
        if let Some(facts) = &plan.facts {
            self.facts = facts.clone();
            self.history.push("record");
        }
        for step in &plan.platform {
            if !self.fails_now() {
                self.apply_to_platform(step);
                self.history.push(step.kind());
                self.assert_nothing_lost(step.kind());
            }
        }
        let mut failed = BTreeSet::new();
        for step in &plan.nodes {
            if failed.contains(&step.node) || self.fails_now() || !self.apply_to_node(step) {
                failed.insert(step.node);
            } else {
                self.history.push(step.kind());
                self.assert_nothing_lost(step.kind());
            }
        }
    }

    /// Returns whether the node accepted the step. It refuses only what a real one would.
    fn apply_to_node(&mut self, step: &NodeStep) -> bool {
        let (id, now) = (step.node.id, self.now);
        if !self.is_reachable(id) {
            return false;
        }
        let node = &self.nodes[&id];
        let assigned: SlotSet = node.peers.values().map(|peer| &peer.slots).collect();
        let is_master = node.master.is_none();
        let is_empty = node.slots.is_empty() && node.data.is_empty();
        match &step.action {
            &NodeAction::SetEpoch(epoch) if node.epoch == 0 && node.peers.is_empty() => {
                self.node(id).epoch = epoch;
                self.epoch = self.epoch.max(epoch);
            }
            NodeAction::AddSlots(slots) if is_master && assigned.intersection(slots).is_empty() => {
                self.claim(id, slots);
            }
            NodeAction::BumpEpoch => self.claim(id, &SlotSet::default()),
            NodeAction::Meet(other) if self.is_reachable(other.id) => {
                self.hear(id, other.id);
                self.hear(other.id, id);
            }
            &NodeAction::Forget(other) if node.master != Some(other) => {
                self.node(id).peers.remove(&other);
                self.node(id).banned.insert(other, now + FORGET_BAN_SECONDS);
            }
            &NodeAction::Replicate(master)
                if (!is_master || is_empty)
                    && node.peers.get(&master).is_some_and(|it| it.master.is_none()) =>
            {
                let shard_id = self.nodes[&master].shard_id;
                let node = self.node(id);
                if node.shard_id != shard_id {
                    (node.data, node.has_copy) = (SlotSet::default(), false);
                }
                node.follow(master, shard_id);
            }
            &NodeAction::Detach(master) if node.master == Some(master) => {
                let shard_id = format!("{:040}", self.next_serial()).parse().unwrap();
                let node = self.node(id);
                (node.master, node.shard_id, node.synced, node.has_copy) =
                    (None, shard_id, false, false);
                (node.data, node.peers) = Default::default();
            }
            &NodeAction::Failover { master, mode } if node.master == Some(master) => {
                return self.fail_over(id, master, mode);
            }
            NodeAction::Migrate { slots, to } if is_master && node.export.is_none() => {
                self.node(id).export = Some((slots.clone(), *to));
            }
            &NodeAction::FinishOpenSlot { slot, to } if self.is_serving(to.id) => {
                self.transfer(id, to.id, &slot.into());
                self.node(id).open_slots.remove(&slot);
                self.node(to.id).open_slots.remove(&slot);
            }
            NodeAction::CloseSlot(slot) => drop(self.node(id).open_slots.remove(slot)),
            NodeAction::Configure(options) => self.node(id).options.extend(options.clone()),
            _ => return false,
        }
        true
    }

    fn fail_over(&mut self, id: NodeId, master: NodeId, mode: FailoverMode) -> bool {
        match mode {
            FailoverMode::Handover
                if self.nodes[&id].synced && self.is_serving(master) && self.may_be_elected(id) =>
            {
                self.hand_over(id);
            }
            FailoverMode::Force if self.may_be_elected(id) => self.promote(id),
            FailoverMode::Takeover if !self.nodes[&id].hears(master) => {
                let mates =
                    self.nodes.values().filter(|it| it.shard_id == self.nodes[&id].shard_id);
                for rival in mates.filter(|it| it.up && !it.held && !it.slots.is_empty()) {
                    // No observation can rule out a restart that comes just after it.
                    assert!(
                        self.now - rival.started < 10,
                        "{id} replaced {}, which runs",
                        rival.member
                    );
                }
                self.promote(id);
            }
            _ => return false,
        }
        true
    }
}
