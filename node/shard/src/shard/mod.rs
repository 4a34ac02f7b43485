//! The role, the history and the state of the copy, and every way in which they change.

use slotwise_cluster::{self as cluster, DataEpoch, DataPosition, Holding, View};
use slotwise_runtime::probe;
use slotwise_types::{NodeId, Offset};

use crate::history::History;
use crate::master_link::{Master, MasterLink, Uptime};
use crate::resync::{ResumePoint, SyncRefusal};

pub struct Shard {
    role: Role,
    history: History,
    copy: CopyState,
    /// Full syncs whose data a crash would still replace with that of older files.
    unsaved_syncs: usize,
}

enum Role {
    /// The data is loading, or the cluster has yet to say.
    Undecided,
    Master,
    Replica(MasterLink),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyState {
    Loading,
    /// Whatever keys there are belong to no point of any history.
    Nothing,
    /// A point of its history, but it may lack writes that this node acknowledged or confirmed.
    Behind,
    /// Nothing that this node acknowledged or confirmed is missing.
    Intact,
}

#[derive(Clone, Copy, Debug)]
pub struct LogState {
    pub end: Offset,
    /// Until something reads the log, writes do not move its end, so an offset names no data.
    pub is_active: bool,
}

/// What was loaded at the start.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Restored {
    pub history: Option<History>,
    pub offset: Offset,
    /// A clean shutdown left exactly this, so no write is missing from it.
    pub clean: bool,
}

/// What the driver must do about a change, before it lets go of the shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Change {
    /// Publish the state of the link, and have the files record the history.
    Publish,
    /// Also disconnect this node's replicas. They reconnect, and so learn of the new history.
    NewHistory,
}

/// The role or the data is another now. The driver does what [`Change::NewHistory`] asks, and
/// begins a new term of replies, all with the keyspace frozen, so that each command runs wholly in
/// one term.
#[must_use]
pub struct NewTerm;

/// Each `new_id` is a replication ID that no node has used.
impl Shard {
    pub fn new(new_id: String) -> Self {
        let history = History::new(new_id, DataEpoch::default());
        Self { role: Role::Undecided, history, copy: CopyState::Loading, unsaved_syncs: 0 }
    }

    pub fn is_replica(&self) -> bool {
        matches!(self.role, Role::Replica(_))
    }

    pub fn master_link(&self) -> Option<&MasterLink> {
        if let Role::Replica(link) = &self.role { Some(link) } else { None }
    }

