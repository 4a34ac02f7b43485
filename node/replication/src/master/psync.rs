//! Answering `PSYNC` and `SYNC`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_engine::clients::{ClientHandle, ClientKind, ReplicaOptions};
use slotwise_engine::keyspace::Frozen;
use slotwise_engine::{Detached, Error, Outcome};
use slotwise_log::LogReader;
use slotwise_net::send_within;
use slotwise_runtime::select;
use slotwise_runtime::sync::SemaphorePermit;
use slotwise_runtime::time::{Instant, timeout};
use slotwise_shard::{ResumePoint, Shard, SyncRefusal};
use slotwise_types::Slot;

use super::feed;
use super::snapshot::OutgoingSnapshot;
use crate::replicas::{Progress, Replica};
use crate::replication::Replication;

#[derive(Clone, Debug)]
pub enum SyncRequest {
    /// `SYNC`, which has no reply line and whose sender never acknowledges.
    Legacy,
    Full,
    Resume(ResumePoint),
}

/// A replica whose `PSYNC` was accepted. It stays registered until this is dropped.
pub(super) struct AcceptedSync {
    pub replication: &'static Replication,
    pub replica: Arc<Replica>,
    pub greeting: ReplicaOptions,
    pub reply: String,
    pub term: u64,
    pub acknowledges: bool,
}

impl Drop for AcceptedSync {
    fn drop(&mut self) {
        let replicas = &self.replication.replicas;
        replicas.disconnect(|replica| std::ptr::eq(replica, &*self.replica));
        replicas.count_good(&self.replication.engine.config.load());
    }
}

/// Whether a sync can be given now. An error here leaves the connection open, for the replica to
/// ask again.
pub fn check(replication: &Replication, shard: &Shard, greeting: &ReplicaOptions) -> Outcome {
    let view = replication.view();
    let checked = if replication.failover.is_running() {
        Err(SyncRefusal::FailingOver)
    } else if replication.role_requests.is_pending() {
        Err(SyncRefusal::ChangingRole)
    } else if view.is_none() && replication.engine.config.load().cluster_enabled {
        Err(SyncRefusal::Joining)
    } else {
        shard.check_sync(view.as_deref(), greeting.id)
    };
    checked.map_err(|refusal| Error::coded(format!("NOMASTERLINK Can't SYNC while {refusal}")))
}

pub async fn serve(
    replication: &'static Replication,
    mut connection: Detached,
    request: SyncRequest,
) {
    let greeting =
        connection.client.replica_options.take().map(|greeting| *greeting).unwrap_or_default();
    let pending =
        PendingSync { replication, greeting, handle: connection.client.handle.clone(), request };
    let outcome = match pending.resume() {
        Ok(Some((accepted, reader))) => Ok((accepted, reader, None)),
        Ok(None) => match wait_for_turn(replication, &mut connection).await {
            Some(permit) => {
                replication
                    .engine
                    .keyspace
                    .with_frozen(|frozen| pending.sync_fully(frozen, permit))
                    .await
            }
            None => return,
        },
        Err(error) => Err(error),
    };
    match outcome {
        Ok((accepted, reader, snapshot)) => {
            let (ip, port) = (&accepted.replica.ip, accepted.replica.port);
            let kind = if snapshot.is_some() { "a full sync" } else { "a partial resync" };
            tracing::info!("Replica {ip}:{port} gets {kind}, from offset {}", reader.position());
            match feed::run(&accepted, connection, reader, snapshot).await {
                Ok(()) => tracing::info!("Sent a snapshot to {ip}:{port}"),
                Err(reason) => tracing::warn!("Lost replica {ip}:{port}: {reason}"),
            }
        }
        Err(error) => {
            let (timeout, line) =
                (replication.engine.config.load().repl_timeout, format!("-{error}\r\n"));
            // The connection ends either way.
            let _ = send_within(timeout, &mut connection.stream, line.as_bytes()).await;
        }
    }
}

/// `None` if the connection ends first. Replicas skip the empty lines that keep it alive.
async fn wait_for_turn(
    replication: &'static Replication,
    connection: &mut Detached,
) -> Option<SemaphorePermit<'static>> {
    let mut turn = std::pin::pin!(replication.full_syncs.acquire());
    loop {
        select! {
            permit = timeout(feed::KEEP_ALIVE, &mut turn) => if let Ok(permit) = permit {
                return permit.ok();
            },
            () = connection.client.handle.killed() => return None,
        }
        let repl_timeout = replication.engine.config.load().repl_timeout;
        send_within(repl_timeout, &mut connection.stream, b"\n").await.ok()?;
    }
}

