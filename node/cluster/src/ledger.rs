//! What the voters store for each shard: one Paxos register, which the shard's master writes.
//!
//! An election is Paxos's first phase. Its winner has therefore read every record that a majority
//! stored, and the master that it replaces can store no more.

use std::collections::BTreeMap;

use crate::{DataPosition, Epoch, NodeId, ShardId, SlotSet, TransferId};

/// Orders a shard's records: first by the epoch that the writer won, then by a count of writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub ballot: Epoch,
    pub version: u64,
}

/// The value of a shard's register.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Record {
    pub stamp: Stamp,
    pub master: NodeId,
    /// The shard counts towards majorities.
    pub voting: bool,
    /// Under `durability replicated`, the nodes that hold every acknowledged write.
    pub in_sync: Option<Vec<NodeId>>,
    /// A copy before this position lacks imported slots, and cannot be elected.
    pub min_position: DataPosition,
    /// The slots that the shard owns. A lagging replica that is elected learns them from here.
    pub slots: SlotSet,
    /// The slots that it has given to other shards. A new master deletes any keys left in them.
    pub ceded: SlotSet,
    /// Ceded slots that have begun to come back key by key, so their keys here are not leftovers.
    pub returning: SlotSet,
    pub offer: Option<Offer>,
    /// The latest decision on an offer from each other shard.
    pub decisions: BTreeMap<ShardId, Decision>,
}

/// Slots that are offered to another shard. The source does not serve them until the target has
/// decided.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offer {
    pub id: TransferId,
    /// The stamp of the first record that held this offer. It orders one shard's offers.
    pub opened: Stamp,
    pub target: ShardId,
    pub target_master: NodeId,
    pub slots: SlotSet,
}

/// A target's answer to an offer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Decision {
    pub id: TransferId,
    pub opened: Stamp,
    pub outcome: TransferOutcome,
    /// Accepted slots that the master may not have claimed yet.
    pub unclaimed: SlotSet,
}

/// How an atomic migration ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TransferOutcome {
    /// The target owns the slots.
    Moved,
    /// The source keeps them.
    Aborted,
}

/// One node's acceptor state for one shard.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Register {
    /// The highest epoch voted for in this shard. Records from lower ballots are refused.
    pub promised: Epoch,
    /// The latest candidacy of each node that got a vote since the record's ballot.
    pub candidates: BTreeMap<NodeId, Candidacy>,
    pub record: Option<Record>,
}

/// One node's run for election. Of two values for one node, the greater is the more recent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Candidacy {
    pub epoch: Epoch,
    pub lost: bool,
}

/// Every shard's register.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Ledger {
    pub registers: BTreeMap<ShardId, Register>,
}

impl Record {
    pub fn lists(&self, node: NodeId) -> bool {
        self.in_sync.as_ref().is_some_and(|members| members.contains(&node))
    }

    pub fn unclaimed(&self) -> SlotSet {
        self.decisions.values().fold(SlotSet::new(), |all, decision| all.union(&decision.unclaimed))
    }

    /// Whether a new master must have read this record, to keep acknowledged writes or to finish a
    /// migration.
    pub fn is_binding(&self) -> bool {
        self.in_sync.is_some() || self.offer.is_some() || !self.unclaimed().is_empty()
    }
}

impl Register {
    /// The highest epoch in which anyone but `except` won, or may have won, this shard.
    pub fn challenge(&self, except: &[NodeId]) -> Epoch {
        let open = self.candidates.iter().filter(|(_, candidacy)| !candidacy.lost);
        let open = open.map(|(&node, candidacy)| (node, candidacy.epoch));
        let won = self.record.iter().map(|record| (record.master, record.stamp.ballot));
        let others = open.chain(won).filter(|(node, _)| !except.contains(node));
        others.map(|(_, epoch)| epoch).max().unwrap_or_default()
    }

    pub fn promise(&mut self, candidate: NodeId, epoch: Epoch) {
        self.promised = self.promised.max(epoch);
        self.note(candidate, Candidacy { epoch, lost: false });
    }

    /// Stores the record if it is newer than the stored one, and returns whether it was.
    ///
    /// The promise need not be checked: every record builds on all that were committed under lower
    /// ballots, so it is always safe to know a newer one.
    pub fn learn(&mut self, record: &Record) -> bool {
        if self.record.as_ref().is_some_and(|known| known.stamp >= record.stamp) {
            return false;
        }
        self.promised = self.promised.max(record.stamp.ballot);
        self.candidates.retain(|_, candidacy| candidacy.epoch > record.stamp.ballot);
        self.record = Some(record.clone());
        true
    }

    fn note(&mut self, candidate: NodeId, candidacy: Candidacy) -> bool {
        let outdated = self.record.as_ref().is_some_and(|r| r.stamp.ballot >= candidacy.epoch)
            || self.candidates.get(&candidate).is_some_and(|known| *known >= candidacy);
        if !outdated {
            self.candidates.insert(candidate, candidacy);
        }
        !outdated
    }

    fn merge(&mut self, other: &Self) -> bool {
        let mut changed = other.promised > self.promised;
        self.promised = self.promised.max(other.promised);
        changed |= other.record.as_ref().is_some_and(|record| self.learn(record));
        for (&candidate, &candidacy) in &other.candidates {
            changed |= self.note(candidate, candidacy);
        }
        changed
    }
}

impl Ledger {
    pub fn record(&self, shard: ShardId) -> Option<&Record> {
        self.registers.get(&shard)?.record.as_ref()
    }

    pub fn register_mut(&mut self, shard: ShardId) -> &mut Register {
        self.registers.entry(shard).or_default()
    }

    pub fn promised(&self, shard: ShardId) -> Epoch {
        self.registers.get(&shard).map_or(Epoch::ZERO, |register| register.promised)
    }

    pub fn challenge(&self, shard: ShardId, except: &[NodeId]) -> Epoch {
        self.registers.get(&shard).map_or(Epoch::ZERO, |register| register.challenge(except))
    }

    /// Adds all that `other` knows, and returns whether anything changed.
    pub fn merge(&mut self, other: &Self) -> bool {
        let mut changed = false;
        for (&shard, register) in &other.registers {
            changed |= self.register_mut(shard).merge(register);
        }
        changed
    }
}
