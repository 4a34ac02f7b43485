//! Applying the master's commands, and telling it how far they have got.

use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use slotwise_cluster::DataEpoch;
use slotwise_config::Durability;
use slotwise_engine::parse::{Keyword, shown};
use slotwise_engine::stats::Counter;
use slotwise_engine::{Client, Request};
use slotwise_net::{PeerConnection, PeerError, Requests};
use slotwise_runtime::select;
use slotwise_runtime::time::{self, Instant, timeout_at};
use slotwise_shard::MasterLink;
use slotwise_types::Offset;

use super::SyncError;
use super::backpressure::{Backpressure, backpressure};
use super::handshake::MasterConnection;
use crate::replication::Replication;

const ACK_INTERVAL: Duration = Duration::from_secs(1);
/// How soon a Slotwise master hears of progress that nothing is waiting for.
const ACK_DELAY: Duration = Duration::from_millis(10);
/// No event says that memory was freed, so a paused replica polls.
const RECHECK_MEMORY: Duration = Duration::from_millis(10);

/// Where the master was at the handshake. A copy that reaches it lacks nothing acknowledged.
pub(super) struct CatchUpPoint {
    pub epoch: DataEpoch,
    pub offset: Offset,
}

pub(super) async fn apply(
    replication: &'static Replication,
    connection: MasterConnection,
    mut client: Client,
    target: CatchUpPoint,
) -> Result<Infallible, SyncError> {
    let MasterConnection { mut link, is_slotwise } = connection;
    let mut requests = Requests::new(std::mem::take(&mut link.input));
    let mut target = Some(target);
    let (mut last_heard, mut report_at) = (Instant::now(), Instant::now());
    let (mut reported, mut last_had_memory) = (None, Instant::now());
    loop {
        let config = replication.engine.config.snapshot();
        let aof = &replication.persistence.aof;
        let waits_for = backpressure(replication, &config);
        if waits_for != Some(Backpressure::Memory) {
            last_had_memory = Instant::now();
        } else if last_had_memory.elapsed() > config.repl_timeout {
            return Err(SyncError::OutOfMemory(slotwise_persistence::out_of_memory()));
        }
        let mut is_asked = false;
        if waits_for.is_none() {
            let _applying = replication.applying.lock().await;
            is_asked = apply_batch(replication, &mut client, &mut requests)?;
            if let Some(reached) =
                target.take_if(|target| replication.engine.log.end() >= target.offset)
            {
                replication.change(|shard, _| shard.caught_up(reached.epoch));
            }
        }

        let (now, progress) = (Instant::now(), (replication.engine.log.end(), aof.synced()));
        if is_slotwise && reported != Some(progress) {
            let delay = if config.durability == Durability::Replicated {
                Duration::ZERO
            } else {
                ACK_DELAY
            };
            report_at = report_at.min(now + delay);
        }
        if is_asked || now >= report_at {
            link.io_timeout = config.repl_timeout;
            acknowledge(&mut link, progress).await?;
            (reported, report_at) = (Some(progress), now + ACK_INTERVAL);
        }

        if let Some(waits_for) = waits_for {
            let disk_is_ready = || backpressure(replication, &config) != Some(Backpressure::Disk);
            match waits_for {
                Backpressure::Disk => {
                    drop(timeout_at(report_at, aof.wait_until(disk_is_ready)).await)
                }
                Backpressure::Memory => time::sleep(RECHECK_MEMORY).await,
            }
            // Time in which this node did not read does not count towards `repl-timeout`.
            last_heard = Instant::now();
            continue;
        }
        let received = select! {
            received = timeout_at(report_at, requests.receive(&mut link.stream)) => received.ok(),
            () = aof.wait_until(|| aof.synced() != progress.1) => {
                report_at = report_at.min(Instant::now() + ACK_DELAY);
                None
            }
        };
        match received.transpose()? {
            Some(length) => {
                last_heard = Instant::now();
                client.stats.add(Counter::ReplicationInputBytes, length as u64);
                replication.update_link(MasterLink::heard);
                client.handle.profile().last_active = slotwise_engine::clock::now();
            }
            None if last_heard.elapsed() > config.repl_timeout => {
                return Err(PeerError::Silent.into());
            }
            None => {}
        }
    }
}

/// Applies every whole request, and says whether the master asked for an acknowledgement.
fn apply_batch(
    replication: &'static Replication,
    client: &mut Client,
    requests: &mut Requests,
) -> Result<bool, SyncError> {
    let mut is_asked = false;
    let mut step = |request: Request| {
        // An empty line counts towards the offset like any command.
        let args = if request.args.is_empty() { &[&b"PING"[..]] } else { request.args };
        is_asked |= is_getack(args);
        let reason = match catch_unwind(AssertUnwindSafe(|| {
            slotwise_engine::apply(replication.engine, client, Request { args, ..request })
        })) {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "it hit a fault in this node".to_owned(),
        };
        Err(SyncError::Unappliable { command: shown(args[0]).to_uppercase(), reason })
    };
    let outcome = loop {
        requests.prefetch(replication.engine);
        match requests.next_to_apply(&mut step) {
            Ok(Some(Ok(()))) => {}
            Ok(None) => break Ok(()),
            Ok(Some(Err(error))) => break Err(error),
            Err(error) => break Err(PeerError::from(error).into()),
        }
    };
    replication.engine.log.wake_readers();
    outcome.map(|()| is_asked)
}

/// `REPLCONF GETACK` is a part of the link's protocol, so the link answers it.
fn is_getack(args: slotwise_resp::Args) -> bool {
    matches!(args, [name, option, ..] if name.is("replconf") && option.is("getack"))
}

async fn acknowledge(
    link: &mut PeerConnection,
    (applied, on_disk): (Offset, Option<Offset>),
) -> Result<(), PeerError> {
    let mut digits = [itoa::Buffer::new(); 2];
    let [applied_digits, disk_digits] = &mut digits;
    let words = [
        "REPLCONF",
        "ACK",
        applied_digits.format(applied),
        "FACK",
        disk_digits.format(on_disk.unwrap_or(0)),
    ];
    link.send(&words[..if on_disk.is_some() { 5 } else { 3 }]).await
}