struct PendingSync {
    replication: &'static Replication,
    greeting: ReplicaOptions,
    handle: Arc<ClientHandle>,
    request: SyncRequest,
}

impl PendingSync {
    fn resume(&self) -> Result<Option<(AcceptedSync, LogReader)>, Error> {
        let (replication, syncs) = (self.replication, &self.replication.replicas.syncs);
        let SyncRequest::Resume(point) = &self.request else { return Ok(None) };
        let shard = replication.shard();
        check(replication, &shard, &self.greeting)?;
        let can_resume =
            shard.includes(point, replication.log_state()) && !self.greeting.wants_snapshot_only;
        let Some(reader) = replication.engine.log.read_from(point.offset).filter(|_| can_resume)
        else {
            syncs.partial_refused.fetch_add(1, Relaxed);
            return Ok(None);
        };
        syncs.partial.fetch_add(1, Relaxed);
        let (id, epoch) = (&shard.history().id, shard.history().epoch.0);
        let reply = match self.greeting {
            ReplicaOptions { is_slotwise: true, .. } => {
                format!("+CONTINUE {id} {} {epoch}\r\n", replication.engine.log.end())
            }
            ReplicaOptions { takes_new_id: true, .. } => format!("+CONTINUE {id}\r\n"),
            _ => "+CONTINUE\r\n".to_owned(),
        };
        Ok(Some((self.register(reply, true), reader)))
    }

    fn sync_fully(
        &self,
        mut frozen: Frozen,
        permit: SemaphorePermit<'static>,
    ) -> Result<(AcceptedSync, LogReader, Option<OutgoingSnapshot>), Error> {
        let replication = self.replication;
        let holder = replication.follow_log(&frozen);
        let shard = replication.shard();
        check(replication, &shard, &self.greeting)?;
        let slots = Slot::all().filter(|_| !self.greeting.wants_no_keys);
        let mut rdb = replication.persistence.snapshot(&mut frozen, slots);
        if self.greeting.wants_no_functions {
            rdb.libraries.clear();
        }
        // Records that change no data are appended without a slot's lock, even during a freeze.
        let reader = replication.engine.log.read_from(rdb.offset).unwrap_or(holder);
        replication.replicas.syncs.full.fetch_add(1, Relaxed);
        let (id, offset, epoch) = (&shard.history().id, reader.position(), shard.history().epoch.0);
        let reply = match self.request {
            SyncRequest::Legacy => String::new(),
            _ if self.greeting.is_slotwise => format!("+FULLRESYNC {id} {offset} {epoch}\r\n"),
            _ => format!("+FULLRESYNC {id} {offset}\r\n"),
        };
        let accepted = self.register(reply, false);
        drop((shard, frozen));
        let snapshot = OutgoingSnapshot::start(replication, rdb, permit)
            .map_err(|error| Error::new(format!("Cannot start a snapshot: {error}")))?;
        Ok((accepted, reader, Some(snapshot)))
    }

    /// Called with the shard locked, so that a change of role either precedes it or ends it.
    fn register(&self, reply: String, is_online: bool) -> AcceptedSync {
        let Self { replication, greeting, handle, request } = self;
        let peer = handle.endpoints.peer.map(|peer| peer.ip().to_canonical().to_string());
        let progress =
            Progress { is_online, applied: None, on_disk: None, last_heard: Instant::now() };
        let replica = Arc::new(Replica {
            id: greeting.id,
            ip: greeting.ip.clone().or(peer).unwrap_or_else(|| "?".to_owned()),
            port: greeting.port,
            handle: handle.clone(),
            progress: progress.into(),
        });
        handle.profile().link = Some(ClientKind::Replica);
        replication.replicas.add(replica.clone());
        replication.size_backlog(&replication.engine.config.load());
        AcceptedSync {
            replication,
            replica,
            greeting: greeting.clone(),
            reply,
            term: replication.gate.term(),
            acknowledges: !matches!(request, SyncRequest::Legacy),
        }
    }
}
