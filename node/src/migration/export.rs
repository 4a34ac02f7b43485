//! The source's side of a migration.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_cluster::{Command, Refusal, Role};
use slotwise_resp::encode_request;
use slotwise_store::{Entry, ValueRef};
use tokio::sync::MutexGuard;
use tokio::time::{Instant, sleep, timeout};

use super::changes::Changes;
use super::job::{Job, Stage};
use super::{Failure, Signal, call_off, wait_for_view};
use crate::cluster::{CommandError, Handle, slot_ids};
use crate::config::Config;
use crate::engine::PauseGuard;
use crate::keyspace::Snapshot;
use crate::net::{Link, off_worker, send_within};
use crate::node::Node;
use crate::{clock, persistence, replication};

const BATCH: usize = 512 * 1024;
/// Waiting for the target after this much keeps its replicas and its disk from being overrun.
const CHECKPOINT_EVERY: usize = 16 << 20;
/// Writes pause once no more than this is left to send, or after this many tries to get there.
const SMALL_REMAINDER: usize = 64 * 1024;
const CATCH_UP_ROUNDS: usize = 16;
const COLLECT_EVERY: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(10);

pub(super) async fn run(node: &'static Node, cluster: &'static Handle, job: Arc<Job>) {
    let copied = tokio::select! {
        copied = copy(node, cluster, &job) => copied,
        cancellation = job.cancellation() => Err(cancellation),
        obstacle = wait_for_view(cluster, |view| job.obstacle(view)) => Err(obstacle),
    };
    let outcome = match copied {
        Ok(ready) => hand_over(node, cluster, &job, ready).await,
        Err(failure) => Err(failure),
    };
    node.migration.jobs.finish(&job, &outcome);
}

/// The target holds all of the slots, and nothing can change them.
struct Ready {
    paused: PauseGuard,
    /// Closing it tells the target to give up.
    _link: Link,
    _turn: MutexGuard<'static, ()>,
}

/// It may be dropped at any point: the target cannot take the slots before they are handed over.
async fn copy(node: &'static Node, cluster: &Handle, job: &Job) -> Result<Ready, Failure> {
    let config = node.config.snapshot();
    let tls = config.tls_cluster || config.tls_replication;
    let address = cluster.peer_address(&config, job.target, tls);
    let address = address.ok_or_else(|| Failure::new("the target's address is not known"))?;
    let mut link = Link::open(node, &address.ip().to_string(), address.port(), tls).await?;
    let [id, source, target, slots] =
        [job.id.to_string(), job.source.to_string(), job.target.to_string(), job.slots.to_string()];
    link.call(&["CLUSTER", "SYNCSLOTS", &id, &source, &target, &slots]).await?;

    job.enter(Stage::Snapshotting)?;
    // Slots that have just arrived are shown before they leave again.
    let clearing = node.migration.staged.clearing.lock().await;
    super::staged::clear_up(node, cluster);
    drop(clearing);
    let (snapshot, reader) = off_worker(|| {
        let mut frozen = node.keyspace.freeze();
        (frozen.snapshot(slot_ids(&job.slots)), replication::follow_log(node, &frozen))
    });
    let limit =
        Some(config.client_output_buffer_limit.replica.hard_bytes).filter(|bytes| *bytes > 0);
    let changes = Changes::new(reader, job.slots.clone(), limit.map(|bytes| bytes as u64));
    let mut export = Export { node, job, link, changes, limit, snapshot: Some(snapshot) };
    export.send_snapshot(&config).await?;

    job.enter(Stage::Replicating)?;
    export.catch_up().await?;
    let turn = node.migration.handing_over.lock().await;
    export.catch_up().await?;
    let paused = node.pause.writes_to(slot_ids(&job.slots));
    timeout(config.cluster_node_timeout, export.finish())
        .await
        .map_err(|_| Failure::new("the target was not ready within cluster-node-timeout"))??;
    Ok(Ready { paused, _link: export.link, _turn: turn })
}

struct Export<'a> {
    node: &'static Node,
    job: &'a Job,
    link: Link,
    changes: Changes,
    snapshot: Option<Snapshot>,
    /// The most memory that a slow target may cost.
    limit: Option<usize>,
}

