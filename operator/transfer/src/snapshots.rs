//! Snapshots that together hold each slot exactly once, while slots move and masters fail.
//!
//! A snapshot counts for a slot if the master had all of that slot from before the snapshot was
//! asked for until after it was cut. A replica's counts if it also had everything that the master
//! had written by the first of those moments. Slots that no snapshot counts for are tried again.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow, ensure};
use slotwise_types::SlotSet;

use crate::parallel::{self, SHARDS_AT_ONCE};
use crate::progress::Progress;
use crate::server::{Address, ErrorReply, Link, Ownership, Server, Shard, Snapshot};
use crate::slots::Abridged;

const RETRY_PAUSE: Duration = Duration::from_secs(1);
const CATCH_UP_LIMIT: Duration = Duration::from_secs(10);
const CATCH_UP_POLL: Duration = Duration::from_millis(20);

pub enum Failure {
    /// Nothing of the snapshot was kept, so another may take its place.
    Retry(Error),
    Fatal(Error),
}

pub struct Source<'a> {
    pub server: &'a Server,
    /// How long to go on trying while no further slot can be had.
    pub patience: Duration,
    pub progress: &'a Progress,
}

impl Source<'_> {
    /// Calls `take` with each snapshot and the slots that it counts for.
    pub fn read_every_slot<T: Send>(
        &self,
        take: impl Fn(Snapshot, &SlotSet) -> Result<T, Failure> + Sync,
    ) -> Result<Vec<T>> {
        let mut topology = self.server.topology()?;
        let (mut missing, mut taken) = (SlotSet::all(), Vec::new());
        let mut last_gain = Instant::now();
        loop {
            let jobs = (topology.shards.iter())
                .map(|shard| (shard, shard.slots.intersection(&missing)))
                .filter(|(_, wanted)| !wanted.is_empty());
            let outcomes = parallel::run(jobs.collect(), SHARDS_AT_ONCE, |(shard, wanted)| {
                match self.read_shard(shard, topology.is_cluster, &wanted, &take) {
                    Ok(gain) => Ok(Ok(gain)),
                    Err(Failure::Retry(reason)) => Ok(Err(reason)),
                    Err(Failure::Fatal(error)) => Err(error),
                }
            })?;
            let mut reason = anyhow!("they are being moved, or no master serves them");
            for outcome in outcomes {
                match outcome {
                    Ok((slots, result)) => {
                        missing = missing.difference(&slots);
                        taken.push(result);
                        last_gain = Instant::now();
                    }
                    Err(error) => reason = error,
                }
            }
            if missing.is_empty() {
                return Ok(taken);
            }
            let slots = Abridged(&missing);
            if last_gain.elapsed() >= self.patience {
                return Err(reason.context(format!("cannot read slots {slots}")));
            }
            self.progress.say(format_args!("waiting for slots {slots}: {reason:#}"));
            thread::sleep(RETRY_PAUSE);
            topology = self.server.topology_after(&topology).unwrap_or(topology);
        }
    }

    fn read_shard<T>(
        &self,
        shard: &Shard,
        is_cluster: bool,
        wanted: &SlotSet,
        take: impl Fn(Snapshot, &SlotSet) -> Result<T, Failure>,
    ) -> Result<(SlotSet, T), Failure> {
        let attempt = |replica| {
            let request =
                Request { master: &shard.master, replica, is_cluster, then_writes: false };
            let (snapshot, slots) = request.send(self.server, wanted).map_err(|error| {
                let is_final = error.downcast_ref().is_some_and(ErrorReply::is_final);
                if is_final { Failure::Fatal(error) } else { Failure::Retry(error) }
            })?;
            take(snapshot, &slots).map(|result| (slots, result))
        };
        for replica in &shard.replicas {
            match attempt(Some(replica)) {
                Err(Failure::Retry(reason)) => {
                    self.progress.say(format_args!("passing over replica {replica}: {reason:#}"));
                }
                outcome => return outcome,
            }
        }
        attempt(None)
    }
}

pub struct Request<'a> {
    pub master: &'a Address,
    /// Where to take the snapshot, if not on the master.
    pub replica: Option<&'a Address>,
    pub is_cluster: bool,
    pub then_writes: bool,
}

impl Request<'_> {
    /// Gives a snapshot, and those of the wanted slots that it counts for.
    pub fn send(&self, server: &Server, wanted: &SlotSet) -> Result<(Snapshot, SlotSet)> {
        let ownership = || Ownership::of(&mut server.connect(self.master)?, self.is_cluster);
        let moving = || format!("they are being moved from {}", self.master);
        let before = ownership()?;
        ensure!(!before.whole_slots.intersection(wanted).is_empty(), moving());

        let mut master = server.connect(self.master)?;
        let info = master.info("replication")?;
        let (id, written) = (info.text("master_replid"), info.number("master_repl_offset")?);
        let snapshot = match self.replica {
            None => {
                let snapshot = Snapshot::request(master, self.then_writes)?;
                // Redis lets a request share a save that is under way.
                let is_current = self.then_writes || snapshot.offset >= written;
                ensure!(is_current, "{} sent a snapshot that it had begun earlier", self.master);
                snapshot
            }
            Some(replica) => {
                let mut replica = server.connect(replica)?;
                wait_for_offset(&mut replica, id, written)?;
                let snapshot = Snapshot::request(replica, self.then_writes)?;
                let is_current = snapshot.replication_id == id && snapshot.offset >= written;
                ensure!(is_current, "it has stopped following {}", self.master);
                snapshot
            }
        };

        let slots = before.kept_until(&ownership()?).intersection(wanted);
        ensure!(!slots.is_empty(), moving());
        Ok((snapshot, slots))
    }
}

fn wait_for_offset(replica: &mut Link, replication_id: &str, offset: u64) -> Result<()> {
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
