//! A snapshot of the cluster's state, for routing and for the `CLUSTER` reports.

use std::collections::BTreeMap;

use crate::{
    Address, BusVersion, DataPosition, Epoch, LinkId, Millis, NodeFlags, NodeId, ShardId, Slot,
    SlotSet, TransferId,
};

/// One line of `CLUSTER NODES` or of `nodes.conf`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeInfo {
    pub id: NodeId,
    pub address: Address,
    pub hostname: Option<String>,
    pub human_name: Option<String>,
    /// Absent only in a file from Redis 7.0.
    pub shard: Option<ShardId>,
    pub flags: NodeFlags,
    pub master: Option<NodeId>,
    pub ping_sent: Millis,
    pub pong_received: Millis,
    /// For a replica, its master's.
    pub config_epoch: Epoch,
    pub connected: bool,
    pub slots: SlotSet,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeView {
    pub info: NodeInfo,
    pub external_address: Option<String>,
    pub offset: u64,
    /// It holds a copy of its shard. Other replicas are not advertised to clients.
    pub has_copy: bool,
    pub is_slotwise: bool,
    /// It is this master's replica, and a majority has recorded that it holds every acknowledged write.
    pub in_sync: bool,
    pub failure_reports: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Master,
    /// A restarted master that serves neither keys nor syncs until the best copy is known.
    Held,
    Replica {
        master: NodeId,
    },
}

/// What a master must wait for before it answers a client.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum AckPolicy {
    /// `durability async`.
    AtOnce,
    /// No majority has recorded this master's in-sync set: hold every reply.
    NotYet,
    /// Hold a reply until each of `awaited` has confirmed the log as it then stood.
    Confirmed {
        awaited: Vec<NodeId>,
        /// How many of them are recorded as in sync, for `min-replicas-to-write`.
        in_sync: usize,
    },
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct View {
    pub myself: NodeId,
    pub role: Role,
    /// `cluster_state:ok`.
    pub cluster_ok: bool,
    pub current_epoch: Epoch,
    /// Sorted by ID; includes this node.
    pub nodes: Vec<NodeView>,
    pub migrating: BTreeMap<Slot, NodeId>,
    pub importing: BTreeMap<Slot, NodeId>,
    /// This master's slots that it has offered to another shard. Reads and writes wait.
    pub frozen: SlotSet,
    /// The migration that `frozen` belongs to.
    pub transfer: Option<TransferId>,
    /// Slots that this master may yet claim. Their imported keys must be kept.
    pub arriving: SlotSet,
    pub acknowledge: AckPolicy,
    /// This node's position, unless it knows that it may not stand for election.
    pub electable: Option<DataPosition>,
    /// The newest record known here of each shard under `durability replicated`.
    pub in_sync_records: Vec<InSyncRecord>,
    /// The latest bus version that every known node is known to understand. A feature that needs a
    /// later one must wait. It falls again when a node is rolled back, or an older one joins.
    pub lowest_bus_version: BusVersion,
    pub counters: Counters,
    /// Ascending ranges: the first slot, the last, and the owner's index in `nodes`.
    pub(crate) owners: Vec<(Slot, Slot, usize)>,
}

/// Of two records of one shard, the newer has the higher `(epoch, version)`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InSyncRecord {
    pub shard: ShardId,
    pub master: NodeId,
    pub epoch: Epoch,
    pub version: u64,
    /// Includes the master.
    pub members: Vec<NodeId>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    pub elections_started: u64,
    /// Times that this node was promoted.
    pub failovers: u64,
    /// Messages from Slotwise nodes that were dropped because they could not be read.
    pub unreadable_messages: u64,
}

/// The slot and size figures of `CLUSTER INFO`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Coverage {
    pub assigned: usize,
    pub ok: usize,
    pub pfail: usize,
    pub fail: usize,
    /// Masters that own slots.
    pub size: usize,
}

/// One entry of `CLUSTER LINKS`. The driver knows the buffers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LinkInfo {
    pub link: LinkId,
    pub node: NodeId,
    pub created: Millis,
}

impl View {
    pub fn node(&self, id: NodeId) -> Option<&NodeView> {
        let index = self.nodes.binary_search_by_key(&id, |node| node.info.id).ok()?;
        self.nodes.get(index)
    }

    pub fn owner(&self, slot: Slot) -> Option<&NodeView> {
        let range = self.owners.partition_point(|&(_, last, _)| last < slot);
        let &(first, _, index) = self.owners.get(range)?;
        if first <= slot { self.nodes.get(index) } else { None }
    }

    /// Every assigned range with its owner, ascending, as `CLUSTER SLOTS` lists them.
    pub fn ranges(&self) -> impl Iterator<Item = (Slot, Slot, &NodeView)> {
        self.owners.iter().map(|&(first, last, index)| (first, last, &self.nodes[index]))
    }

    pub fn replicas_of(&self, master: NodeId) -> impl Iterator<Item = &NodeView> {
        self.nodes.iter().filter(move |node| node.info.master == Some(master))
    }

    /// Whether to serve a sync to this node. A master must have a replica on record before it
    /// gives it data, or after a restart it would not know to ask what that replica holds.
    pub fn may_sync(&self, replica: NodeId) -> bool {
        self.role == Role::Master
            && self.node(replica).is_some_and(|node| node.info.master == Some(self.myself))
    }

    pub fn coverage(&self) -> Coverage {
        let mut coverage = Coverage::default();
        for NodeView { info, .. } in self.nodes.iter().filter(|node| !node.info.slots.is_empty()) {
            let slots = info.slots.len();
            coverage.size += 1;
            coverage.assigned += slots;
            if info.flags.contains(NodeFlags::FAIL) {
                coverage.fail += slots;
            } else if info.flags.contains(NodeFlags::PFAIL) {
                coverage.pfail += slots;
            } else {
                coverage.ok += slots;
            }
        }
        coverage
    }
}
