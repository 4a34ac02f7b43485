//! Carries out the cluster's decisions on the data, in order. These wait for slots, which is why
//! they have a thread apart from the bus.

use std::sync::Arc;

use slotwise_cluster::{ClusterCommand, Effect, HandoverOutcome, Input};
use slotwise_engine::{Db, Engine, PauseGuard};
use slotwise_replication::Replication;
use slotwise_runtime::sync::{blocking, oneshot, watch};
use slotwise_types::{Slot, SlotSet};

use crate::requests::{BusRequest, BusSender};
use crate::routes::RoutingTable;

/// Keys dropped under one hold of a slot's lock, and named in one record of the log.
const DROP_BATCH: usize = 256;

pub enum DataTask {
    Effect(Effect),
    /// Makes the loaded data agree with `nodes.conf`.
    Reconcile,
    /// After `CLUSTER RESET` on a replica.
    Flush,
    /// Tells the bus that the tasks of one of its turns are done.
    ReportDone,
    Barrier(oneshot::Sender<()>),
}

/// Roles and owners change a few times a second at most, so the queue stays short.
pub struct DataQueue(blocking::Sender<DataTask>);

impl DataQueue {
    pub fn new() -> (Self, blocking::Receiver<DataTask>) {
        let (sender, tasks) = blocking::channel();
        (Self(sender), tasks)
    }

    pub fn push(&self, task: DataTask) {
        // The thread runs as long as the process.
        let _ = self.0.send(task);
    }

    pub async fn drained(&self) {
        let (signal, drained) = oneshot::channel();
        self.push(DataTask::Barrier(signal));
        let _ = drained.await;
    }
}

pub struct DataPath {
    pub engine: &'static Engine,
    pub replication: &'static Replication,
    pub routes: &'static RoutingTable,
    pub bus: BusSender,
    pub handover: &'static watch::Sender<Option<HandoverOutcome>>,
}

impl DataPath {
    pub fn run(self, tasks: blocking::Receiver<DataTask>) {
        let mut pause = None;
        for task in tasks {
            match task {
                DataTask::Effect(effect) => self.apply(effect, &mut pause),
                DataTask::Reconcile => self.reconcile(),
                DataTask::Flush => flush(self.engine),
                DataTask::ReportDone => self.bus.send(BusRequest::DataTasksDone),
                // Through the bus, so that the routes reflect the finished tasks by then.
                DataTask::Barrier(reached) => self.bus.send(BusRequest::Barrier(reached)),
            }
        }
    }

    fn apply(&self, effect: Effect, pause: &mut Option<PauseGuard>) {
        let engine = self.engine;
        match effect {
            Effect::Lead { epoch } => self.replication.lead(epoch),
            Effect::Follow { master } => self.replication.follow(master),
            Effect::PauseWrites(id) => {
                pause.get_or_insert_with(|| engine.pause.writes());
                engine.keyspace.barrier(Slot::all());
                self.bus.send(BusRequest::Input(Input::WritesPaused {
                    pause: id,
                    offset: engine.log.end(),
                }));
            }
            Effect::ResumeWrites => *pause = None,
            Effect::DropKeys(slots) => drop_keys(engine, &slots),
            Effect::TransferEnded { .. } => {}
            Effect::HandoverEnded(outcome) => drop(self.handover.send_replace(Some(outcome))),
        }
    }

    /// As Redis does at its start: keys in a slot without an owner make it this node's, and keys in
    /// another's slot are what a crash left of a finished move.
    fn reconcile(&self) {
        let (engine, view) = (self.engine, Arc::clone(&self.routes.load().view));
        let filled = Slot::all().filter(|&slot| engine.keyspace.summary(slot).keys() > 0);
        // An import may be partial, and only its recorded outcome may claim or drop it.
        let imports = view.arriving.union(&engine.keyspace.hidden_slots());
        let strays =
            filled.filter(|slot| !view.importing.contains_key(slot) && !imports.contains(*slot));
        let (mut unowned, mut foreign) = (Vec::new(), SlotSet::new());
        for slot in strays {
            match view.owner(slot) {
                None => unowned.push(slot),
                Some(owner) if owner.info.id != view.myself => foreign.insert(slot),
                Some(_) => {}
            }
        }
        drop_keys(engine, &foreign);
        if !unowned.is_empty() {
            tracing::info!(
                "Claiming {} slots that hold keys here and have no owner",
                unowned.len()
            );
            if let Err(error) = self.bus.command_blocking(ClusterCommand::AddSlots(unowned)) {
                tracing::warn!("Could not claim those slots, and keeps their keys: {error}");
            }
        }
    }
}

/// Replicas and the AOF learn of it from the log, as they would of any deletion.
pub fn drop_keys(engine: &'static Engine, slots: &SlotSet) {
    let mut dropped = 0;
    for slot in slots.iter() {
        let mut cursor = Some(0);
        while let Some(from) = cursor {
            cursor = Db::with_slot(engine, slot, |db| {
                let (keys, next) = next_batch(db, slot, from);
                dropped += keys.len();
                unlink(db, &keys);
                next
            });
        }
    }
    if dropped > 0 {
        tracing::info!("Dropped {dropped} keys of slots that another shard owns: {slots:.200}");
    }
}

fn next_batch(db: &mut Db, slot: Slot, mut cursor: u64) -> (Vec<Box<[u8]>>, Option<u64>) {
    let (table, mut keys) = (&db.slot(slot).table, Vec::new());
    loop {
        cursor = table.scan(cursor, |entry| keys.push(entry.key().into()));
        if cursor == 0 || keys.len() >= DROP_BATCH {
            return (keys, (cursor != 0).then_some(cursor));
        }
    }
}

fn unlink(db: &mut Db, keys: &[Box<[u8]>]) {
    let mut record = vec![b"UNLINK".as_slice()];
    for key in keys {
        if db.remove(key) {
            db.changed_quietly(key);
            record.push(key);
        }
    }
    if record.len() > 1 {
        db.propagate(&record);
    }
}

fn flush(engine: &'static Engine) {
    let old = Db::with_any_slots(engine, |db| {
        db.propagate(&["FLUSHALL"]);
        db.clear(Slot::all())
    });
    let keys = old.iter().map(|keys| keys.len()).sum();
    engine.lazy_free.free(old, keys);
}
