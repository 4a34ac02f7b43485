//! What must hold at every step, and what must hold once the faults have stopped.

use std::collections::{BTreeMap, BTreeSet};

use super::data::{Dataset, Keys};
use super::{HostId, START, Sim};
use crate::{Acknowledge, Epoch, Header, NodeFlags, NodeId, Role, ShardId, Slot, SlotSet};

#[derive(Default)]
pub(super) struct History {
    /// Only for measurements, in which nothing restarts.
    pub skips_disks: bool,
    /// Nodes whose copies a person has written off.
    pub forgotten: BTreeSet<NodeId>,
    /// Everything that any master has claimed on the bus.
    claims: BTreeMap<Epoch, BTreeMap<NodeId, SlotSet>>,
    /// The highest current epoch and own config epoch that each node has sent.
    epochs: BTreeMap<NodeId, (Epoch, Epoch)>,
}

impl Sim {
    pub(super) fn fail(&self, what: &str) -> ! {
        panic!("seed {} at {} ms: {what}", self.seed, self.now - START)
    }

    pub(super) fn check(&self, holds: bool, what: impl FnOnce() -> String) {
        if !holds {
            self.fail(&what());
        }
    }

    pub(super) fn check_header(&mut self, header: &Header) {
        let Header { sender, current_epoch, config_epoch, ref slots, .. } = *header;
        let (current, config) = self.history.epochs.get(&sender).copied().unwrap_or_default();
        let own_epoch = if header.master.is_none() { config_epoch } else { config };
        self.check(current_epoch >= current && own_epoch >= config, || {
            format!("an epoch of {sender:?} went back")
        });
        self.history.epochs.insert(sender, (current_epoch, own_epoch));
        if header.master.is_some() {
            return;
        }
        let claims = self.history.claims.entry(config_epoch).or_default();
        let rival = claims.iter().find(|(id, theirs)| **id != sender && theirs.intersects(slots));
        if let Some(rival) = rival.map(|(&id, _)| id) {
            self.fail(&format!("two owners in epoch {config_epoch}: {sender:?} and {rival:?}"));
        }
        let own = claims.entry(sender).or_default();
        if own != slots {
            *own = own.union(slots);
        }
    }

    /// A node without a copy may serve slots only if its shard has no copy with their keys.
    pub(super) fn check_lead(&self, host: HostId) {
        let Some(process) = self.hosts[host].process.as_ref() else { return };
        let is_empty = self.hosts[host].data.as_ref().is_none_or(|data| data.end() == 0);
        if !is_empty || self.hosts[host].saved.is_none() {
            return;
        }
        let slots = process.own_slots();
        for mate in
            self.mates(host).filter(|&mate| !self.history.forgotten.contains(&self.id(mate)))
        {
            let has_keys = self.keys(mate).values().any(|&slot| slots.contains(slot));
            self.check(!has_keys, || format!("empty host {host} replaced the copy on {mate}"));
        }
    }

    /// A master of a settled cluster holds no key of a slot that has moved away.
    pub(super) fn check_leftovers(&self, host: HostId) {
        let process = self.hosts[host].awake().filter(|process| process.leads);
        let Some((process, data)) = process.zip(self.hosts[host].data.as_ref()) else { return };
        let allowed = process.own_slots().union(&data.hidden());
        let left = data.keys().into_values().collect::<SlotSet>().difference(&allowed);
        self.check(left.is_empty(), || format!("host {host} still has keys of slots {left:.60}"));
    }

    pub(super) fn keys(&self, host: HostId) -> Keys {
        self.hosts[host].data.as_ref().map(Dataset::keys).unwrap_or_default()
    }

    /// The shard that the host's data belongs to, going by its disk.
    pub(super) fn shard(&self, host: HostId) -> Option<ShardId> {
        let saved = self.hosts[host].saved.as_ref().filter(|saved| !saved.native.foreign_data)?;
        saved.nodes.iter().find(|node| node.flags.contains(NodeFlags::MYSELF))?.shard
    }

