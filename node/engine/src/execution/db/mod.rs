//! The data as a command sees it: slots locked on demand, expired keys gone, and every change
//! announced to the log, to watchers, to caching clients and to subscribers.

mod changes;
mod lookup;

pub use changes::replace_data;
use slotwise_config::{Config, EventClass};
use slotwise_log::{Cause, RecordType};
use slotwise_store::{Tracking, UnixMillis};
use slotwise_types::{Offset, Slot};

use super::Effects;
use crate::clients::{ClientId, Origin};
use crate::execution::{Client, Engine};
use crate::keyspace::{Locks, SlotData, Ticket, in_turn};
use crate::stats::{Counter, Stats};

pub struct Db {
    pub(super) engine: &'static Engine,
    pub(super) locks: Locks,
    stats: &'static Stats,
    origin: Origin,
    /// Of the records that it logs, other than expiries and evictions.
    pub(super) cause: Cause,
    now: UnixMillis,
    usage: Tracking,
    events: EventClass,
    /// The client at work, which may have asked not to hear of its own changes.
    pub(super) author: ClientId,
    /// Whether reading a key counts as using it.
    touches: bool,
    pub(super) effects: Effects,
    pub(super) changes: u64,
    pub(super) expiries_added: u32,
    /// The memory that was reserved for the running command's arguments.
    pub(super) prepaid: usize,
    /// The running command has said what to log, or its nested commands have.
    pub(super) rewritten: bool,
    /// The reply may show any slot's writes, not only those of the slots that are held.
    pub(super) saw_every_slot: bool,
    /// Collections made by the running command, which go again if it leaves them empty.
    created: Vec<Box<[u8]>>,
    /// Changed keys that blocked clients wait for.
    pub(super) ready: Vec<Box<[u8]>>,
    /// Changed keys to announce to the clients that track prefixes.
    broadcast: Vec<(Box<[u8]>, ClientId)>,
    /// The end of what it has put in the log.
    logged: Offset,
    /// It is upkeep on a worker's time, which may not wait for a lock even briefly.
    pub(super) never_waits: bool,
}

impl Db {
    #[inline]
    fn new(
        engine: &'static Engine,
        config: &Config,
        stats: &'static Stats,
        now: UnixMillis,
        ticket: Option<Ticket>,
    ) -> Self {
        Self {
            engine,
            locks: Locks::new(&engine.keyspace, ticket),
            stats,
            origin: Origin::Socket,
            cause: Cause::Node,
            now,
            usage: config.usage_tracking(),
            events: config.notify_keyspace_events,
            author: 0,
            touches: true,
            effects: Effects::default(),
            changes: 0,
            expiries_added: 0,
            prepaid: 0,
            rewritten: false,
            saw_every_slot: false,
            created: Vec::new(),
            ready: Vec::new(),
            broadcast: Vec::new(),
            logged: 0,
            never_waits: false,
        }
    }

    #[inline]
    pub(super) fn for_client(
        engine: &'static Engine,
        config: &Config,
        client: &Client,
        now: UnixMillis,
        ticket: Option<Ticket>,
    ) -> Self {
        let mut db = Self::new(engine, config, client.stats, now, ticket);
        (db.origin, db.author, db.touches) = (client.origin, client.id(), !client.no_touch);
        db.cause = if client.origin == Origin::Import { Cause::Import } else { Cause::Client };
        db
    }

    /// Runs the node's own work on one slot, as atomically as a command. Only what `work` passes to
    /// [`Self::propagate`] is logged. It blocks, so the caller is no worker, and holds no slot.
    pub fn with_slot<R>(
        engine: &'static Engine,
        slot: Slot,
        work: impl FnOnce(&mut Self) -> R,
    ) -> R {
        Self::in_background(engine, Some(slot), work)
    }

    /// The same, unless the slot is in use. It never waits.
    pub fn try_with_slot<R>(
        engine: &'static Engine,
        slot: Slot,
        work: impl FnOnce(&mut Self) -> R,
    ) -> Option<R> {
        let config = engine.config.load();
        let mut db =
            Self::new(engine, &config, engine.stats.background(), crate::clock::now(), None);
        db.never_waits = true;
        db.locks.try_acquire(slot).then(|| db.finish(&config, work))
    }

    /// The same with the node-wide lock, for work on any slots.
    pub fn with_any_slots<R>(engine: &'static Engine, work: impl FnOnce(&mut Self) -> R) -> R {
        Self::in_background(engine, None, work)
    }

    /// Runs the node's own work under the node-wide lock and these slots' locks, and holds nothing
    /// until it can have them all.
    pub async fn with_slots_in_turn<R>(
        engine: &'static Engine,
        slots: &[Slot],
        mut work: impl FnMut(&mut Self) -> R,
    ) -> R {
        in_turn(|ticket| {
            let (config, stats) = (engine.config.load(), engine.stats.background());
            let mut db = Self::new(engine, &config, stats, crate::clock::now(), ticket);
            db.locks.acquire(None, true)?;
            slots.iter().try_for_each(|slot| db.locks.acquire_another(*slot))?;
            db.locks.stop_waiting();
            Ok(db.finish(&config, &mut work))
        })
        .await
    }

