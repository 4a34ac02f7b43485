//! What nodes do by themselves: replicate, elect, wait after a restart, and migrate.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use slotwise_types::{NodeId, Slot, SlotSet};

use super::World;
use crate::{MemberId, OpenSlot, PeerView};

#[derive(Debug)]
pub struct ModelNode {
    pub member: MemberId,
    pub ip: IpAddr,
    pub host: usize,
    pub up: bool,
    pub stopping: bool,
    /// Its storage is gone, or will go when its process ends.
    pub storage_lost: bool,
    pub started: u64,
    pub options: BTreeMap<String, String>,

    pub epoch: u64,
    pub slots: SlotSet,
    /// Slots that another has claimed since, whether or not this node has heard.
    pub superseded: SlotSet,
    pub master: Option<NodeId>,
    /// Shared by a master and its replicas.
    pub shard_id: NodeId,
    pub peers: BTreeMap<NodeId, PeerView>,
    /// What each peer last claimed. It stays credited with the rest only until another claims it.
    pub claims: BTreeMap<NodeId, SlotSet>,
    /// Forgotten nodes, and until when they stay so.
    pub banned: BTreeMap<NodeId, u64>,
    pub held: bool,
    pub export: Option<(SlotSet, NodeId)>,
    pub open_slots: BTreeMap<Slot, OpenSlot>,

    pub data: SlotSet,
    pub has_copy: bool,
    pub synced: bool,
    pub linked_recently: bool,
}

impl ModelNode {
    pub fn new(id: NodeId, member: MemberId) -> Self {
        Self {
            member,
            ip: Ipv4Addr::UNSPECIFIED.into(),
            host: 0,
            up: false,
            stopping: false,
            storage_lost: false,
            started: 0,
            options: BTreeMap::new(),
            epoch: 0,
            slots: SlotSet::default(),
            superseded: SlotSet::default(),
            master: None,
            shard_id: id,
            peers: BTreeMap::new(),
            claims: BTreeMap::new(),
            banned: BTreeMap::new(),
            held: false,
            export: None,
            open_slots: BTreeMap::new(),
            data: SlotSet::default(),
            has_copy: false,
            synced: false,
            linked_recently: false,
        }
    }

    pub fn hears(&self, id: NodeId) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.healthy)
    }

    pub fn follow(&mut self, master: NodeId, shard_id: NodeId) {
        (self.master, self.shard_id) = (Some(master), shard_id);
        (self.held, self.synced, self.export) = (false, false, None);
        self.slots = SlotSet::default();
        self.open_slots.clear();
    }
}

impl World {
    pub fn node(&mut self, id: NodeId) -> &mut ModelNode {
        self.nodes.get_mut(&id).unwrap()
    }

    pub fn is_reachable(&self, id: NodeId) -> bool {
        self.nodes[&id].up && !self.cut_hosts.contains(&self.nodes[&id].host)
    }

    pub fn reachable(&self) -> Vec<NodeId> {
        self.nodes.keys().copied().filter(|id| self.is_reachable(*id)).collect()
    }

    pub fn is_serving(&self, id: NodeId) -> bool {
        self.is_reachable(id) && self.nodes[&id].master.is_none() && !self.nodes[&id].held
    }

    pub fn serving_masters(&self) -> Vec<NodeId> {
        self.nodes.keys().copied().filter(|id| self.is_serving(*id)).collect()
    }

    /// The node's claims that no later one has superseded.
    pub fn true_slots(&self, id: NodeId) -> SlotSet {
        let node = &self.nodes[&id];
        node.slots.difference(&node.superseded)
    }

    pub fn has_majority(&self) -> bool {
        let owners =
            self.nodes.iter().filter(|(_, node)| !node.slots.is_empty()).map(|(id, _)| *id);
        let voters: Vec<_> = owners.filter(|id| !self.true_slots(*id).is_empty()).collect();
        voters.iter().filter(|id| self.is_reachable(**id)).count() * 2 > voters.len()
    }

    pub fn replicas_of(&self, master: NodeId) -> Vec<NodeId> {
        self.nodes
            .iter()
            .filter(|(_, node)| node.master == Some(master))
            .map(|(id, _)| *id)
            .collect()
    }

    pub fn start(&mut self, id: NodeId) {
        let pod = &self.pods[&self.nodes[&id].member];
        let (ip, host, now) = (pod.ip(), pod.host, self.now);
        let mut options = self.desired.options.defaults.clone();
        let in_file =
            |(name, _): &(String, _)| name == "appendonly" || self.facts.options.contains(name);
        options.extend(self.desired.options.wanted.clone().into_iter().filter(in_file));
        let node = self.node(id);
        (node.ip, node.host, node.started, node.options) = (ip, host, now, options);
        (node.up, node.stopping, node.linked_recently) = (true, false, false);
        node.held = node.master.is_none() && !node.slots.is_empty();
    }

    pub fn kill(&mut self, id: NodeId) {
        let ephemeral = self.desired.ephemeral;
        let node = self.node(id);
        (node.up, node.synced, node.export) = (false, false, None);
        node.peers.values_mut().for_each(|peer| peer.healthy = false);
        node.banned.clear();
        if ephemeral {
            (node.data, node.has_copy) = (SlotSet::default(), false);
        }
        for replica in self.replicas_of(id) {
            self.node(replica).synced = false;
        }
    }

    pub fn terminate(&mut self, id: NodeId) {
        let is_fit = |id: &NodeId| self.nodes[id].synced && !self.nodes[id].stopping;
        let successor = self.replicas_of(id).into_iter().find(is_fit);
        if let Some(successor) = successor.filter(|_| self.is_serving(id) && self.has_majority()) {
            self.hand_over(successor);
        }
        self.kill(id);
    }

