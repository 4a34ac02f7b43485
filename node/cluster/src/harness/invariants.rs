//! What must hold at every step, and what must hold once the faults have stopped.

use std::collections::BTreeMap;

use super::{Harness, HostId, START};
use crate::wire::{self, Frame};
use crate::{
    AckPolicy, Body, BusVersion, Epoch, Header, Message, NodeFlags, NodeId, Role, ShardId, Slot,
    SlotSet,
};

#[derive(Default)]
pub(super) struct History {
    /// RPCs that were sent in bus version 1, and in version 2.
    pub rpcs: [u64; 2],
    /// Everything that any master has claimed on the bus.
    claims: BTreeMap<Epoch, BTreeMap<NodeId, SlotSet>>,
    /// The highest current epoch and own config epoch that each node has sent.
    epochs: BTreeMap<NodeId, (Epoch, Epoch)>,
}

impl Harness {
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

    /// Returns the message as `receiver` reads it from its bytes.
    pub(super) fn check_encoding(&mut self, message: &Message, receiver: HostId) -> Message {
        let version = message.header.payload_version;
        let known = self.hosts[receiver].process.as_ref().map(|it| it.cluster.bus_version);
        self.check(known.is_none_or(|known| version <= known), || {
            format!("host {receiver} is sent bus version {version}, which it does not know")
        });
        let Ok(Frame::Control(read)) = wire::decode(&wire::encode(message)) else {
            self.fail(&format!("{message:?} cannot be read"))
        };
        // Gossip loses its milliseconds on the wire. Everything else must arrive as it was sent.
        let is_heartbeat = matches!(read.body, Body::Ping(_) | Body::Pong(_) | Body::Meet(_));
        let is_same = read.status == message.status && (is_heartbeat || read.body == message.body);
        self.check(is_same, || format!("{message:?} is read as {read:?}"));
        if matches!(read.body, Body::Rpc(_)) {
            self.history.rpcs[usize::from(version > BusVersion::V1)] += 1;
        }
        read
    }

    /// The host's shard, going by its `nodes.conf`.
    pub(super) fn shard(&self, host: HostId) -> Option<ShardId> {
        let saved = self.hosts[host].saved.as_ref()?;
        saved.nodes.iter().find(|node| node.flags.contains(NodeFlags::MYSELF))?.shard
    }

    pub fn everyone_has_met(&self) -> bool {
        let has_met = |node: &crate::NodeView| node.is_slotwise;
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
            same_nodes && self.is_ready(host)
        };
        self.members().all(agrees)
            && self.hosts().map(|host| self.writable_slots(host).len()).sum::<usize>()
                == Slot::COUNT
    }

    fn is_ready(&self, host: HostId) -> bool {
        let Some(process) = self.hosts[host].awake() else { return false };
        let view = process.view();
        match (view.role, &view.acknowledge) {
            (Role::Held, _) | (_, AckPolicy::NotYet) => false,
            (Role::Master, AckPolicy::AtOnce) => true,
            (Role::Master, AckPolicy::Confirmed { in_sync, .. }) => {
                *in_sync == view.replicas_of(view.myself).count()
            }
            (Role::Replica { .. }, _) => {
                self.master_of(host).is_some_and(|master| self.is_synced(host, master))
                    && view.electable.is_some()
            }
        }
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
                "host {host} {:?} of {:?}: {:?} ok={} ready={} frozen={:?} {:?} electable={:?}\n {}\n",
                view.myself,
                self.shard(host),
                view.role,
                view.cluster_ok,
                self.is_ready(host),
                view.frozen,
                view.acknowledge,
                view.electable,
                nodes.collect::<String>(),
            )
        };
        self.hosts().take(20).map(describe).collect()
    }
}
