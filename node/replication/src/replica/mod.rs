//! The replica's side: reaching the master, catching up, and staying caught up.

mod backpressure;
mod confirm;
mod download;
mod full_sync;
mod handshake;
mod stream;

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_config::HostPort;
use slotwise_engine::Client;
use slotwise_engine::clients::{ClientKind, Origin};
use slotwise_net::LinkError;
use slotwise_runtime::probe;
use slotwise_runtime::select;
use slotwise_runtime::time::{self, Instant};
use slotwise_types::NodeId;

use super::role::{Handover, Master};
use super::{Copy, history};
use crate::Replication;

const FIRST_RETRY: Duration = Duration::from_millis(20);
const SLOWEST_RETRY: Duration = Duration::from_secs(1);
/// Each attempt costs the master a snapshot.
const RETRY_AFTER_BAD_SNAPSHOT: Duration = Duration::from_secs(10);

pub(super) struct Upstream {
    pub master: Master,
    pub phase: Phase,
    pub last_heard: Instant,
    /// `None` if the link has never been up.
    pub down_since: Option<Instant>,
    /// Why the last attempt failed, until one succeeds.
    pub problem: Option<String>,
    /// A sync has finished that the cluster has not been told of.
    has_news: bool,
    /// Since the link was last up, the stream or a second copy of the data has not fitted.
    ran_out_of_memory: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Waiting,
    Connecting,
    Syncing {
        received: u64,
    },
    Streaming,
    /// The master sent something that this node cannot apply.
    Stopped,
}

impl Upstream {
    pub fn new(master: Master) -> Self {
        Self {
            master,
            phase: Phase::Waiting,
            last_heard: Instant::now(),
            down_since: None,
            problem: None,
            has_news: false,
            ran_out_of_memory: false,
        }
    }

    pub fn is_up(&self) -> bool {
        self.phase == Phase::Streaming
    }

    /// A link that broke right after its sync still counts once, since the copy is whole.
    pub fn report_streaming(&mut self) -> Option<NodeId> {
        let has_news = std::mem::take(&mut self.has_news)
            && !probe::fault("a sync is reported only while its link is up");
        self.master.id().filter(|_| has_news || self.is_up())
    }
}

#[derive(Debug, thiserror::Error)]
enum SyncError {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error("its address is not known")]
    NoAddress,
    #[error("its address has changed")]
    Moved,
    #[error("the server at its address is another node, {0}")]
    Stranger(String),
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

pub(super) fn address(replication: &Replication, master: &Master) -> Option<HostPort> {
    match master {
        Master::At(address) => Some(address.clone()),
        Master::Member(id) => {
            let (config, view) = (replication.engine.config.load(), replication.view()?);
            let address = &view.node(*id)?.info.address;
            let wants_other_kind =
                config.tls_replication != config.tls_cluster && address.secondary_port != 0;
            let port = if wants_other_kind { address.secondary_port } else { address.port };
            Some(HostPort { host: address.ip?.to_string(), port })
        }
    }
}

fn update(replication: &Replication, edit: impl FnOnce(&mut Upstream)) {
    if let Some(upstream) = &mut replication.state.lock().upstream {
        let was_up = upstream.is_up();
        edit(upstream);
        if was_up && !upstream.is_up() {
            upstream.down_since = Some(Instant::now());
        }
        replication.link_is_up.store(upstream.is_up(), Relaxed);
    }
}

