//! One client's connection: read a batch, run it, write its replies.

mod input;
mod output;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use input::ReadAhead;
use slotwise_engine as engine;
use slotwise_engine::acl::Identity;
use slotwise_engine::clients::{ClientHandle, Origin, UnauthenticatedGuard};
use slotwise_engine::stats::Counter;
use slotwise_engine::upkeep::MemoryGrant;
use slotwise_engine::{Client, Detached, Flags, Next, Replies, Stream, Takeover, Waiter};
use slotwise_resp::{Limits, Reply};
use slotwise_runtime::time::{self, Instant};
use tokio::io::AsyncWriteExt;

use super::socket::{BufferedSocket, Closed};
use crate::Backend;

/// What a client that has not authenticated may have waiting, in either direction.
const UNAUTHENTICATED_BUFFER: usize = 1 << 20;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Accepted {
    pub handle: Arc<ClientHandle>,
    pub unauthenticated: UnauthenticatedGuard,
    pub worker: usize,
    pub external: bool,
}

struct Connection {
    backend: &'static Backend,
    client: Client,
    /// Until it first authenticates.
    unauthenticated: Option<UnauthenticatedGuard>,
    socket: BufferedSocket,
    /// The last read filled the buffer, so more input is likely waiting.
    more_input_likely: bool,
    /// The memory reserved for the large request that is arriving.
    grant: Option<Box<MemoryGrant>>,
    /// Wakes a connection that stopped reading because memory was short.
    pressure_relieved: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    /// How much of the output may be push messages.
    unsent_pushes: usize,
    /// The output that the profile shows.
    shown_output: usize,
    over_soft_limit_since: Option<Instant>,
}

enum BatchEnd {
    NeedsInput,
    OutputFull,
    Request(Next),
}

pub async fn serve(backend: &'static Backend, stream: Box<dyn Stream>, accepted: Accepted) {
    let handle = accepted.handle;
    let _listing = backend.engine.clients.list(&handle);
    handle.set_waker(&poll_fn(|task| Poll::Ready(task.waker().clone())).await);
    let mut client = Client::new(backend.engine, handle, Origin::Socket, Some(accepted.worker));
    client.external = accepted.external;
    client.identity = Identity::initial(&backend.engine.acl);
    let mut socket = BufferedSocket::new(stream, client.stats);
    if let Err(refusal) = client
        .identity
        .check_protected_mode(&backend.engine.config.load(), client.handle.endpoints.peer)
    {
        client.stats.add(Counter::ConnectionsRejected, 1);
        socket.out.error(refusal.text());
        socket.release();
        drop(time::timeout(CLOSE_TIMEOUT, poll_fn(|task| socket.poll_send(task))).await);
        return;
    }
    let mut connection = Connection {
        backend,
        client,
        unauthenticated: Some(accepted.unauthenticated),
        socket,
        more_input_likely: false,
        grant: None,
        pressure_relieved: None,
        unsent_pushes: 0,
        shown_output: 0,
        over_soft_limit_since: None,
    };
    match connection.run().await {
        Ok(Some(takeover)) => {
            let Connection { client, socket, .. } = connection;
            let detached =
                Detached { input: socket.input.unread().to_vec(), stream: socket.stream, client };
            // It may block, and a worker has no thread to spare for that. A panic ends only it.
            let _ = backend.engine.workers.background().spawn(takeover(detached)).await;
        }
        // The client is going either way.
        Ok(None) => drop(time::timeout(CLOSE_TIMEOUT, connection.socket.stream.shutdown()).await),
        Err(Closed) => {}
    }
}

