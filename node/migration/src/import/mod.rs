//! The target's side of a migration.

mod copies;
mod room;

use std::sync::Arc;
use std::time::Duration;

use slotwise_cluster::ClusterCommand;
use slotwise_engine as engine;
use slotwise_engine::clients::Origin;
use slotwise_engine::parse::shown;
use slotwise_engine::{Client, CommandTable, Detached, Flags, Stream, clock};
use slotwise_membership::{CommandError, Membership};
use slotwise_net::{PeerError, Requests, send_within};
use slotwise_resp::{Args, parse_integer};
use slotwise_runtime::time::{Instant, sleep, timeout};
use slotwise_runtime::{probe, select, task};
use slotwise_types::{Offset, Slot};

use self::copies::{Pacer, wait_until_durable};
use super::job::{Job, JobStage};
use super::{Failure, Signal, cancel_transfer, own_slots, staged, wait_for_view};
use crate::{CleanupLock, Migration};

/// How long this node's view may take to catch up with the source's, or an earlier import to end.
const START_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(10);

pub(super) async fn run(
    migration: &'static Migration,
    cluster: &'static Membership,
    job: Arc<Job>,
    connection: Detached,
) {
    let Detached { stream, input, client: caller } = connection;
    let client = Client::internal(migration.engine, Origin::Import);
    let mut import =
        Import { migration, cluster, job: &job, stream, requests: Requests::new(input), client };
    if let Err(refusal) = take_slots(migration, cluster, &job).await {
        return import.refuse(&refusal).await;
    }
    let received = select! {
        received = import.receive() => received,
        cancellation = job.cancellation() => Err(cancellation),
        obstacle = wait_for_view(cluster, |view| job.obstacle(view)) => Err(obstacle),
        () = caller.handle.killed() => Err(Failure::new("its connection was killed")),
    };
    let outcome = match received {
        Ok(offset) => import.take_over(offset).await,
        Err(failure) => Err(failure),
    };
    let cleanup = migration.cleanup.lock().await;
    // Twice: imported keys must be visible before success is reported, and abandoned ones can be
    // deleted only once the job has stopped running.
    staged::clean_up(migration, cluster, &cleanup);
    migration.jobs.finish(&job, &outcome);
    staged::clean_up(migration, cluster, &cleanup);
    drop(cleanup);
    if let Err(failure) = outcome {
        import.refuse(&failure).await;
    }
}

/// Registers the job, with its slots empty and hidden.
async fn take_slots(
    migration: &'static Migration,
    cluster: &Membership,
    job: &Arc<Job>,
) -> Result<(), Failure> {
    // The cluster records where the import ends in the log, so the log must be counting.
    migration
        .engine
        .keyspace
        .with_frozen(|frozen| drop(migration.replication.follow_log(&frozen)))
        .await;
    let deadline = Instant::now() + START_TIMEOUT;
    loop {
        cluster.settled().await;
        let cleanup = migration.cleanup.lock().await;
        staged::clean_up(migration, cluster, &cleanup);
        match try_to_take_slots(migration, cluster, job, &cleanup) {
            Err(_) if Instant::now() < deadline => drop(cleanup),
            outcome => return outcome,
        }
        sleep(RETRY).await;
    }
}

fn try_to_take_slots(
    migration: &'static Migration,
    cluster: &Membership,
    job: &Arc<Job>,
    _: &CleanupLock,
) -> Result<(), Failure> {
    let view = cluster.view();
    job.obstacle(&view).map_or(Ok(()), Err)?;
    // The slots' owner has begun again, so it has given up whatever it began before.
    let earlier = migration.jobs.running(job.direction);
    earlier.iter().filter(|other| other.slots.intersects(&job.slots)).for_each(|other| {
        other.cancel("the source began again");
    });
    let busy = || Failure::new("an earlier import of these slots has not ended");
    if view.arriving.union(&migration.engine.keyspace.hidden_slots()).intersects(&job.slots) {
        return Err(busy());
    }
    if let Some(slot) =
        job.slots.iter().find(|slot| migration.engine.keyspace.summary(*slot).keys() > 0)
    {
        return Err(Failure::new(format_args!(
            "the target already holds keys in slot {slot}; see redis-cli --cluster fix"
        )));
    }
    if !cluster.is_leading() || !staged::change(migration.engine, |slots| slots.union(&job.slots)) {
        return Err(Failure::new("the target is not taking writes"));
    }
    migration.jobs.add(std::slice::from_ref(job)).map_err(|_| busy())
}

struct Import<'a> {
    migration: &'static Migration,
    cluster: &'static Membership,
    job: &'a Job,
    stream: Box<dyn Stream>,
    requests: Requests,
    client: Client,
}

enum ImportStep {
    Applied,
    Checkpoint,
    End,
}