/// Follows `master` until it is dropped, which is safe at any point where it waits.
pub(super) async fn follow(
    replication: &'static Replication,
    master: &Master,
    mut handover: Option<Handover>,
) -> Infallible {
    let mut pause = FIRST_RETRY;
    loop {
        let dialled = address(replication, master);
        let mut views = replication.views();
        let moved = async {
            while address(replication, master) == dialled && views.changed().await.is_ok() {}
        };
        let error = match &dialled {
            None => SyncError::NoAddress,
            Some(dialled) => select! {
                Err(error) = attempt(replication, master, dialled, &mut handover) => error,
                () = moved => SyncError::Moved,
            },
        };
        if let SyncError::Unappliable { .. } = error {
            stop(replication, master, &error);
            return std::future::pending().await;
        }
        update(replication, |upstream| {
            pause = if upstream.is_up() { FIRST_RETRY } else { (pause * 2).min(SLOWEST_RETRY) };
            upstream.ran_out_of_memory |=
                matches!(error, SyncError::OutOfMemory(_) | SyncError::NoRoomForTwoCopies);
            let problem = Some(error.to_string());
            if upstream.problem != problem {
                tracing::warn!("No link to master {master}: {error}");
            }
            (upstream.phase, upstream.problem) = (Phase::Waiting, problem);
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
    handover: &mut Option<Handover>,
) -> Result<Infallible, SyncError> {
    update(replication, |upstream| upstream.phase = Phase::Connecting);
    // The previous attempt may have left a snapshot loading.
    drop(replication.changing.lock().await);
    let mut peer = handshake::greet(replication, master, address).await?;
    let answer = handshake::ask_for_sync(replication, &mut peer.link, handover.is_some()).await;
    if let (Ok(_) | Err(LinkError::Refused(_)), true) = (&answer, handover.is_some()) {
        handover.take().map(|heard| heard.send(answer.is_ok()));
    }
    let answer = answer?;

    let handle = replication.engine.clients.new_handle(peer.link.endpoints.clone());
    handle.profile().link = Some(ClientKind::Master);
    let _listing = replication.engine.clients.list(&handle);
    let epoch =
        answer.epoch.unwrap_or_else(|| handshake::epoch_of_foreign_master(replication, master));
    let target = stream::Target { epoch, offset: answer.offset };
    if answer.is_full {
        tracing::info!("Full sync from master {master}, at offset {}", answer.offset);
        let history = slotwise_persistence::Lineage { id: answer.id, epoch, previous: None };
        full_sync::receive(replication, &mut peer, history, answer.offset).await?;
    } else {
        tracing::info!(
            "Partial resync from master {master}, at offset {}",
            replication.engine.log.end()
        );
        take_id(replication, answer.id);
        probe::reached("partial resync");
    }
    update(replication, |upstream| {
        (upstream.phase, upstream.problem, upstream.last_heard) =
            (Phase::Streaming, None, Instant::now());
        (upstream.has_news, upstream.ran_out_of_memory) = (true, false);
    });
    probe::reached("streaming");
    let client = Client::new(replication.engine, handle.clone(), Origin::Master, None);
    select! {
        ended = stream::apply(replication, peer, client, target) => ended,
        never = confirm::relay(replication, master, address) => match never {},
        () = handle.killed() => Err(SyncError::Killed),
    }
}

/// The master goes on with this node's history, perhaps under a new ID.
fn take_id(replication: &'static Replication, id: String) {
    let mut state = replication.state.lock();
    if state.history.id != id {
        let history = history::renamed(&state.history, id, replication.engine.log.end());
        state.set_history(replication, history);
        replication.replicas.disconnect_all();
    }
}

/// Skipping the command would hide the damage, so the copy is no longer called one.
fn stop(replication: &'static Replication, master: &Master, error: &SyncError) {
    tracing::warn!(
        "Replication from master {master} has stopped: {error}. This node cannot be elected. Once \
         the cause is removed, restart it, or outside a cluster repeat REPLICAOF"
    );
    update(replication, |upstream| {
        (upstream.phase, upstream.problem) = (Phase::Stopped, Some(error.to_string()))
    });
    let mut state = replication.state.lock();
    state.set_copy(replication, Copy::Nothing);
    // Part of a transaction may have been applied, so not even a restart may resume from here.
    state.set_history(replication, history::fresh(0));
    replication.replicas.disconnect_all();
}
