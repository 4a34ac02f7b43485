//! The source's side of a migration.

mod changes;
mod pieces;
mod queue;
mod sender;
mod stream_pieces;
mod throttle;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_cluster::{ClusterCommand, ClusterError, Role};
use slotwise_config::Config;
use slotwise_engine::PauseGuard;
use slotwise_membership::{CommandError, Membership};
use slotwise_net::PeerConnection;
use slotwise_runtime::sync::AsyncMutexGuard;
use slotwise_runtime::task::off_worker;
use slotwise_runtime::time::{Instant, sleep, timeout};
use slotwise_runtime::{probe, select};

use self::sender::ExportStream;
use super::job::{Job, JobStage};
use super::{Failure, Signal, cancel_transfer, wait_for_view};
use crate::Migration;

/// Writes pause once no more than this is left to send, or the remainder has stopped shrinking.
const SMALL_REMAINDER: usize = 64 * 1024;
const RETRY: Duration = Duration::from_millis(10);

pub(super) async fn run(
    migration: &'static Migration,
    cluster: &'static Membership,
    job: Arc<Job>,
) {
    let copied = select! {
        copied = copy(migration, cluster, &job) => copied,
        cancellation = job.cancellation() => Err(cancellation),
        obstacle = wait_for_view(cluster, |view| job.obstacle(view)) => Err(obstacle),
    };
    let outcome = match copied {
        Ok(ready) => hand_over(migration, cluster, &job, ready).await,
        Err(failure) => Err(failure),
    };
    migration.jobs.finish(&job, &outcome);
}

/// The target holds all of the slots, and nothing can change them.
struct Ready {
    paused: PauseGuard,
    /// Closing it tells the target to give up.
    _link: PeerConnection,
    _turn: AsyncMutexGuard<'static, ()>,
}

/// It may be dropped at any point: the target cannot take the slots before they are handed over.
async fn copy(
    migration: &'static Migration,
    cluster: &Membership,
    job: &Job,
) -> Result<Ready, Failure> {
    let _permit = migration.exports.acquire().await.map_err(Failure::new)?;
    let config = migration.engine.config.snapshot();
    let tls = config.tls_cluster || config.tls_replication;
    let address = cluster.peer_address(&config, job.target, tls);
    let address = address.ok_or_else(|| Failure::new("the target's address is not known"))?;
    let mut link = PeerConnection::open(
        &config,
        tls.then_some(migration.tls),
        &address.ip().to_string(),
        address.port(),
    )
    .await?;
    let [id, source, target, slots] =
        [job.id.to_string(), job.source.to_string(), job.target.to_string(), job.slots.to_string()];
    link.call(&["CLUSTER", "SYNCSLOTS", &id, &source, &target, &slots]).await?;

    job.enter(JobStage::Snapshotting)?;
    // Slots that have just arrived are shown before they leave again.
    let cleanup = migration.cleanup.lock().await;
    super::staged::clean_up(migration, cluster, &cleanup);
    drop(cleanup);
    let reader = migration
        .engine
        .keyspace
        .with_frozen(|frozen| {
            // The files must record the log's history before its offsets move.
            drop(migration.replication.follow_log(&frozen));
            migration.engine.log.follow_records(&frozen)
        })
        .await;
    let mut sender = ExportStream::new(migration, job, link, reader);
    send_keys(migration, job, &mut sender, &config).await?;

    job.enter(JobStage::Replicating)?;
    let turn = wait_for_turn(migration, &mut sender).await?;
    catch_up(&mut sender).await?;
    let paused = migration.engine.pause.writes_to(job.slots.iter());
    timeout(config.cluster_node_timeout, finish(migration, job, &mut sender))
        .await
        .map_err(|_| Failure::new("the target was not ready within cluster-node-timeout"))??;
    Ok(Ready { paused, _link: sender.into_link(), _turn: turn })
}

async fn send_keys(
    migration: &'static Migration,
    job: &Job,
    sender: &mut ExportStream<'_>,
    config: &Config,
) -> Result<(), Failure> {
    let estimates: Vec<_> = job
        .slots
        .iter()
        .map(|slot| (slot, migration.engine.keyspace.summary(slot).keys()))
        .collect();
    let total = estimates.iter().map(|(_, keys)| keys).sum();
    let mut count = KeyCount { total, moved: 0, reported: 0 };
    let mut entries = Vec::new();
    for (slot, estimate) in estimates {
        count.total = count.total - estimate + sender.begin_slot(slot).await?;
        while sender.next_entries(&mut entries) {
            while let Some(entry) = entries.pop() {
                if pieces::is_large(entry.value()) {
                    sender.send_large(&entry, config).await?;
                    // A writer may have left this as the only copy.
                    off_worker(|| drop(entry));
                } else {
                    sender.add_small(&entry, config)?;
                }
                count.moved += 1;
                if sender.is_batch_full() {
                    count.report(migration, job, sender).await?;
                }
            }
        }
    }
    count.report(migration, job, sender).await
}