    pub fn hand_over(&mut self, replica: NodeId) {
        let old = self.nodes[&replica].master.unwrap();
        self.promote(replica);
        self.hear(old, replica);
    }

    pub fn promote(&mut self, replica: NodeId) {
        let old = self.nodes[&replica].master.unwrap();
        let slots = self.true_slots(old);
        let node = self.node(replica);
        (node.master, node.synced) = (None, false);
        self.claim(replica, &slots);
        // The winner's broadcast reaches someone; the rest learn by gossip.
        let is_other_shard = |id: &NodeId| self.nodes[id].shard_id != self.nodes[&replica].shard_id;
        let is_witness =
            |id: &NodeId| self.nodes[id].peers.contains_key(&replica) && is_other_shard(id);
        if let Some(witness) = self.reachable().into_iter().find(is_witness) {
            self.hear(witness, replica);
        }
    }

    /// Takes slots under a new epoch.
    pub fn claim(&mut self, id: NodeId, slots: &SlotSet) {
        self.epoch += 1;
        let epoch = self.epoch;
        let node = self.node(id);
        (node.epoch, node.slots) = (epoch, node.slots.union(slots));
        node.peers.values_mut().for_each(|peer| peer.slots = peer.slots.difference(slots));
        let claimed = node.slots.clone();
        for other in self.nodes.values_mut() {
            other.superseded = other.superseded.union(&claimed);
        }
        self.node(id).superseded = SlotSet::default();
    }

    /// Changes a master's data, and with it every copy: lag is not modelled.
    pub fn replicate(&mut self, master: NodeId, change: impl Fn(&SlotSet) -> SlotSet) {
        let shard_id = self.nodes[&master].shard_id;
        for (id, node) in &mut self.nodes {
            if *id == master || (node.shard_id == shard_id && node.has_copy) {
                node.data = change(&node.data);
            }
        }
    }

    pub fn clients_write(&mut self) {
        for id in self.serving_masters() {
            let slots = self.true_slots(id);
            if !slots.difference(&self.must_survive).is_empty() && !self.nodes[&id].storage_lost {
                self.node(id).has_copy = true;
                self.replicate(id, |data| data.union(&slots));
                self.must_survive = self.must_survive.union(&slots);
            }
        }
    }

    pub fn run_nodes(&mut self) {
        for id in self.reachable() {
            let node = &self.nodes[&id];
            match (node.master, node.held) {
                (Some(master), _) => self.run_replica(id, master),
                (None, true) => self.run_held(id),
                (None, false) => self.run_export(id),
            }
        }
    }

    fn run_replica(&mut self, id: NodeId, master: NodeId) {
        let on_record =
            self.nodes[&master].peers.get(&id).is_some_and(|it| it.master == Some(master));
        let is_linked = self.is_serving(master) && on_record && self.nodes[&id].hears(master);
        let is_superseded = self.true_slots(master) != self.nodes[&master].slots;
        self.node(id).synced &= is_linked;
        if !self.happens_now() {
            return;
        }
        if is_linked && !is_superseded {
            let data = self.nodes[&master].data.clone();
            self.node(master).has_copy = true;
            let node = self.node(id);
            (node.data, node.has_copy, node.synced, node.linked_recently) =
                (data, true, true, true);
        } else if !self.is_reachable(master) && self.may_be_elected(id) {
            self.promote(id);
        }
    }

    pub fn may_be_elected(&self, id: NodeId) -> bool {
        let node = &self.nodes[&id];
        let slots = node.master.map(|master| self.true_slots(master)).unwrap_or_default();
        node.has_copy && !node.stopping && !slots.is_empty() && self.has_majority()
    }

    fn run_held(&mut self, id: NodeId) {
        let node = &self.nodes[&id];
        let on_record =
            node.peers.iter().filter(|(it, _)| self.nodes[it].shard_id == node.shard_id);
        let (answering, silent): (Vec<NodeId>, Vec<NodeId>) = on_record
            .map(|(id, _)| *id)
            .partition(|it| node.hears(*it) && self.nodes[it].hears(id));
        if self.true_slots(id) != node.slots || (!silent.is_empty() && self.desired.ephemeral) {
            return;
        }
        let better = answering.into_iter().find(|it| {
            !node.has_copy && self.nodes[it].has_copy && self.nodes[it].shard_id == node.shard_id
        });
        match better {
            Some(replica) if self.nodes[&replica].master == Some(id) => self.hand_over(replica),
            Some(_) => {}
            None => self.node(id).held = false,
        }
    }

    fn run_export(&mut self, id: NodeId) {
        if self.nodes[&id].export.is_none() || !self.happens_now() {
            return;
        }
        let (slots, target) = self.node(id).export.take().unwrap();
        self.transfer(id, target, &slots);
    }

    pub fn transfer(&mut self, source: NodeId, target: NodeId, slots: &SlotSet) {
        let is_current = |id| self.is_serving(id) && self.true_slots(id) == self.nodes[&id].slots;
        let owns_all = slots.difference(&self.nodes[&source].slots).is_empty();
        let is_lasting = !self.nodes[&target].stopping && self.nodes[&source].hears(target);
        if !(is_current(source) && is_current(target) && owns_all && is_lasting) {
            return;
        }
        let keys = self.nodes[&source].data.intersection(slots);
        self.node(target).has_copy = true;
        self.replicate(target, |data| data.union(&keys));
        self.claim(target, slots);
        self.replicate(source, |data| data.difference(slots));
        self.hear(source, target);
        self.slots_moved += slots.len();
    }
}