impl Connection {
    async fn run(&mut self) -> Result<Option<Takeover>, Closed> {
        loop {
            let end = self.run_batch();
            if !matches!(end, BatchEnd::Request(Next::Contended(_))) {
                // Its place in a lock's queue would hold up others while it waits for something else.
                self.client.ticket = None;
            }
            self.socket.charge();
            if self.client.expiries_added > 0 {
                let added = std::mem::take(&mut self.client.expiries_added);
                self.backend.engine.sweeper.keep_pace(self.backend.engine, added);
            }
            self.unauthenticated.take_if(|_| self.client.identity.is_authenticated());
            let waits = matches!(
                end,
                BatchEnd::Request(Next::Paused(_) | Next::Blocked(_) | Next::Deferred(_))
            );
            self.refresh_profile(waits);
            let unread = self.socket.input.held();
            self.release_replies(waits).await?;
            match end {
                // A large word that has its memory is read to its end, while replies go out.
                BatchEnd::NeedsInput if self.is_backed_up() && self.socket.input.missing() == 0 => {
                    self.drain_some().await?
                }
                // More requests came while the replies were held, and the client may send no others.
                BatchEnd::NeedsInput if self.socket.input.held() > unread => {}
                BatchEnd::NeedsInput => self.receive().await?,
                BatchEnd::OutputFull => self.drain_some().await?,
                BatchEnd::Request(Next::Continue | Next::WantsKeys(_)) => {}
                BatchEnd::Request(Next::Contended(turn)) => {
                    match self.wait_despite_half_close(turn).await {
                        // A client that has closed only its sending half waits as long as any other.
                        Err(Closed) if self.socket.input_ended => {}
                        outcome => outcome?,
                    }
                }
                BatchEnd::Request(Next::Paused(pause)) => self.wait(Box::pin(pause.wait())).await?,
                BatchEnd::Request(Next::Blocked(mut blocked)) => {
                    let waiter = blocked.waiter();
                    let answer = Box::pin(blocked.answer());
                    let answer = self.wait_as(Some(&waiter), ReadAhead::Everything, answer).await?;
                    let reply = answer.accept(&mut self.client);
                    self.add_late_reply(reply);
                }
                BatchEnd::Request(Next::Deferred(answer)) => {
                    let flags = self.client.last_command.map(|command| command.flags);
                    let reply = if flags.unwrap_or_default().contains(Flags::WAITS_ON_REQUEST) {
                        self.wait_as(None, ReadAhead::Everything, answer).await?
                    } else {
                        self.wait_despite_half_close(answer).await?
                    };
                    self.add_late_reply(reply);
                }
                BatchEnd::Request(Next::TakenOver(takeover)) => {
                    return self.flush().await.map(|()| Some(takeover));
                }
                BatchEnd::Request(Next::Close) => return self.flush().await.map(|()| None),
            }
        }
    }

    fn run_batch(&mut self) -> BatchEnd {
        let backend = self.backend;
        let output_full = self.socket.out.len() + output::batch_output();
        let max_bulk_len =
            backend.engine.config.load().proto_max_bulk_len.min(slotwise_store::Entry::MAX_KEY_LEN);
        let mut prefetched = 0;
        backend.gate.begin_batch(&mut self.client.required);
        loop {
            self.collect_pushes();
            let Self { client, socket: BufferedSocket { input, out, .. }, .. } = self;
            if out.len() > output_full {
                return BatchEnd::OutputFull;
            }
            let limits = Limits { max_bulk_len, authenticated: client.identity.is_authenticated() };
            let len = match input.parse(limits) {
                Ok(Some(len)) if !client.handle.is_killed() => len,
                Ok(_) => return BatchEnd::NeedsInput,
                Err(error) => {
                    engine::report(backend.engine, client, out, &engine::Error::new(error));
                    return BatchEnd::Request(Next::Close);
                }
            };
            if prefetched == 0 && len < input.unread().len() {
                prefetched = backend.engine.keyspace.prefetch_requests(input.unread());
            }
            // The request is resident now, and running it may need a grant of its own.
            self.grant = None;
            let next = if input.is_skipped() {
                engine::refuse_too_large(backend.engine, client, out)
            } else {
                input.with_request(|request| match request.args {
                    [] => Next::Continue,
                    _ => engine::execute(backend.engine, client, out, request),
                })
            };
            if !matches!(next, Next::Contended(_) | Next::Paused(_)) {
                input.consume();
                prefetched = prefetched.saturating_sub(len);
            }
            if !matches!(next, Next::Continue) {
                return BatchEnd::Request(next);
            }
        }
    }