impl Import<'_> {
    /// Returns where the import ends in this node's log.
    async fn receive(&mut self) -> Result<Offset, Failure> {
        let migration = self.migration;
        self.job.enter(JobStage::Snapshotting)?;
        let mut pace = Pacer::begin(migration).await;
        self.reply("+OK").await?;
        loop {
            let permit = migration.imports.acquire().await.map_err(Failure::new)?;
            // A paused master's offset must stand still, since a replica is waiting to reach it.
            while migration.engine.pause.stops_writes(None, clock::now()) {
                sleep(RETRY).await;
            }
            let step = self.apply_batch()?;
            drop(permit);
            match step {
                ImportStep::Applied => {
                    room::wait_while_short().await?;
                    let io_timeout = migration.engine.config.load().repl_timeout;
                    let received = timeout(io_timeout, self.requests.receive(&mut self.stream))
                        .await
                        .map_err(PeerError::from)??;
                    pace.keep(migration, self.cluster, received).await?;
                    self.job.update(|progress| progress.last_heard = clock::now());
                    task::yield_now().await;
                }
                ImportStep::Checkpoint => {
                    wait_until_durable(migration, self.cluster).await?;
                    self.reply("+OK").await?;
                }
                ImportStep::End => return wait_until_durable(migration, self.cluster).await,
            }
        }
    }

    fn apply_batch(&mut self) -> Result<ImportStep, Failure> {
        let Self { migration, cluster, job, requests, client, .. } = self;
        let outcome = loop {
            requests.prefetch(migration.engine);
            match requests
                .next(|args, bytes| step(migration, cluster, job, client, args, bytes.len()))
            {
                Ok(Some(Ok(ImportStep::Applied))) => {}
                Ok(Some(other)) => break other,
                Ok(None) => break Ok(ImportStep::Applied),
                Err(error) => break Err(PeerError::from(error).into()),
            }
        };
        migration.engine.log.wake_readers();
        let config = migration.engine.config.snapshot();
        if let Some(refusal) = migration.persistence.write_refusal(&config) {
            return Err(Failure::new(refusal));
        }
        room::evict(migration)?;
        outcome
    }

    /// Tells the cluster and then the source that this node is ready, and awaits the record.
    async fn take_over(&mut self, offset: Offset) -> Result<(), Failure> {
        let (cluster, job) = (self.cluster, self.job);
        job.enter(JobStage::HandingOver)?;
        let ready = ClusterCommand::ImportReady { id: job.id, slots: job.slots.clone(), offset };
        let is_ready = match cluster.command(ready).await {
            Ok(_) => true,
            Err(CommandError::Unsaved(_)) => false,
            Err(refusal) => return Err(refusal.into()),
        };
        probe::reached("import ready");
        let lose_source = async {
            if is_ready && self.reply("+READY").await.is_ok() {
                let io_timeout = self.migration.engine.config.load().cluster_node_timeout * 2;
                // The source sends nothing more, so this ends only if it hangs up, misbehaves or is
                // too slow. In each case the transfer is cancelled, unless it is already decided.
                let _ = timeout(io_timeout, self.requests.receive(&mut self.stream)).await;
            }
            cancel_transfer(cluster, job.id).await;
        };
        let decided = || {
            wait_for_view(cluster, |view| {
                // On a replica every slot counts as arriving, and its master ends the transfer.
                let is_deposed = matches!(view.role, slotwise_cluster::Role::Replica { .. });
                (is_deposed || !view.arriving.intersects(&job.slots)).then(|| view.clone())
            })
        };
        let view = select! {
            view = decided(), if is_ready => view,
            () = lose_source => decided().await,
        };
        match job.slots.is_subset(&own_slots(&view)) {
            true => Ok(()),
            false => Err(Failure::new("the handover did not end with this node as the owner")),
        }
    }

    async fn reply(&mut self, line: &str) -> Result<(), PeerError> {
        let io_timeout = self.migration.engine.config.load().repl_timeout;
        send_within(io_timeout, &mut self.stream, format!("{line}\r\n").as_bytes()).await
    }

    async fn refuse(&mut self, failure: &Failure) {
        // The source may be gone already.
        let _ = self.reply(&format!("-ERR {failure}").replace(['\r', '\n'], " ")).await;
    }
}

fn step(
    migration: &'static Migration,
    cluster: &Membership,
    job: &Job,
    client: &mut Client,
    args: Args,
    length: usize,
) -> Result<ImportStep, Failure> {
    let mut apply = |args: Args| {
        let _room = room::for_command(migration, args, length)?;
        let failed = |error| Failure::new(format_args!("cannot apply {}: {error}", shown(args[0])));
        engine::apply(migration.engine, client, args.into()).map_err(failed)
    };
    match *args {
        [] => {}
        [signal] if signal == Signal::CHECKPOINT.as_bytes() => return Ok(ImportStep::Checkpoint),
        [signal] if signal == Signal::END.as_bytes() => return Ok(ImportStep::End),
        [signal, total, moved] if signal == Signal::PROGRESS.as_bytes() => {
            let count =
                |digits| parse_integer(digits).and_then(|count| count.try_into().ok()).unwrap_or(0);
            job.update(|progress| {
                (progress.keys_total, progress.keys_moved) = (count(total), count(moved))
            });
            if total == moved {
                job.enter(JobStage::Replicating)?;
            }
        }
        // Only a new shard takes the source's functions. One that owns slots has its users' own.
        [signal, source] if signal == Signal::LIBRARY.as_bytes() => {
            if own_slots(&cluster.view()).is_empty() {
                apply(&[b"FUNCTION", b"LOAD", b"REPLACE", source])?;
            }
        }
        _ if is_within_slots(migration.engine.table(), job, args) => apply(args)?,
        _ => {
            return Err(Failure::new(format_args!(
                "{} is not a write to the imported slots",
                shown(args[0])
            )));
        }
    }
    Ok(ImportStep::Applied)
}

/// The link's commands pass no other check, so they must not reach this node's own data.
fn is_within_slots(table: &CommandTable, job: &Job, args: Args) -> bool {
    let Ok(command) = table.find(args) else { return false };
    let (mut has_keys, mut all_within) = (false, true);
    if command.accepts(args.len()) && !command.flags.intersects(Flags::RUNS_LUA | Flags::MOVES_KEYS)
    {
        command.for_each_key(args, |key, _| {
            has_keys = true;
            all_within &= job.slots.contains(Slot::of_key(key));
        });
    }
    has_keys && all_within
}