struct KeyCount {
    /// An estimate, until the last slot has been cut.
    total: usize,
    moved: usize,
    reported: usize,
}

impl KeyCount {
    async fn report(
        &mut self,
        migration: &Migration,
        job: &Job,
        sender: &mut ExportStream<'_>,
    ) -> Result<(), Failure> {
        let (total, moved) = (self.total as u64, self.moved as u64);
        sender.add(&[Signal::PROGRESS, &total.to_string(), &moved.to_string()]);
        job.update(|progress| progress.keys_total = total);
        sender.flush().await?;
        job.update(|progress| progress.keys_moved = moved);
        let newly_moved = self.moved - std::mem::replace(&mut self.reported, self.moved);
        migration.jobs.keys_exported.fetch_add(newly_moved as u64, Relaxed);
        Ok(())
    }
}

/// Changes go on being sent while another job hands over.
async fn wait_for_turn(
    migration: &'static Migration,
    sender: &mut ExportStream<'_>,
) -> Result<AsyncMutexGuard<'static, ()>, Failure> {
    loop {
        sender.drain().await?;
        sender.confirm(Signal::CHECKPOINT).await?;
        if let Ok(turn) = timeout(RETRY, migration.handing_over.lock()).await {
            return Ok(turn);
        }
    }
}

/// Shortens the final pause. It ends, since each round but the last halves the remainder.
async fn catch_up(sender: &mut ExportStream<'_>) -> Result<(), Failure> {
    let mut before = usize::MAX;
    loop {
        let remainder = sender.unsent_bytes();
        if remainder <= SMALL_REMAINDER || remainder > before / 2 {
            return Ok(());
        }
        before = remainder;
        sender.drain().await?;
        sender.confirm(Signal::CHECKPOINT).await?;
    }
}

/// With the slots' writes paused.
async fn finish(
    migration: &'static Migration,
    job: &Job,
    sender: &mut ExportStream<'_>,
) -> Result<(), Failure> {
    migration.engine.keyspace.barrier_in_turn(job.slots.iter().collect::<Vec<_>>()).await;
    sender.drain().await?;
    for source in migration.scripting.libraries().sources() {
        sender.add(&[Signal::LIBRARY.as_bytes(), source]);
    }
    // A change from now on is an expiry or an eviction, which the target will make for itself.
    sender.confirm(Signal::END).await
}

/// From the moment that the cluster takes the proposal, only its record frees the slots.
async fn hand_over(
    migration: &Migration,
    cluster: &Membership,
    job: &Job,
    ready: Ready,
) -> Result<(), Failure> {
    job.enter(JobStage::HandingOver)?;
    probe::reached("export ready");
    let deadline = Instant::now() + migration.engine.config.load().cluster_node_timeout;
    loop {
        let transfer =
            ClusterCommand::Transfer { id: job.id, slots: job.slots.clone(), target: job.target };
        match cluster.command(transfer).await {
            Ok(_) => break,
            Err(CommandError::Refused(ClusterError::TransferInProgress))
                if Instant::now() < deadline =>
            {
                sleep(RETRY).await
            }
            // It may have been taken, to be acted on once the disk allows.
            Err(CommandError::Unsaved(_)) => break cancel_transfer(cluster, job.id).await,
            Err(refusal) => return Err(refusal.into()),
        }
    }
    drop(ready.paused);
    let view =
        wait_for_view(cluster, |view| (!view.frozen.intersects(&job.slots)).then(|| view.clone()))
            .await;
    drop(ready._turn);
    let owner = job.slots.first().and_then(|slot| view.owner(slot)).map(|owner| owner.info.id);
    match view.role {
        Role::Master if owner == Some(view.myself) => {
            Err(Failure::new("the cluster aborted the handover"))
        }
        _ if view.role == Role::Master || owner == Some(job.target) => {
            probe::reached("slots moved");
            job.enter(JobStage::CleaningUp)?;
            cluster.settled().await;
            Ok(())
        }
        _ => {
            Err(Failure::new("this node lost its place as master; its successor ends the handover"))
        }
    }
}
