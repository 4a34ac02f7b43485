use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use slotwise_types::{NodeId, Slot, SlotSet};

/// What one node says about itself and the cluster.
#[derive(Debug, Clone, PartialEq)]
pub struct NodeView {
    pub id: NodeId,
    pub epoch: u64,
    pub slots: SlotSet,
    /// `None` for a master.
    pub replica: Option<ReplicaState>,
    /// The other nodes that it knows, without those still in a handshake.
    pub peers: BTreeMap<NodeId, PeerView>,
    /// It reports `cluster_state:ok`.
    pub cluster_ok: bool,
    /// A restarted master that serves nothing until its replicas have said what they hold.
    pub held: bool,
    pub keys: u64,
    /// Its AOF holds all its data: no rewrite is scheduled, running or failed, and the last write
    /// to it succeeded.
    pub aof_is_complete: bool,
    pub memory: MemoryUsage,
    pub uptime: Duration,
    pub options: BTreeMap<String, String>,
    /// Slots in an atomic migration, to or from it, whose outcome is not yet known.
    pub migrating: SlotSet,
    /// Why its latest migration failed, if it did.
    pub migration_failure: Option<String>,
    /// Slots left in a classic migration.
    pub open_slots: BTreeMap<Slot, OpenSlot>,
    /// How long `open_slots` has stayed the same. A person may still be at work on them.
    pub open_slots_unchanged: Duration,
    /// How long ago it was last seen to give up slots. Clients may still be sending to it.
    pub since_slots_moved_out: Duration,
    /// Under `durability replicated`, the record that it holds for each master.
    pub in_sync: BTreeMap<NodeId, InSyncRecord>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ReplicaState {
    pub master: NodeId,
    /// It has finished its sync and follows the master's stream now.
    pub synced: bool,
    /// It holds a complete copy, however old.
    pub has_copy: bool,
    /// It reports that it has every acknowledged write and imported slot, so it may be elected.
    pub electable: bool,
    /// Its replication link is up or was lost recently, so it lacks few of the master's writes.
    pub linked_recently: bool,
    pub offset: u64,
}

/// Another node, as gossip describes it. It may be out of date.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PeerView {
    pub ip: Option<IpAddr>,
    pub port: u16,
    /// `None` for a master.
    pub master: Option<NodeId>,
    pub epoch: u64,
    pub slots: SlotSet,
    /// The bus link is up, and the peer is not flagged `fail?` or `fail`.
    pub healthy: bool,
}

/// In bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct MemoryUsage {
    /// What counts against `maxmemory`.
    pub used: u64,
    /// The part of `used` that moves with the slots.
    pub dataset: u64,
    /// The part of `dataset` that `maxmemory-policy` may evict.
    pub evictable: u64,
    /// `maxmemory`, where 0 is no limit.
    pub max: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OpenSlot {
    MigratingTo(NodeId),
    ImportingFrom(NodeId),
}

/// The replicas that hold every write that a master has acknowledged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InSyncRecord {
    /// The epoch and a counter. Of two records, the one with the higher version counts.
    pub version: (u64, u64),
    pub replicas: BTreeSet<NodeId>,
}
