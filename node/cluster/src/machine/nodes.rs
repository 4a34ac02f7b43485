//! The table of known nodes.

use crate::{
    Address, BusVersion, Epoch, Holding, LinkId, Millis, NodeFlags, NodeId, ShardId, SlotSet,
};

#[derive(Debug)]
pub(super) struct ClusterNode {
    pub id: NodeId,
    pub address: Address,
    pub hostname: Option<String>,
    pub human_name: Option<String>,
    pub external_address: Option<String>,
    pub shard: ShardId,
    pub flags: NodeFlags,
    pub master: Option<NodeId>,
    pub config_epoch: Epoch,
    /// The slots that are routed to this node.
    pub slots: SlotSet,
    /// Those of `slots` that it no longer claims. Any other claim to them wins, whatever its epoch.
    pub disowned: SlotSet,
    pub created: Millis,
    pub contact: Contact,
    pub reported: Reported,
    pub suspicion: Suspicion,
    /// The last replica that got this node's vote to replace this master, and when.
    pub voted_against: Option<(NodeId, Millis)>,
    pub orphaned_since: Option<Millis>,
}

/// The state of the links to a node, and of the pings on them.
#[derive(Debug, Default)]
pub(super) struct Contact {
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    pub dialed_at: Millis,
    pub connected: bool,
    /// Connection attempts since its last pong.
    pub dials: usize,
    pub redial_at: Millis,
    pub refused: bool,
    /// It has answered a ping from this process at its present address.
    pub answered: bool,
    /// When the oldest unanswered ping was sent, or 0.
    pub ping_sent: Millis,
    pub pong_received: Millis,
    pub data_received: Millis,
}

/// What the node last reported about itself.
#[derive(Debug, Default)]
pub(super) struct Reported {
    /// `None` until it has been heard from since this process started.
    pub bus_version: Option<BusVersion>,
    pub takes_extensions: bool,
    pub offset: u64,
    pub holding: Holding,
    pub stopping: bool,
    pub its_master_crashed: bool,
    pub boot: Option<u32>,
    /// The boot number of its previous process, and until when frames with that number are ignored.
    pub previous_boot: Option<(u32, Millis)>,
    pub sequence: u64,
}

#[derive(Debug, Default)]
pub(super) struct Suspicion {
    /// Its process is known to have ended, and is not merely silent.
    pub crashed: bool,
    pub failed_at: Millis,
    pub reports: Vec<(NodeId, Millis)>,
}

impl ClusterNode {
    pub fn new(id: NodeId, address: Address, flags: NodeFlags, now: Millis) -> Self {
        Self {
            id,
            address,
            hostname: None,
            human_name: None,
            external_address: None,
            // Redis 7.0 names no shard. Every observer then makes up the same one.
            shard: ShardId(id.0),
            flags,
            master: None,
            config_epoch: Epoch::ZERO,
            slots: SlotSet::new(),
            disowned: SlotSet::new(),
            created: now,
            contact: Contact::default(),
            reported: Reported::default(),
            suspicion: Suspicion::default(),
            voted_against: None,
            orphaned_since: None,
        }
    }

    pub fn is_master(&self) -> bool {
        self.flags.contains(NodeFlags::MASTER)
    }

    pub fn is_slotwise(&self) -> bool {
        self.reported.bus_version > Some(BusVersion::REDIS)
    }

    pub fn is_redis(&self) -> bool {
        self.reported.bus_version == Some(BusVersion::REDIS)
    }

    pub fn in_handshake(&self) -> bool {
        self.flags.contains(NodeFlags::HANDSHAKE)
    }

    pub fn has_failed(&self) -> bool {
        self.flags.contains(NodeFlags::FAIL)
    }

    pub fn is_suspected(&self) -> bool {
        self.flags.intersects(NodeFlags::PFAIL | NodeFlags::FAIL)
    }

    pub fn is_reachable(&self) -> bool {
        self.contact.connected && !self.flags.contains(NodeFlags::PFAIL)
    }

    pub fn has_copy(&self) -> bool {
        if self.is_slotwise() {
            self.reported.holding.position().is_some()
        } else {
            self.reported.offset > 0
        }
    }

    pub fn claimed(&self) -> SlotSet {
        if self.disowned.is_empty() {
            self.slots.clone()
        } else {
            self.slots.difference(&self.disowned)
        }
    }

    pub fn give_up(&mut self, slots: &SlotSet) {
        self.slots = self.slots.difference(slots);
        self.disowned = self.disowned.difference(slots);
    }

    pub fn make_master(&mut self) {
        if self.master.take().is_some() {
            self.flags.insert(NodeFlags::MIGRATE_TO);
        }
        self.flags.remove(NodeFlags::REPLICA);
        self.flags.insert(NodeFlags::MASTER);
    }

    /// Returns the slots that it had.
    pub fn make_replica(&mut self, master: Option<NodeId>) -> SlotSet {
        self.flags.remove(NodeFlags::MASTER | NodeFlags::MIGRATE_TO);
        self.flags.insert(NodeFlags::REPLICA);
        self.master = master;
        self.voted_against = None;
        self.disowned = SlotSet::new();
        std::mem::take(&mut self.slots)
    }
}

/// Every known node, this one included, in the order of their IDs.
pub(super) struct NodeTable {
    /// Kept apart from `nodes`, so that a search touches little memory.
    ids: Vec<NodeId>,
    nodes: Vec<ClusterNode>,
    my_index: usize,
}

impl NodeTable {
    pub fn new(me: ClusterNode) -> Self {
        Self { ids: vec![me.id], nodes: vec![me], my_index: 0 }
    }

    pub fn me(&self) -> &ClusterNode {
        &self.nodes[self.my_index]
    }

    pub fn me_mut(&mut self) -> &mut ClusterNode {
        &mut self.nodes[self.my_index]
    }

    pub fn get(&self, id: NodeId) -> Option<&ClusterNode> {
        self.ids.binary_search(&id).ok().map(|index| &self.nodes[index])
    }

    pub fn get_mut(&mut self, id: NodeId) -> Option<&mut ClusterNode> {
        self.ids.binary_search(&id).ok().map(|index| &mut self.nodes[index])
    }

    pub fn contains(&self, id: NodeId) -> bool {
        self.get(id).is_some()
    }

    pub fn all(&self) -> &[ClusterNode] {
        &self.nodes
    }

    pub fn all_mut(&mut self) -> &mut [ClusterNode] {
        &mut self.nodes
    }

    /// Every other node that has finished its handshake.
    pub fn peers(&self) -> impl Iterator<Item = &ClusterNode> {
        let excluded = NodeFlags::MYSELF | NodeFlags::HANDSHAKE;
        self.nodes.iter().filter(move |node| !node.flags.intersects(excluded))
    }

    /// Returns false, and changes nothing, if the ID is already there.
    pub fn insert(&mut self, node: ClusterNode) -> bool {
        let Err(index) = self.ids.binary_search(&node.id) else { return false };
        self.ids.insert(index, node.id);
        self.nodes.insert(index, node);
        self.my_index += usize::from(index <= self.my_index);
        true
    }

    /// Never removes this node itself.
    pub fn remove(&mut self, id: NodeId) -> Option<ClusterNode> {
        let index = self.ids.binary_search(&id).ok().filter(|&index| index != self.my_index)?;
        self.ids.remove(index);
        self.my_index -= usize::from(index < self.my_index);
        Some(self.nodes.remove(index))
    }
}
