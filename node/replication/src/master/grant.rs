//! Answering `PSYNC` and `SYNC`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_cluster::Role;
use slotwise_engine::clients::{ClientHandle, ClientKind, Greeting};
use slotwise_engine::keyspace::Frozen;
use slotwise_engine::{Detached, Error, Outcome};
use slotwise_log::LogReader;
use slotwise_net::send_within;
use slotwise_persistence::Cut;
use slotwise_runtime::select;
use slotwise_runtime::sync::SemaphorePermit;
use slotwise_runtime::time::{Instant, timeout};
use slotwise_types::{Offset, Slot};

use super::feed;
use super::registry::{Progress, Replica};
use super::snapshot::OutgoingSnapshot;
use crate::{Replication, State, follow_log, history};

/// Each snapshot has a thread, buffers and old values of its own. Further replicas wait their turn.
pub(crate) const FULL_SYNCS: usize = 4;

#[derive(Clone, Debug)]
pub enum SyncRequest {
    /// `SYNC`, which has no reply line and whose sender never acknowledges.
    Legacy,
    Anew,
    Resume {
        id: String,
        offset: Offset,
    },
}

/// A replica's place in the master's registry, and all that it will be sent.
pub(super) struct Grant {
    pub replication: &'static Replication,
    pub replica: Arc<Replica>,
    pub greeting: Greeting,
    pub reply: String,
    pub term: u64,
    pub acknowledges: bool,
}

impl Drop for Grant {
    fn drop(&mut self) {
        let replicas = &self.replication.replicas;
        replicas.disconnect(|replica| std::ptr::eq(replica, &*self.replica));
        replicas.count_those_in_touch(&self.replication.engine.config.load());
    }
}

impl SyncRequest {
    /// An error here leaves the connection open, for the replica to ask again.
    pub fn check(replication: &Replication, greeting: &Greeting) -> Outcome {
        may_grant(replication, &replication.state.lock(), greeting)
    }
}

fn may_grant(replication: &Replication, state: &State, greeting: &Greeting) -> Outcome {
    let refuse = |reason| Err(Error::coded(format!("NOMASTERLINK Can't SYNC while {reason}")));
    if replication.failover.is_running() {
        return refuse("failing over");
    }
    if replication.orders.is_pending() {
        return refuse("changing role");
    }
    if state.upstream.as_ref().is_some_and(|upstream| !upstream.is_up()) {
        return refuse("not connected with my master");
    }
    match (replication.view(), greeting.id) {
        (None, _) if replication.engine.config.load().cluster_enabled => {
            refuse("joining the cluster")
        }
        (Some(view), _) if view.role == Role::Held => refuse("my replicas may hold a better copy"),
        (Some(view), Some(id)) if !view.may_sync(id) => refuse("you are not known as my replica"),
        _ => Ok(()),
    }
}

pub async fn serve(
    replication: &'static Replication,
    mut connection: Detached,
    request: SyncRequest,
) {
    let greeting = connection.client.greeting.take().map(|greeting| *greeting).unwrap_or_default();
    let asker = Asker { replication, greeting, handle: connection.client.handle.clone(), request };
    let granted = match asker.resume() {
        Ok(Some((grant, reader))) => Ok((grant, reader, None)),
        Ok(None) => match wait_for_turn(replication, &mut connection).await {
            Some(permit) => {
                replication
                    .engine
                    .keyspace
                    .with_frozen(|frozen| asker.sync_fully(frozen, permit))
                    .await
            }
            None => return,
        },
        Err(error) => Err(error),
    };
    match granted {
        Ok((grant, reader, snapshot)) => {
            let (ip, port) = (&grant.replica.ip, grant.replica.port);
            let kind = if snapshot.is_some() { "a full sync" } else { "a partial resync" };
            tracing::info!("Replica {ip}:{port} gets {kind}, from offset {}", reader.position());
            match feed::run(&grant, connection, reader, snapshot).await {
                Ok(()) => tracing::info!("Sent a snapshot to {ip}:{port}"),
                Err(reason) => tracing::warn!("Lost replica {ip}:{port}: {reason}"),
            }
        }
        Err(error) => {
            let (patience, line) =
                (replication.engine.config.load().repl_timeout, format!("-{error}\r\n"));
            // The connection ends either way.
            let _ = send_within(patience, &mut connection.stream, line.as_bytes()).await;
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

struct Asker {
    replication: &'static Replication,
    greeting: Greeting,
    handle: Arc<ClientHandle>,
    request: SyncRequest,
}

impl Asker {
    fn resume(&self) -> Result<Option<(Grant, LogReader)>, Error> {
        let (replication, syncs) = (self.replication, &self.replication.replicas.syncs);
        let SyncRequest::Resume { id, offset } = &self.request else { return Ok(None) };
        let state = replication.state.lock();
        may_grant(replication, &state, &self.greeting)?;
        let can_resume =
            history::includes(&state.history, id, *offset) && !self.greeting.wants_snapshot_only;
        let Some(reader) = replication.engine.log.read_from(*offset).filter(|_| can_resume) else {
            syncs.partial_refused.fetch_add(1, Relaxed);
            return Ok(None);
        };
        syncs.partial.fetch_add(1, Relaxed);
        let (id, epoch) = (&state.history.id, state.history.epoch);
        let reply = match self.greeting {
            Greeting { is_slotwise: true, .. } => {
                format!("+CONTINUE {id} {} {epoch}\r\n", replication.engine.log.end())
            }
            Greeting { takes_new_id: true, .. } => format!("+CONTINUE {id}\r\n"),
            _ => "+CONTINUE\r\n".to_owned(),
        };
        Ok(Some((self.register(reply, true), reader)))
    }

    fn sync_fully(
        &self,
        mut frozen: Frozen,
        permit: SemaphorePermit<'static>,
    ) -> Result<(Grant, LogReader, Option<OutgoingSnapshot>), Error> {
        let replication = self.replication;
        let holder = follow_log(replication, &frozen);
        let state = replication.state.lock();
        may_grant(replication, &state, &self.greeting)?;
        let slots = Slot::all().filter(|_| !self.greeting.wants_no_keys);
        let mut cut = Cut::new(replication.persistence, &mut frozen, slots);
        if self.greeting.wants_no_functions {
            cut.libraries.clear();
        }
        // Records that change no data are appended without a slot's lock, even during a freeze.
        let reader = replication.engine.log.read_from(cut.offset).unwrap_or(holder);
        replication.replicas.syncs.full.fetch_add(1, Relaxed);
        let (id, offset, epoch) = (&state.history.id, reader.position(), state.history.epoch);
        let reply = match self.request {
            SyncRequest::Legacy => String::new(),
            _ if self.greeting.is_slotwise => format!("+FULLRESYNC {id} {offset} {epoch}\r\n"),
            _ => format!("+FULLRESYNC {id} {offset}\r\n"),
        };
        let grant = self.register(reply, false);
        drop((state, frozen));
        let snapshot = OutgoingSnapshot::start(replication, cut, permit)
            .map_err(|error| Error::new(format!("Cannot start a snapshot: {error}")))?;
        Ok((grant, reader, Some(snapshot)))
    }

    /// Called with the state locked, so that a change of role either precedes it or ends it.
    fn register(&self, reply: String, is_online: bool) -> Grant {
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
        super::size_backlog(replication, &replication.engine.config.load());
        Grant {
            replication,
            replica,
            greeting: greeting.clone(),
            reply,
            term: replication.gate.term(),
            acknowledges: !matches!(request, SyncRequest::Legacy),
        }
    }
}
