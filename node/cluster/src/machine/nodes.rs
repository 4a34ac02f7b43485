//! The table of known nodes.

use crate::{Address, Epoch, Holding, LinkId, Millis, NodeFlags, NodeId, ShardId, SlotSet};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Dialect {
    /// Not heard from since this process started.
    #[default]
    Unknown,
    Redis,
    Native,
}

#[derive(Debug)]
pub(super) struct Node {
    pub id: NodeId,
    pub address: Address,
    pub hostname: Option<String>,
    pub human_name: Option<String>,
    pub external_address: Option<String>,
    pub shard: ShardId,
    pub flags: NodeFlags,
    pub master: Option<NodeId>,
    pub config_epoch: Epoch,
    /// The slots whose clients are sent to this node.
    pub slots: SlotSet,
    /// Those of `slots` that it does not claim, and that its later epochs therefore do not defend.
    pub disowned: SlotSet,
    pub created: Millis,
    pub contact: Contact,
    pub said: Said,
    pub suspicion: Suspicion,
    /// The last replica that got this node's vote to replace this master, and when.
    pub voted_against: Option<(NodeId, Millis)>,
    pub orphaned_since: Option<Millis>,
}

#[derive(Debug, Default)]
pub(super) struct Contact {
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    pub dialed_at: Millis,
    pub connected: bool,
    /// Connections tried since it last answered.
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

/// What the node last said of itself.
#[derive(Debug, Default)]
pub(super) struct Said {
    pub dialect: Dialect,
    pub takes_extensions: bool,
    pub offset: u64,
    pub holding: Holding,
    pub stopping: bool,
    pub its_master_crashed: bool,
    pub boot: Option<u32>,
    /// The process that it had before, and until when that one's late frames are ignored.
    pub previous_boot: Option<(u32, Millis)>,
    pub sequence: u64,
}

#[derive(Debug, Default)]
pub(super) struct Suspicion {
    /// Its process is known to have ended, which is more than silence tells.
    pub crashed: bool,
    pub failed_at: Millis,
    pub reports: Vec<(NodeId, Millis)>,
}

impl Node {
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
            said: Said::default(),
            suspicion: Suspicion::default(),
            voted_against: None,
            orphaned_since: None,
        }
    }

    pub fn is_master(&self) -> bool {
        self.flags.contains(NodeFlags::MASTER)
    }

    pub fn is_native(&self) -> bool {
        self.said.dialect == Dialect::Native
    }

    pub fn is_redis(&self) -> bool {
        self.said.dialect == Dialect::Redis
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
        match self.said.dialect {
            Dialect::Native => self.said.holding.position().is_some(),
            Dialect::Redis | Dialect::Unknown => self.said.offset > 0,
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
pub(super) struct Nodes {
    /// Apart from the nodes, so that a search touches little memory.
    ids: Vec<NodeId>,
    nodes: Vec<Node>,
    my_place: usize,
}

impl Nodes {
    pub fn new(me: Node) -> Self {
        Self { ids: vec![me.id], nodes: vec![me], my_place: 0 }
    }

    pub fn me(&self) -> &Node {
        &self.nodes[self.my_place]
    }

    pub fn me_mut(&mut self) -> &mut Node {
        &mut self.nodes[self.my_place]
    }

    pub fn get(&self, id: NodeId) -> Option<&Node> {
        self.ids.binary_search(&id).ok().map(|place| &self.nodes[place])
    }

    pub fn get_mut(&mut self, id: NodeId) -> Option<&mut Node> {
        self.ids.binary_search(&id).ok().map(|place| &mut self.nodes[place])
    }

    pub fn contains(&self, id: NodeId) -> bool {
        self.get(id).is_some()
    }

    pub fn all(&self) -> &[Node] {
        &self.nodes
    }

    pub fn all_mut(&mut self) -> &mut [Node] {
        &mut self.nodes
    }

    /// The other nodes, but for those whose ID is not known yet.
    pub fn peers(&self) -> impl Iterator<Item = &Node> {
        let excluded = NodeFlags::MYSELF | NodeFlags::HANDSHAKE;
        self.nodes.iter().filter(move |node| !node.flags.intersects(excluded))
    }

    /// Refuses an ID that is already there.
    pub fn insert(&mut self, node: Node) -> bool {
        let Err(place) = self.ids.binary_search(&node.id) else { return false };
        self.ids.insert(place, node.id);
        self.nodes.insert(place, node);
        self.my_place += usize::from(place <= self.my_place);
        true
    }

    /// Never removes this node itself.
    pub fn remove(&mut self, id: NodeId) -> Option<Node> {
        let place = self.ids.binary_search(&id).ok().filter(|&place| place != self.my_place)?;
        self.ids.remove(place);
        self.my_place -= usize::from(place < self.my_place);
        Some(self.nodes.remove(place))
    }
}