    fn in_background<R>(
        engine: &'static Engine,
        slot: Option<Slot>,
        work: impl FnOnce(&mut Self) -> R,
    ) -> R {
        let config = engine.config.load();
        let mut db =
            Self::new(engine, &config, engine.stats.background(), crate::clock::now(), None);
        db.locks.acquire_blocking(slot, slot.is_none());
        db.finish(&config, work)
    }

    fn finish<R>(&mut self, config: &Config, work: impl FnOnce(&mut Self) -> R) -> R {
        let result = work(self);
        self.commit();
        super::blocking::serve(self.engine, config, self);
        if self.logged > 0 {
            self.engine.log.wake_readers();
        }
        result
    }

    /// It stands still for a whole command, transaction or script.
    #[inline]
    pub fn now(&self) -> UnixMillis {
        self.now
    }

    pub fn usage_tracking(&self) -> Tracking {
        self.usage
    }

    /// Whether an expiry in the past removes its key. A replica keeps the key until it is told to.
    #[inline]
    pub fn decides_expiry(&self) -> bool {
        self.origin == Origin::Socket && !self.engine.status.is_replica()
    }

    /// The slot that was locked first: in a cluster, the slot of the request's keys.
    pub fn first_slot(&self) -> Option<Slot> {
        self.locks.first()
    }

    /// Direct access to a slot, which stays locked. Nothing is expired, announced or logged.
    #[inline]
    pub fn slot(&mut self, id: Slot) -> &mut SlotData {
        self.locks.slot(id)
    }

    /// The same without keeping the lock. The command needs `Flags::ROAMS` or `Flags::WIDE`.
    pub fn visit<R>(&mut self, id: Slot, look: impl FnOnce(&mut SlotData) -> R) -> R {
        self.locks.visit(id, look)
    }

    /// Makes the keyspace's summaries include what this transaction has done so far.
    pub fn refresh_summaries(&mut self) {
        self.locks.publish();
    }

    /// For a command that lists or counts the keys of all slots.
    pub fn begin_listing(&mut self) {
        self.refresh_summaries();
        self.saw_every_slot = !slotwise_runtime::probe::fault("a listing in a script is not held");
    }

    /// For `EXEC`, before each queued command. Its large words are stored and logged without a
    /// copy, and its arguments need no room beyond what the whole transaction was given.
    pub fn begin_queued(&mut self, args: &super::QueuedArgs) {
        self.effects.share_words(&args.large);
        self.prepaid = args.with_args(|args| 2 * super::throttle::stored_size(args));
    }

    /// Logs this in place of the running command, which is otherwise logged as it came, if it
    /// changed anything. Call it again to log several commands.
    #[inline]
    pub fn propagate(&mut self, args: &[impl AsRef<[u8]>]) {
        self.rewritten = true;
        self.log_also(args);
    }

    /// Logs nothing for the running command, beyond what [`Self::propagate`] is given.
    pub fn propagate_nothing(&mut self) {
        self.rewritten = true;
    }

    /// Whether anything is logged at all, for a command whose effect is costly to build.
    #[inline]
    pub fn is_logged(&self) -> bool {
        self.engine.log.is_active()
            && matches!(self.origin, Origin::Socket | Origin::Import)
            && !self.engine.status.is_replica()
    }

    #[inline]
    pub(super) fn log_also(&mut self, args: &[impl AsRef<[u8]>]) {
        self.log_as(self.cause, args);
    }

    #[inline]
    fn log_as(&mut self, cause: Cause, args: &[impl AsRef<[u8]>]) {
        if self.is_logged() {
            let record_type = self.engine.log.is_indexed().then(|| self.record_type(cause, args));
            self.effects.push(args, record_type);
        }
    }

    /// The scope comes from the command's own keys, since its transaction may hold more slots.
    #[cold]
    fn record_type(&self, cause: Cause, args: &[impl AsRef<[u8]>]) -> RecordType {
        let args: Vec<_> = args.iter().map(AsRef::as_ref).collect();
        RecordType::Command { scope: self.engine.table().written_slots(&args), cause }
    }

    /// Counts a change that no key shows, such as a function's or a consumer group's.
    #[inline]
    pub fn mark_dirty(&mut self) {
        self.changes += 1;
        self.stats.add(Counter::Changes, 1);
    }

    /// Appends the effects to the log while the slots are still held, which is what keeps the log
    /// in the order of the changes.
    #[inline]
    pub(super) fn commit(&mut self) {
        if !self.effects.is_empty() {
            let end = self.effects.commit(&self.engine.log);
            self.locks.for_each_held(|slot| {
                debug_assert!(slot.last_write <= end, "a slot's writes are logged in order");
                slot.last_write = end;
            });
            self.logged = end;
        }
        if !self.broadcast.is_empty() {
            self.engine.tracking.broadcast(&std::mem::take(&mut self.broadcast));
        }
    }

    #[inline]
    pub(super) fn logged(&self) -> Offset {
        self.logged
    }

    /// The end of the last write to any slot that is held.
    #[inline]
    pub(super) fn last_seen(&mut self) -> Offset {
        let mut last = self.logged;
        self.locks.for_each_held(|slot| last = last.max(slot.last_write));
        last
    }
}

/// If a handler panics, what had changed before it still reaches the log.
impl Drop for Db {
    #[inline]
    fn drop(&mut self) {
        if std::thread::panicking() && self.origin != Origin::Master {
            self.remove_unfilled();
            self.commit();
            self.engine.log.wake_readers();
        }
    }
}
