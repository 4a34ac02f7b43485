//! Snapshots that together hold each slot exactly once, while slots move and masters fail.
//!
//! A snapshot is valid for a slot if the master owned that slot, with no migration open, from
//! before the request until after the snapshot was taken. A replica's snapshot must also include
//! everything that the master had written before the request. Slots with no valid snapshot are
//! tried again.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow, ensure};
use slotwise_types::SlotSet;

use crate::parallel::{self, MAX_CONCURRENT_SHARDS};
use crate::progress::ProgressDisplay;
use crate::server::{
    Connection, ErrorReply, HostPort, MasterState, RemoteServer, ShardNodes, SnapshotStream,
};
use crate::slots::Abridged;

const RETRY_PAUSE: Duration = Duration::from_secs(1);
const CATCH_UP_LIMIT: Duration = Duration::from_secs(10);
const CATCH_UP_POLL: Duration = Duration::from_millis(20);

pub enum SnapshotError {
    /// Nothing of the snapshot was kept, so another may take its place.
    Retry(Error),
    Fatal(Error),
}

pub struct SnapshotSource<'a> {
    pub server: &'a RemoteServer,
    /// How long to keep trying while no further slot can be read.
    pub retry_timeout: Duration,
    pub progress: &'a ProgressDisplay,
}

impl SnapshotSource<'_> {
    /// Calls `take` with each snapshot and the slots that it is valid for.
    pub fn read_every_slot<T: Send>(
        &self,
        take: impl Fn(SnapshotStream, &SlotSet) -> Result<T, SnapshotError> + Sync,
    ) -> Result<Vec<T>> {
        let mut slot_map = self.server.slot_map()?;
        let (mut missing, mut taken) = (SlotSet::all(), Vec::new());
        let mut last_progress = Instant::now();
        loop {
            let jobs = (slot_map.shards.iter())
                .map(|shard| (shard, shard.slots.intersection(&missing)))
                .filter(|(_, wanted)| !wanted.is_empty());
            let outcomes =
                parallel::run(jobs.collect(), MAX_CONCURRENT_SHARDS, |(shard, wanted)| match self
                    .read_shard(shard, slot_map.is_cluster, &wanted, &take)
                {
                    Ok(read) => Ok(Ok(read)),
                    Err(SnapshotError::Retry(reason)) => Ok(Err(reason)),
                    Err(SnapshotError::Fatal(error)) => Err(error),
                })?;
            let mut reason = anyhow!("they are being moved, or no master serves them");
            for outcome in outcomes {
                match outcome {
                    Ok((slots, result)) => {
                        missing = missing.difference(&slots);
                        taken.push(result);
                        last_progress = Instant::now();
                    }
                    Err(error) => reason = error,
                }
            }
            if missing.is_empty() {
                return Ok(taken);
            }
            let slots = Abridged(&missing);
            if last_progress.elapsed() >= self.retry_timeout {
                return Err(reason.context(format!("cannot read slots {slots}")));
            }
            self.progress.print(format_args!("waiting for slots {slots}: {reason:#}"));
            thread::sleep(RETRY_PAUSE);
            slot_map = self.server.refresh_slot_map(&slot_map).unwrap_or(slot_map);
        }
    }

    fn read_shard<T>(
        &self,
        shard: &ShardNodes,
        is_cluster: bool,
        wanted: &SlotSet,
        take: impl Fn(SnapshotStream, &SlotSet) -> Result<T, SnapshotError>,
    ) -> Result<(SlotSet, T), SnapshotError> {
        let attempt = |replica| {
            let request = SnapshotRequest {
                master: &shard.master,
                replica,
                is_cluster,
                follow_writes: false,
            };
            let (snapshot, slots) = request.send(self.server, wanted).map_err(|error| {
                let is_permanent = error.downcast_ref().is_some_and(ErrorReply::is_permanent);
                if is_permanent { SnapshotError::Fatal(error) } else { SnapshotError::Retry(error) }
            })?;
            take(snapshot, &slots).map(|result| (slots, result))
        };
        for replica in &shard.replicas {
            match attempt(Some(replica)) {
                Err(SnapshotError::Retry(reason)) => {
                    self.progress.print(format_args!("passing over replica {replica}: {reason:#}"));
                }
                outcome => return outcome,
            }
        }
        attempt(None)
    }
}

pub struct SnapshotRequest<'a> {
    pub master: &'a HostPort,
    /// Where to take the snapshot, if not on the master.
    pub replica: Option<&'a HostPort>,
    pub is_cluster: bool,
    pub follow_writes: bool,
}

impl SnapshotRequest<'_> {
    /// Returns a snapshot, and those of the wanted slots that it is valid for.
    pub fn send(
        &self,
        server: &RemoteServer,
        wanted: &SlotSet,
    ) -> Result<(SnapshotStream, SlotSet)> {
        let master_state = || MasterState::of(&mut server.connect(self.master)?, self.is_cluster);
        let moving = || format!("they are being moved from {}", self.master);
        let before = master_state()?;
        ensure!(!before.stable_slots.intersection(wanted).is_empty(), moving());

        let mut master = server.connect(self.master)?;
        let info = master.info("replication")?;
        let (id, written) = (info.text("master_replid"), info.number("master_repl_offset")?);
        let snapshot = match self.replica {
            None => {
                let snapshot = SnapshotStream::request(master, self.follow_writes)?;
                // Redis lets a request share a save that is under way.
                let is_current = self.follow_writes || snapshot.offset >= written;
                ensure!(is_current, "{} sent a snapshot that it had begun earlier", self.master);
                snapshot
            }
            Some(replica) => {
                let mut replica = server.connect(replica)?;
                wait_for_offset(&mut replica, id, written)?;
                let snapshot = SnapshotStream::request(replica, self.follow_writes)?;
                let is_current = snapshot.replication_id == id && snapshot.offset >= written;
                ensure!(is_current, "it has stopped following {}", self.master);
                snapshot
            }
        };

        let slots = before.kept_until(&master_state()?).intersection(wanted);
        ensure!(!slots.is_empty(), moving());
        Ok((snapshot, slots))
    }
}

fn wait_for_offset(replica: &mut Connection, replication_id: &str, offset: u64) -> Result<()> {
    let started = Instant::now();
    loop {
        let info = replica.info("replication")?;
        let follows =
            info.text("master_link_status") == "up" && info.text("master_replid") == replication_id;
        ensure!(follows, "it is not in sync with its master");
        if info.number("slave_repl_offset")? >= offset {
            return Ok(());
        }
        ensure!(started.elapsed() < CATCH_UP_LIMIT, "it lags behind its master");
        thread::sleep(CATCH_UP_POLL);
    }
}
