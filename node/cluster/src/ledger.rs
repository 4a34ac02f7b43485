//! What the voters remember for each shard: one Paxos register, written by the shard's master.
//!
//! An election is the register's first phase, so whoever wins one has read every record that a
//! majority stored, and the master it replaces can store no more.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Epoch, NodeId, Outcome, Position, ShardId, SlotSet, TransferId};

/// Orders a shard's records: the epoch that the writer won, then its count of writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub ballot: Epoch,
    pub version: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub stamp: Stamp,
    pub master: NodeId,
    /// The shard counts towards majorities.
    pub voting: bool,
    /// Under `durability replicated`, the nodes that hold every acknowledged write.
    pub in_sync: Option<Vec<NodeId>>,
    /// A copy short of this lacks imported slots, and cannot be elected.
    pub floor: Position,
    /// What the shard owns, and what it gave away. A lagging replica may have heard of neither.
    pub slots: SlotSet,
    pub ceded: SlotSet,
    /// Ceded slots that have begun to come back key by key, so their keys here are not leftovers.
    pub returning: SlotSet,
    pub outgoing: Option<Outgoing>,
    /// The latest decision on an offer from each other shard.
    pub decisions: BTreeMap<ShardId, Decision>,
}

/// Slots that are offered to another shard, and that nobody here serves until it has decided.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Outgoing {
    pub id: TransferId,
    /// Orders one shard's offers.
    pub opened: Stamp,
    pub target: ShardId,
    pub target_master: NodeId,
    pub slots: SlotSet,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Decision {
    pub id: TransferId,
    pub opened: Stamp,
    pub outcome: Outcome,
    /// Accepted slots that the master may not have claimed yet.
    pub unclaimed: SlotSet,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Page {
    /// The highest epoch voted for in this shard. Records from lower ballots are refused.
    pub promised: Epoch,
    /// The latest candidacy of each node that got a vote since the record's ballot.
    pub contenders: BTreeMap<NodeId, Candidacy>,
    pub record: Option<Record>,
}

/// Ordered so that the greater of two is the later knowledge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Candidacy {
    pub epoch: Epoch,
    pub lost: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    pub pages: BTreeMap<ShardId, Page>,
}

impl Record {
    pub fn lists(&self, node: NodeId) -> bool {
        self.in_sync.as_ref().is_some_and(|members| members.contains(&node))
    }

    pub fn unclaimed(&self) -> SlotSet {
        self.decisions.values().fold(SlotSet::new(), |all, decision| all.union(&decision.unclaimed))
    }

    /// A successor that had not read this record could break a promise.
    pub fn is_binding(&self) -> bool {
        self.in_sync.is_some() || self.outgoing.is_some() || !self.unclaimed().is_empty()
    }
}

impl Page {
    /// The highest epoch in which anyone but `except` won, or may have won, this shard.
    pub fn challenge(&self, except: &[NodeId]) -> Epoch {
        let open = self.contenders.iter().filter(|(_, candidacy)| !candidacy.lost);
        let open = open.map(|(&node, candidacy)| (node, candidacy.epoch));
        let won = self.record.iter().map(|record| (record.master, record.stamp.ballot));
        let others = open.chain(won).filter(|(node, _)| !except.contains(node));
        others.map(|(_, epoch)| epoch).max().unwrap_or_default()
    }

    pub fn promise(&mut self, candidate: NodeId, epoch: Epoch) {
        self.promised = self.promised.max(epoch);
        self.note(candidate, Candidacy { epoch, lost: false });
    }

    /// Keeps the record if it is the newer one, and says so.
    ///
    /// This needs no promise checked: every record extends all that were committed under lower
    /// ballots, so to know a later one is always safe.
    pub fn learn(&mut self, record: &Record) -> bool {
        if self.record.as_ref().is_some_and(|known| known.stamp >= record.stamp) {
            return false;
        }
        self.promised = self.promised.max(record.stamp.ballot);
        self.contenders.retain(|_, candidacy| candidacy.epoch > record.stamp.ballot);
        self.record = Some(record.clone());
        true
    }

    fn note(&mut self, candidate: NodeId, candidacy: Candidacy) -> bool {
        let outdated = self.record.as_ref().is_some_and(|r| r.stamp.ballot >= candidacy.epoch)
            || self.contenders.get(&candidate).is_some_and(|known| *known >= candidacy);
        if !outdated {
            self.contenders.insert(candidate, candidacy);
        }
        !outdated
    }

    fn merge(&mut self, other: &Self) -> bool {
        let mut changed = other.promised > self.promised;
        self.promised = self.promised.max(other.promised);
        changed |= other.record.as_ref().is_some_and(|record| self.learn(record));
        for (&candidate, &candidacy) in &other.contenders {
            changed |= self.note(candidate, candidacy);
        }
        changed
    }
}

impl Ledger {
    pub fn record(&self, shard: ShardId) -> Option<&Record> {
        self.pages.get(&shard)?.record.as_ref()
    }

    pub fn page_mut(&mut self, shard: ShardId) -> &mut Page {
        self.pages.entry(shard).or_default()
    }

    pub fn promised(&self, shard: ShardId) -> Epoch {
        self.pages.get(&shard).map_or(Epoch::ZERO, |page| page.promised)
    }

    pub fn challenge(&self, shard: ShardId, except: &[NodeId]) -> Epoch {
        self.pages.get(&shard).map_or(Epoch::ZERO, |page| page.challenge(except))
    }

    /// Takes in all that `other` knows, and says whether any of it was news.
    pub fn merge(&mut self, other: &Self) -> bool {
        let mut changed = false;
        for (&shard, page) in &other.pages {
            changed |= self.page_mut(shard).merge(page);
        }
        changed
    }
}