impl Export<'_> {
    async fn send_snapshot(&mut self, config: &Config) -> Result<(), Failure> {
        let total = self.snapshot.as_ref().map_or(0, |snapshot| snapshot.counts().keys as u64);
        let (mut moved, mut unconfirmed) = (0, 0);
        let (mut entries, mut batch) = (Vec::new(), Vec::new());
        while let Some(snapshot) = &mut self.snapshot {
            batch.clear();
            let keys = off_worker(|| fill(&mut batch, snapshot, &mut entries, config))?;
            if keys == 0 {
                self.snapshot = None;
            }
            moved += keys;
            encode_request(&mut batch, &[Signal::PROGRESS, &total.to_string(), &moved.to_string()]);
            self.job.update(|progress| progress.keys_total = total);
            self.send(&batch).await?;
            self.job.update(|progress| progress.keys_moved = moved);
            self.node.migration.jobs.keys_exported.fetch_add(keys, Relaxed);
            self.collect()?;
            unconfirmed += batch.len();
            if unconfirmed >= CHECKPOINT_EVERY {
                self.confirm(Signal::CHECKPOINT).await?;
                unconfirmed = 0;
            }
        }
        Ok(())
    }

    async fn catch_up(&mut self) -> Result<(), Failure> {
        for _ in 0..CATCH_UP_ROUNDS {
            self.send_changes().await?;
            self.confirm(Signal::CHECKPOINT).await?;
            self.collect()?;
            if self.changes.unsent.len() <= SMALL_REMAINDER {
                break;
            }
        }
        Ok(())
    }

    /// With the slots' writes paused.
    async fn finish(&mut self) -> Result<(), Failure> {
        off_worker(|| self.node.keyspace.barrier(slot_ids(&self.job.slots)));
        self.collect()?;
        for source in self.node.scripting.libraries().sources() {
            encode_request(&mut self.changes.unsent, &[Signal::LIBRARY.as_bytes(), source]);
        }
        self.send_changes().await?;
        // A change from now on is an expiry or an eviction, which the target will make for itself.
        self.confirm(Signal::END).await
    }

    fn collect(&mut self) -> Result<(), Failure> {
        off_worker(|| self.changes.collect(self.node.log.end()))?;
        let unsent = self.changes.unsent.len();
        self.job.update(|progress| progress.unsent_bytes = unsent as u64);
        let held = unsent + self.snapshot.as_ref().map_or(0, Snapshot::backlog_bytes);
        if self.limit.is_some_and(|limit| held > limit) {
            return Err(Failure::new(
                "the target fell behind by more than a replica's client-output-buffer-limit",
            ));
        }
        Ok(())
    }

    async fn send_changes(&mut self) -> Result<(), Failure> {
        self.collect()?;
        let unsent = std::mem::take(&mut self.changes.unsent);
        self.send(&unsent).await
    }

    /// A target that gives up says why before it closes the link.
    async fn send(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        let Err(error) = send_within(self.link.patience, &mut self.link.stream, bytes).await else {
            return Ok(());
        };
        match timeout(COLLECT_EVERY, self.link.reply()).await {
            Ok(Err(refusal @ crate::net::LinkError::Refused(_))) => Err(refusal.into()),
            _ => Err(error.into()),
        }
    }

    async fn confirm(&mut self, signal: &str) -> Result<(), Failure> {
        let mut request = Vec::new();
        encode_request(&mut request, &[signal]);
        self.send(&request).await?;
        // The target gives up on its replicas within one timeout, and says so.
        let deadline = Instant::now() + 2 * self.link.patience;
        while timeout(COLLECT_EVERY, self.link.reply()).await.ok().transpose()?.is_none() {
            if Instant::now() > deadline {
                return Err(crate::net::LinkError::Silent.into());
            }
            self.collect()?;
        }
        self.job.update(|progress| progress.last_heard = clock::now());
        Ok(())
    }
}

/// Encodes about a batch of keys, and says how many. `entries` keeps those that did not fit.
fn fill(
    batch: &mut Vec<u8>,
    snapshot: &mut Snapshot,
    entries: &mut Vec<Entry>,
    config: &Config,
) -> Result<u64, Failure> {
    let mut keys = 0;
    while batch.len() < BATCH && (!entries.is_empty() || snapshot.next_batch(entries)) {
        if let Some(entry) = entries.pop() {
            encode(batch, &entry, config).map_err(Failure::new)?;
            keys += 1;
        }
    }
    Ok(keys)
}

fn encode(batch: &mut Vec<u8>, entry: &Entry, config: &Config) -> std::io::Result<()> {
    let mut digits = itoa::Buffer::new();
    // To `RESTORE`, 0 means never.
    let expiry =
        entry.expiry().map(|time| digits.format(time.clamp(1, i64::MAX as u64)).as_bytes());
    match (entry.value(), expiry) {
        (ValueRef::String(text), None) => encode_request(batch, &[b"SET", entry.key(), text]),
        (ValueRef::String(text), Some(time)) => {
            encode_request(batch, &[b"SET", entry.key(), text, b"PXAT", time])
        }
        (value, time) => {
            let payload = persistence::dump(value, config)?;
            encode_request(
                batch,
                &[b"RESTORE", entry.key(), time.unwrap_or(b"0"), &payload, b"ABSTTL"],
            );
        }
    }
    Ok(())
}

/// From the moment that the cluster takes the proposal, only its record frees the slots.
async fn hand_over(node: &Node, cluster: &Handle, job: &Job, ready: Ready) -> Result<(), Failure> {
    job.enter(Stage::HandingOver)?;
    let deadline = Instant::now() + node.config.load().cluster_node_timeout;
    loop {
        let transfer =
            Command::Transfer { id: job.id, slots: job.slots.clone(), target: job.target };
        match cluster.command(transfer).await {
            Ok(_) => break,
            Err(CommandError::Refused(Refusal::TransferInProgress))
                if Instant::now() < deadline =>
            {
                sleep(RETRY).await
            }
            // It may have been taken, to be acted on once the disk allows.
            Err(CommandError::Unsaved(_)) => break call_off(cluster, job.id).await,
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
            job.enter(Stage::CleaningUp)?;
            cluster.settled().await;
            Ok(())
        }
        _ => {
            Err(Failure::new("this node lost its place as master; its successor ends the handover"))
        }
    }
}