    /// The one place where replies become free to leave the process.
    async fn release_replies(&mut self, waits: bool) -> Result<(), Closed> {
        if std::mem::take(&mut self.client.has_logged) {
            self.backend.engine.log.wake_readers();
        }
        let (aof, log) = (self.backend.aof, &self.backend.engine.log);
        let written = self.client.last_write;
        if aof.holds_back(written.max(self.client.last_seen)) {
            // Not in `wait`: a client that has closed only its sending half still gets its replies.
            Box::pin(aof.attempted(log, written.max(self.client.last_seen))).await;
            // While the disk fails, reads are answered and only writers wait on.
            if aof.holds_back(written) {
                self.wait(Box::pin(aof.stored(log, written))).await?;
            }
        }
        let (backend, required) = (self.backend, self.client.required.take());
        if backend.gate.holds(required) {
            self.client.handle.profile().blocked = true;
            // If the outcome is indeterminate the connection is closed, as any reply would claim one.
            let released = Box::pin(backend.gate.release(&backend.engine.log, required));
            self.wait_despite_half_close(released).await?.map_err(|_| Closed)?;
            self.client.handle.profile().blocked = waits;
        }
        self.socket.release();
        Ok(())
    }

    fn add_late_reply(&mut self, reply: Result<Reply, engine::Error>) {
        match reply {
            _ if self.client.replies != Replies::On => {}
            Ok(reply) => self.socket.out.append(reply),
            Err(error) => {
                engine::report(self.backend.engine, &mut self.client, &mut self.socket.out, &error)
            }
        }
    }

    /// Waits for `event`, while it sends what is released and notices if the client leaves.
    async fn wait<T>(&mut self, event: impl Future<Output = T>) -> Result<T, Closed> {
        self.wait_as(None, ReadAhead::Little, event).await
    }

    /// For a wait that the client did not ask for. One that has closed only its sending half still
    /// has its requests run and answered.
    async fn wait_despite_half_close<T>(
        &mut self,
        mut event: impl Future<Output = T> + Unpin,
    ) -> Result<T, Closed> {
        match self.wait(&mut event).await {
            Err(Closed) if self.socket.input_ended => {
                Box::pin(time::timeout(CLOSE_TIMEOUT, event)).await.map_err(|_| Closed)
            }
            outcome => outcome,
        }
    }

    /// A push that the command of `waiter` causes, such as an invalidation, follows its reply.
    async fn wait_as<T>(
        &mut self,
        waiter: Option<&Waiter>,
        read_ahead: ReadAhead,
        event: impl Future<Output = T>,
    ) -> Result<T, Closed> {
        let mut event = pin!(event);
        self.socket.free_input();
        poll_fn(|task| {
            let mut forward_pushes = || {
                if !self.socket.holds_replies() && self.collect_pushes() {
                    self.socket.release();
                }
            };
            match waiter {
                Some(waiter) => waiter.while_unanswered(forward_pushes),
                None => forward_pushes(),
            }
            let _sent = self.poll_output(task)?;
            if let Poll::Ready(result) = event.as_mut().poll(task) {
                return Poll::Ready(Ok(result));
            }
            self.read_ahead(task, read_ahead)?;
            Poll::Pending
        })
        .await
    }

    fn close_for(&self, counter: Counter, option: &str) -> Closed {
        let handle = &self.client.handle;
        tracing::warn!(
            "Closing client {} at {}: it is over its {option}",
            handle.id,
            handle.endpoints.peer_text
        );
        self.client.stats.add(counter, 1);
        Closed
    }

    fn refresh_profile(&mut self, blocked: bool) {
        let mut profile = self.client.handle.profile();
        self.client.describe(&mut profile);
        profile.blocked = blocked;
        profile.last_active = slotwise_engine::clock::now();
        let BufferedSocket { input, out, .. } = &self.socket;
        (profile.input_bytes, profile.input_capacity) = (input.held(), input.capacity());
        (profile.output_bytes, profile.output_capacity) = (out.len(), out.capacity());
        profile.unsent_pushes = self.unsent_pushes;
        profile.awaits_or_holds_memory =
            self.grant.is_some() || self.client.memory_deadline.is_some();
        self.shown_output = out.len();
    }
}