    pub fn master_link_mut(&mut self) -> Option<&mut MasterLink> {
        if let Role::Replica(link) = &mut self.role { Some(link) } else { None }
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    /// The history that snapshots and the AOF record.
    pub fn history_for_files(&self, log: LogState) -> Option<&History> {
        log.is_active.then_some(&self.history)
    }

    pub fn copy(&self) -> CopyState {
        self.copy
    }

    pub fn has_copy(&self) -> bool {
        matches!(self.copy, CopyState::Behind | CopyState::Intact)
    }

    /// Loading has ended, with `restored` from the files if there were any.
    pub fn loaded(&mut self, restored: Option<Restored>, has_keys: bool) -> Change {
        debug_assert_eq!(self.copy, CopyState::Loading);
        self.copy = CopyState::Nothing;
        if let Some(restored) = restored.filter(|restored| has_keys || !restored.is_blank()) {
            self.copy = if restored.clean { CopyState::Intact } else { CopyState::Behind };
            if let Some(history) = restored.history {
                self.history = history;
            }
        }
        Change::Publish
    }

    /// Outside a cluster there is no new `epoch`.
    pub fn lead(&mut self, epoch: Option<DataEpoch>, new_id: String, log: LogState) -> NewTerm {
        debug_assert_ne!(self.copy, CopyState::Loading);
        let epoch = epoch.unwrap_or(self.history.epoch);
        self.history = if self.has_copy() && log.is_active {
            History { epoch, ..self.history.branch(new_id, log.end) }
        } else {
            History::new(new_id, epoch)
        };
        // From here on this copy defines what the shard holds.
        self.copy = CopyState::Intact;
        self.role = Role::Master;
        NewTerm
    }

    pub fn follow(
        &mut self,
        master: Master,
        has_keys: bool,
        log: LogState,
        now: Uptime,
    ) -> NewTerm {
        debug_assert_ne!(self.copy, CopyState::Loading);
        if !log.is_active && !has_keys {
            self.copy = CopyState::Nothing;
        }
        self.role = Role::Replica(MasterLink::new(master, now));
        NewTerm
    }

    /// Where this replica asks to resume. `None` asks for a full sync.
    pub fn resume_point(&self, log: LogState, is_memory_full: bool) -> Option<ResumePoint> {
        if !self.has_copy() || !log.is_active {
            return None;
        }
        // The stream cannot shrink data that leaves no room to read it, but a snapshot can.
        if is_memory_full && self.master_link().is_some_and(MasterLink::ran_out_of_memory) {
            return None;
        }
        Some(ResumePoint { id: self.history.id.clone(), offset: log.end })
    }

    /// The master goes on with this node's history, perhaps under another ID.
    pub fn resumed(&mut self, id: String, log: LogState) -> Change {
        debug_assert!(self.is_replica() && self.has_copy() && log.is_active);
        if self.history.id == id {
            return Change::Publish;
        }
        self.history = self.history.branch(id, log.end);
        Change::NewHistory
    }

    /// The data was dropped to make room for a snapshot.
    pub fn emptied(&mut self, new_id: String) -> NewTerm {
        debug_assert!(self.is_replica());
        self.forget_copy(new_id);
        NewTerm
    }

    /// The master's snapshot has replaced the data. [`Self::sync_saved`] follows.
    pub fn synced_fully(&mut self, history: History) -> NewTerm {
        debug_assert!(self.is_replica());
        self.history = history;
        self.copy = CopyState::Intact;
        self.unsaved_syncs += 1;
        NewTerm
    }

    /// A crash would no longer bring back the data from before one of the full syncs.
    pub fn sync_saved(&mut self) -> Change {
        debug_assert!(self.unsaved_syncs > 0);
        self.unsaved_syncs -= 1;
        Change::Publish
    }

    /// This replica has all that its master had at the handshake, when its epoch was `epoch`.
    pub fn caught_up(&mut self, epoch: DataEpoch) -> Change {
        debug_assert!(self.is_replica() && self.has_copy());
        self.history.epoch = self.history.epoch.max(epoch);
        self.copy = CopyState::Intact;
        Change::Publish
    }

    /// A command of the master could not be applied. Skipping it would hide the damage, and part
    /// of a transaction may have been applied, so not even a restart may resume from here.
    pub fn diverged(&mut self, problem: String, new_id: String, now: Uptime) -> Change {
        debug_assert!(self.is_replica());
        if let Some(link) = self.master_link_mut() {
            link.stop(problem, now);
        }
        self.forget_copy(new_id);
        Change::NewHistory
    }

    fn forget_copy(&mut self, new_id: String) {
        self.history = History::new(new_id, DataEpoch::default());
        self.copy = CopyState::Nothing;
    }

    /// Whether `replica` may copy this node's data. `view` is `None` outside a cluster, and only a
    /// Slotwise node in one names itself.
    pub fn check_sync(
        &self,
        view: Option<&View>,
        replica: Option<NodeId>,
    ) -> Result<(), SyncRefusal> {
        if self.master_link().is_some_and(|link| !link.is_up()) {
            return Err(SyncRefusal::MasterLinkDown);
        }
        let Some(view) = view else { return Ok(()) };
        if view.role == cluster::Role::Held {
            return Err(SyncRefusal::Held);
        }
        if replica.is_some_and(|replica| !view.may_sync(replica)) {
            return Err(SyncRefusal::UnknownReplica);
        }
        Ok(())
    }

    /// Whether a replica that is at `point` holds a beginning of this node's data.
    pub fn includes(&self, point: &ResumePoint, log: LogState) -> bool {
        point.offset <= log.end && self.history.includes(&point.id, point.offset)
    }

    /// The copy, as the cluster compares it with the shard's others.
    pub fn holding(&self, log: LogState) -> Holding {
        let position = DataPosition { epoch: self.history.epoch, offset: log.end };
        match self.copy {
            CopyState::Loading => Holding::Loading,
            CopyState::Nothing => Holding::Nothing,
            CopyState::Behind => Holding::Copy { position, intact: false },
            CopyState::Intact => Holding::Copy { position, intact: true },
        }
    }

    /// The master that this node has synced with. A full sync counts only once it is saved.
    pub fn report_streaming(&mut self) -> Option<NodeId> {
        if self.unsaved_syncs > 0 {
            return None;
        }
        self.master_link_mut()?.report_streaming()
    }
}

impl Restored {
    /// A node that starts with no data writes such files before it has a role. They are no copy of
    /// its shard: a master that took them for one would, on its next start, wipe its replicas.
    fn is_blank(&self) -> bool {
        let has_led = self.history.as_ref().is_some_and(|history| history.epoch.0 > 0);
        !has_led && self.offset == 0 && !probe::fault("blank files count as a copy")
    }
}

#[cfg(test)]
mod tests;