    pub(super) fn mates(&self, host: HostId) -> impl Iterator<Item = HostId> {
        let shard = self.shard(host);
        self.hosts()
            .filter(move |&other| other != host && shard.is_some() && self.shard(other) == shard)
    }

    pub fn everyone_has_met(&self) -> bool {
        let has_met = |node: &crate::NodeView| node.speaks_native;
        self.hosts().all(|host| {
            let nodes = self.view(host).map(|view| view.nodes.as_slice()).unwrap_or_default();
            nodes.len() == self.hosts.len() && nodes.iter().all(has_met)
        })
    }

    /// All nodes agree and suspect nobody, each slot has one server, and each replica is synced.
    pub fn is_settled(&self) -> bool {
        let Some(first) = self.view(0) else { return false };
        let agrees = |host: HostId| {
            let Some(view) = self.view(host).filter(|view| view.cluster_ok) else { return false };
            let doubts = NodeFlags::PFAIL | NodeFlags::FAIL | NodeFlags::NO_ADDRESS;
            let same_nodes = view.nodes.len() == first.nodes.len()
                && view.nodes.iter().zip(&first.nodes).all(|(a, b)| {
                    let (a, b) = (&a.info, &b.info);
                    (a.id, a.master, a.config_epoch, &a.slots)
                        == (b.id, b.master, b.config_epoch, &b.slots)
                        && !a.flags.intersects(doubts)
                });
            same_nodes && self.does_its_duty(host)
        };
        self.migrations.is_empty()
            && self.members().all(agrees)
            && self.hosts().map(|host| self.writable_slots(host).len()).sum::<usize>()
                == Slot::COUNT
    }

    fn does_its_duty(&self, host: HostId) -> bool {
        let Some(process) = self.hosts[host].awake() else { return false };
        let view = process.view();
        match (view.role, &view.acknowledge) {
            (Role::Held, _) | (_, Acknowledge::NotYet) => false,
            (Role::Master, Acknowledge::AtOnce) => true,
            (Role::Master, Acknowledge::Confirmed { in_sync, .. }) => {
                *in_sync == view.replicas_of(view.myself).count()
            }
            (Role::Replica { .. }, _) => {
                let end = |host: HostId| self.hosts[host].data.as_ref().map(Dataset::end);
                process.stream.is_some()
                    && process.follows.map(end) == Some(end(host))
                    && view.electable.is_some()
            }
        }
    }

    /// How many acknowledged writes the masters that serve their slots lack.
    pub fn lost_writes(&self) -> usize {
        self.missing(&self.clients.acknowledged).len()
    }

    pub(super) fn missing(&self, expected: &Keys) -> Keys {
        let mut missing = expected.clone();
        for host in self.hosts() {
            let (slots, keys) = (self.writable_slots(host), self.keys(host));
            missing.retain(|key, slot| !(slots.contains(*slot) && keys.contains_key(key)));
        }
        missing
    }

    pub(super) fn describe(&self) -> String {
        let describe = |host: HostId| {
            let Some(view) = self.view(host) else { return format!("host {host}: down\n") };
            let nodes = view.nodes.iter().map(|node| &node.info).map(|node| {
                format!(
                    " {:?}@{}<{:?}{:?}/{:x}",
                    node.id, node.config_epoch, node.master, node.slots, node.flags
                )
            });
            format!(
                "host {host} {:?} of {:?}: {:?} ok={} duty={} frozen={:?} {:?} electable={:?}\n {}\n",
                view.myself,
                self.shard(host),
                view.role,
                view.cluster_ok,
                self.does_its_duty(host),
                view.frozen,
                view.acknowledge,
                view.electable,
                nodes.collect::<String>(),
            )
        };
        self.hosts().take(20).map(describe).collect()
    }
}
