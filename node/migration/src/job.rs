//! The record of running and recent migrations.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_cluster::{NodeFlags, Role, View};
use slotwise_engine::clock;
use slotwise_engine::stats::Sink;
use slotwise_resp::Reply;
use slotwise_runtime::sync::{Mutex, Notify, order};
use slotwise_store::UnixMillis;
use slotwise_types::{NodeId, SlotSet, TransferId};

use crate::failure::Failure;

const FINISHED_KEPT: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Export,
    Import,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum JobStage {
    #[default]
    Connecting,
    Snapshotting,
    Replicating,
    /// From here on only the cluster can end it.
    HandingOver,
    CleaningUp,
    Success,
    Failed,
    Cancelled,
}

impl JobStage {
    fn name(self) -> &'static str {
        match self {
            Self::Connecting => "connecting",
            Self::Snapshotting => "snapshotting",
            Self::Replicating => "replicating",
            Self::HandingOver => "handing-over",
            Self::CleaningUp => "cleaning-up",
            Self::Success => "success",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }
}

pub struct Job {
    pub id: TransferId,
    pub direction: Direction,
    pub slots: SlotSet,
    pub source: NodeId,
    pub target: NodeId,
    created: UnixMillis,
    progress: Mutex<JobProgress>,
    cancelled: Notify,
}

#[derive(Clone, Default)]
pub struct JobProgress {
    stage: JobStage,
    cancellation: Option<&'static str>,
    message: String,
    updated: UnixMillis,
    pub last_heard: UnixMillis,
    pub keys_total: u64,
    pub keys_moved: u64,
    pub unsent_bytes: u64,
}

impl Job {
    pub fn new(
        id: TransferId,
        direction: Direction,
        slots: SlotSet,
        source: NodeId,
        target: NodeId,
    ) -> Arc<Self> {
        let created = clock::now();
        let progress = Mutex::new(JobProgress {
            updated: created,
            last_heard: created,
            ..JobProgress::default()
        });
        Arc::new(Self {
            id,
            direction,
            slots,
            source,
            target,
            created,
            progress,
            cancelled: Notify::new(),
        })
    }

    pub fn update(&self, edit: impl FnOnce(&mut JobProgress)) {
        let mut progress = self.progress.lock();
        edit(&mut progress);
        progress.updated = clock::now();
    }

    /// Fails if the job was cancelled, so that a cancellation that was accepted always holds.
    pub fn enter(&self, stage: JobStage) -> Result<(), Failure> {
        let mut progress = self.progress.lock();
        progress.cancellation.map_or(Ok(()), |reason| Err(Failure::Cancelled(reason)))?;
        debug_assert!(progress.stage <= stage, "a job never goes back a stage");
        (progress.stage, progress.updated) = (stage, clock::now());
        Ok(())
    }

    /// Returns false if it is too late: the slots may still change hands.
    pub fn cancel(&self, reason: &'static str) -> bool {
        let mut progress = self.progress.lock();
        if progress.stage < JobStage::HandingOver {
            progress.cancellation.get_or_insert(reason);
            self.cancelled.notify_one();
        }
        !matches!(progress.stage, JobStage::HandingOver | JobStage::CleaningUp)
    }

    pub async fn cancellation(&self) -> Failure {
        loop {
            if let Some(reason) = self.progress.lock().cancellation {
                return Failure::Cancelled(reason);
            }
            self.cancelled.notified().await;
        }
    }

    /// Why the job cannot finish in this view of the cluster, if it cannot.
    pub fn obstacle(&self, view: &View) -> Option<Failure> {
        let master = |id| {
            let info = &view.node(id)?.info;
            (info.master.is_none() && !info.flags.contains(NodeFlags::FAIL)).then_some(info)
        };
        let is_open =
            |slot| view.migrating.contains_key(&slot) || view.importing.contains_key(&slot);
        let reason = match (master(self.source), master(self.target)) {
            _ if view.role != Role::Master => "this node is not a serving master",
            (None, _) => "the source is not a working master",
            (_, None) => "the target is not a working master",
            (Some(source), _) if !self.slots.is_subset(&source.slots) => {
                "the source does not own the slots"
            }
            _ if self.slots.iter().any(is_open) => "a slot is being migrated with SETSLOT",
            _ => return None,
        };
        Some(Failure::new(reason))
    }

    fn is_running(&self) -> bool {
        self.progress.lock().stage < JobStage::Success
    }

