//! The state behind `MULTI` and `WATCH`.

use std::sync::Arc;

use slotwise_log::Scope;
use slotwise_memory::{Charge, Purpose, size_class};
use slotwise_store::UnixMillis;
use slotwise_types::Slot;

use super::{Db, Effects, QueuedArgs, Requirements};
use crate::execution::{Client, Engine};
use crate::keyspace::{SlotData, Watcher};
use crate::spec::{CommandSpec, Flags};

pub struct Queued {
    pub command: &'static CommandSpec,
    pub args: QueuedArgs,
}

#[derive(Default)]
pub struct Transaction {
    queued: Vec<Queued>,
    scope: Scope,
    bytes: usize,
    /// For what it has copied. Shared words count as retained.
    charge: Option<Charge>,
    aborted: bool,
}

impl Transaction {
    pub(super) fn queue(&mut self, needs: &Requirements, effects: &Effects) {
        if !self.aborted {
            let args = QueuedArgs::new(needs.args, effects);
            // The queue itself doubles as it grows.
            let copied = 2 * size_of::<Queued>() + size_class(args.copied_bytes());
            let charge = self.charge.get_or_insert_with(|| Charge::new(Purpose::Clients, 0));
            charge.set(charge.bytes() + copied);
            self.bytes += copied + args.shared_bytes();
            self.scope = self.scope.union(needs.scope);
            self.queued.push(Queued { command: needs.command, args });
        }
    }

    pub(super) fn abort(&mut self) {
        self.aborted = true;
    }

    pub fn is_aborted(&self) -> bool {
        self.aborted
    }

    pub fn commands(&self) -> &[Queued] {
        &self.queued
    }

    pub fn len(&self) -> usize {
        self.queued.len()
    }

    pub fn is_empty(&self) -> bool {
        self.queued.is_empty()
    }

    pub fn memory_usage(&self) -> usize {
        self.bytes
    }

    /// `EXEC`'s flags, plus what any queued command needs, less what some queued command does not allow.
    pub(super) fn needs(&self, engine: &Engine, mut flags: Flags) -> (Flags, Scope) {
        let inherited = Flags::WRITE
            | Flags::READONLY
            | Flags::DENYOOM
            | Flags::MAY_REPLICATE
            | Flags::WIDE
            | Flags::ROAMS
            | super::locking::SLOW;
        for Queued { command, args } in &self.queued {
            let own = args.with_args(|args| engine.built_in.flags(engine, command, args));
            flags = (flags | (own & inherited)) - (Flags::ANYTIME - own);
        }
        (flags, self.scope)
    }
}

pub struct Watched {
    pub key: Box<[u8]>,
    pub slot: Slot,
    /// A key that expires counts as changed, even if nothing has removed it yet.
    pub expiry: Option<UnixMillis>,
    pub watcher: Arc<Watcher>,
}

impl Watched {
    fn withdraw(&self, slot: &mut SlotData) {
        let by_key = &mut slot.interest_mut().watchers;
        if let Some(watchers) = by_key.get_mut(&self.key) {
            watchers.retain(|watcher| !Arc::ptr_eq(watcher, &self.watcher));
            if watchers.is_empty() {
                by_key.remove(&self.key);
            }
        }
        slot.prune_interest();
    }
}

/// Ends all of a client's watches, and never waits. `db` has the locks that the caller holds.
pub fn unwatch_all(engine: &'static Engine, client: &mut Client, mut db: Option<&mut Db>) {
    for watched in std::mem::take(&mut client.watched) {
        watched.watcher.cancel();
        match db.as_mut().filter(|db| db.locks.held(watched.slot).is_some()) {
            Some(db) => watched.withdraw(db.slot(watched.slot)),
            None => engine.tidy_slot(watched.slot, move |slot| watched.withdraw(slot)),
        }
    }
    client.handle.set_watch_broken(false);
}
