//! The replica's side: reaching the master, catching up, and staying caught up.

mod backpressure;
mod confirm;
mod download;
mod full_sync;
mod handshake;
mod stream;

use std::convert::Infallible;
use std::time::Duration;

use slotwise_config::HostPort;
use slotwise_engine::Client;
use slotwise_engine::clients::{ClientKind, Origin};
use slotwise_net::PeerError;
use slotwise_runtime::{probe, select, time};
use slotwise_shard::{History, Master, MasterLink};

use crate::replication::{Replication, new_id};
use crate::role_requests::FailoverAnswer;

const FIRST_RETRY: Duration = Duration::from_millis(20);
const MAX_RETRY: Duration = Duration::from_secs(1);
/// Each attempt costs the master a snapshot.
const RETRY_AFTER_BAD_SNAPSHOT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
enum SyncError {
    #[error(transparent)]
    Link(#[from] PeerError),
    #[error("its address is not known")]
    NoAddress,
    #[error("its address has changed")]
    Moved,
    #[error("the server at its address is another node, {0}")]
    WrongNode(String),
    #[error("its node ID cannot be checked with CLUSTER MYID: {0}")]
    Unidentified(String),
    #[error("this node closed the link")]
    Killed,
    #[error("its snapshot cannot be loaded: {0}")]
    Snapshot(String),
    #[error("its stream cannot be applied: {0}")]
    OutOfMemory(std::io::Error),
    #[error("its snapshot does not fit beside the old data, so the next one goes through a file")]
    NoRoomForTwoCopies,
    #[error("cannot apply its command {command}: {reason}")]
    Unappliable { command: String, reason: String },
}

/// Follows `master` until it is dropped, which is safe at any point where it waits.
pub(super) async fn follow(
    replication: &'static Replication,
    master: &Master,
    mut failover: Option<FailoverAnswer>,
) -> Infallible {
    let mut pause = FIRST_RETRY;
    loop {
        let dialled = replication.address_of(master);
        let mut views = replication.views();
        let moved = async {
            while replication.address_of(master) == dialled && views.changed().await.is_ok() {}
        };
        let error = match &dialled {
            None => SyncError::NoAddress,
            Some(dialled) => select! {
                Err(error) = attempt(replication, master, dialled, &mut failover) => error,
                () = moved => SyncError::Moved,
            },
        };
        if let SyncError::Unappliable { .. } = error {
            stop(replication, master, &error);
            return std::future::pending().await;
        }
        replication.update_link(|link, now| {
            pause = if link.is_up() { FIRST_RETRY } else { (pause * 2).min(MAX_RETRY) };
            let problem = error.to_string();
            if link.problem() != Some(&problem) {
                tracing::warn!("No link to master {master}: {error}");
            }
            let for_lack_of_memory =
                matches!(error, SyncError::OutOfMemory(_) | SyncError::NoRoomForTwoCopies);
            link.failed(problem, for_lack_of_memory, now);
        });
        let pause =
            if let SyncError::Snapshot(_) = error { RETRY_AFTER_BAD_SNAPSHOT } else { pause };
        time::sleep(pause).await;
    }
}

async fn attempt(
    replication: &'static Replication,
    master: &Master,
    address: &HostPort,
    failover: &mut Option<FailoverAnswer>,
) -> Result<Infallible, SyncError> {
    replication.update_link(MasterLink::connecting);
    // The previous attempt may have left a snapshot loading.
    drop(replication.applying.lock().await);
    let mut connection = handshake::connect(replication, master, address).await?;
    let answer =
        handshake::ask_for_sync(replication, &mut connection.link, failover.is_some()).await;
    let has_decided = matches!(answer, Ok(_) | Err(PeerError::Refused(_)));
    if has_decided && let Some(failover) = failover.take() {
        // `FAILOVER` may have been aborted meanwhile.
        let _ = failover.send(answer.is_ok());
    }
    let answer = answer?;

    let handle = replication.engine.clients.new_handle(connection.link.endpoints.clone());
    handle.profile().link = Some(ClientKind::Master);
    let _listing = replication.engine.clients.list(&handle);
    let epoch =
        answer.epoch.unwrap_or_else(|| handshake::epoch_of_foreign_master(replication, master));
    let target = stream::CatchUpPoint { epoch, offset: answer.offset };
    if answer.is_full {
        tracing::info!("Full sync from master {master}, at offset {}", answer.offset);
        let history = History::new(answer.id, epoch);
        full_sync::receive(replication, &mut connection, history, answer.offset).await?;
    } else {
        tracing::info!(
            "Partial resync from master {master}, at offset {}",
            replication.engine.log.end()
        );
        replication.change(|shard, log| shard.resumed(answer.id, log));
        probe::reached("partial resync");
    }
    replication.update_link(MasterLink::synced);
    probe::reached("streaming");
    let client = Client::new(replication.engine, handle.clone(), Origin::Master, None);
    select! {
        ended = stream::apply(replication, connection, client, target) => ended,
        never = confirm::relay(replication, master, address) => match never {},
        () = handle.killed() => Err(SyncError::Killed),
    }
}

fn stop(replication: &Replication, master: &Master, error: &SyncError) {
    tracing::warn!(
        "Replication from master {master} has stopped: {error}. This node cannot be elected. Once \
         the cause is removed, restart it, or outside a cluster repeat REPLICAOF"
    );
    let now = replication.uptime();
    replication.change(|shard, _| shard.diverged(error.to_string(), new_id(), now));
}