    fn describe(&self, out: &mut Reply) {
        let progress = self.progress.lock().clone();
        let ranges: Vec<_> =
            self.slots.ranges().map(|(first, last)| format!("{first}-{last}")).collect();
        let operation = if self.direction == Direction::Export { "EXPORT" } else { "IMPORT" };
        let names = [
            ("name", self.id.to_string()),
            ("operation", operation.to_owned()),
            ("slot_ranges", ranges.join(" ")),
            ("target_node", self.target.to_string()),
            ("source_node", self.source.to_string()),
        ];
        let times = [
            ("create_time", self.created),
            ("last_update_time", progress.updated),
            ("last_ack_time", progress.last_heard),
        ];
        let state = [("state", progress.stage.name().to_owned()), ("message", progress.message)];
        // Nothing forks, so no memory is copied on write.
        let sizes = [
            ("cow_size", 0),
            ("remaining_repl_size", progress.unsent_bytes),
            ("keys_total", progress.keys_total),
            ("keys_moved", progress.keys_moved),
        ];
        out.map(names.len() + times.len() + state.len() + sizes.len());
        let texts = |out: &mut Reply, pairs: &[(&str, String)]| {
            for (name, text) in pairs {
                out.bulk(name);
                out.bulk(text);
            }
        };
        let numbers = |out: &mut Reply, pairs: &[(&str, u64)]| {
            for (name, number) in pairs {
                out.bulk(name);
                out.integer(*number);
            }
        };
        texts(out, &names);
        numbers(out, &times.map(|(name, time)| (name, time / 1000)));
        texts(out, &state);
        numbers(out, &sizes);
    }
}

#[derive(Default)]
pub struct Jobs {
    /// Newest first.
    all: Mutex<VecDeque<Arc<Job>>, order::MigrationList>,
    /// Exports that ended in success, failure and cancellation.
    endings: [AtomicU64; 3],
    pub keys_exported: AtomicU64,
}

impl Jobs {
    pub fn running(&self, direction: Direction) -> Vec<Arc<Job>> {
        let all = self.all.lock();
        all.iter().filter(|job| job.direction == direction && job.is_running()).cloned().collect()
    }

    /// Adds all of them, or returns a running job that has one of their slots.
    pub fn add(&self, jobs: &[Arc<Job>]) -> Result<(), Arc<Job>> {
        let mut all = self.all.lock();
        let overlaps = |old: &&Arc<Job>| {
            old.is_running()
                && jobs
                    .iter()
                    .any(|new| new.direction == old.direction && new.slots.intersects(&old.slots))
        };
        if let Some(rival) = all.iter().find(overlaps) {
            return Err(rival.clone());
        }
        jobs.iter().for_each(|job| all.push_front(job.clone()));
        let mut finished = 0;
        all.retain(|job| {
            finished += usize::from(!job.is_running());
            job.is_running() || finished <= FINISHED_KEPT
        });
        Ok(())
    }

    pub fn finish(&self, job: &Job, outcome: &Result<(), Failure>) {
        debug_assert!(job.is_running(), "a job finishes once");
        let stage = match outcome {
            Ok(()) => JobStage::Success,
            Err(Failure::Cancelled(_)) => JobStage::Cancelled,
            Err(_) => JobStage::Failed,
        };
        let message = outcome.as_ref().err().map(Failure::to_string).unwrap_or_default();
        let (slots, source, target) = (job.slots.to_string(), job.source, job.target);
        match outcome {
            Ok(()) => tracing::info!("Slots {slots:.200} have moved from {source} to {target}"),
            Err(_) => tracing::warn!(
                "Gave up moving slots {slots:.200} from {source} to {target}: {message}"
            ),
        }
        if job.direction == Direction::Export {
            self.endings[stage as usize - JobStage::Success as usize].fetch_add(1, Relaxed);
        }
        job.update(|progress| {
            (progress.stage, progress.message, progress.unsent_bytes) = (stage, message, 0)
        });
    }

    pub fn describe(&self, out: &mut Reply) {
        let all = self.all.lock();
        out.array(all.len());
        all.iter().for_each(|job| job.describe(out));
    }

    pub fn reset_stats(&self) {
        self.endings.iter().chain([&self.keys_exported]).for_each(|count| count.store(0, Relaxed));
    }

    /// Each migration is counted on its source alone, so that sums over a cluster are right.
    pub fn metrics(&self, sink: &mut Sink) {
        let running = self.running(Direction::Export).len() as f64;
        sink.gauge(
            "slotwise_slot_migrations_running",
            "Migrations away from this node.",
            &[],
            running,
        );
        for (count, stage) in
            self.endings.iter().zip([JobStage::Success, JobStage::Failed, JobStage::Cancelled])
        {
            let (labels, help) =
                ([("result", stage.name())], "Migrations away from this node that have ended.");
            sink.counter(
                "slotwise_slot_migrations_total",
                help,
                &labels,
                count.load(Relaxed) as f64,
            );
        }
        let keys = self.keys_exported.load(Relaxed) as f64;
        sink.counter(
            "slotwise_slot_migration_keys_total",
            "Keys sent to other masters.",
            &[],
            keys,
        );
    }
}
