//! One client's connection: read a batch, run it, write its replies.

mod intake;
mod output;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use intake::ReadAhead;
use slotwise_engine as engine;
use slotwise_engine::acl::Identity;
use slotwise_engine::clients::{ClientHandle, Origin, Stranger};
use slotwise_engine::stats::Counter;
use slotwise_engine::upkeep::Grant;
use slotwise_engine::{Client, Detached, Flags, Next, Replies, Stream, Takeover, Waiter};
use slotwise_resp::{Limits, Reply};
use slotwise_runtime::time::{self, Instant};
use tokio::io::AsyncWriteExt;

use super::wire::{Closed, Wire};
use crate::Backend;

/// What a client that has not signed in may have waiting, in either direction.
const UNAUTHENTICATED_BUFFER: usize = 1 << 20;
const FAREWELL_TIME: Duration = Duration::from_secs(10);

pub struct Arrival {
    pub handle: Arc<ClientHandle>,
    pub stranger: Stranger,
    pub worker: usize,
    pub external: bool,
}

struct Connection {
    backend: &'static Backend,
    client: Client,
    /// Until it first signs in.
    stranger: Option<Stranger>,
    wire: Wire,
    /// The last read filled its room.
    more_waits: bool,
    /// The room for the large request that is arriving.
    grant: Option<Box<Grant>>,
    /// Wakes a connection that stopped reading because memory was short.
    eased: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    /// How much of the output may be mail.
    unsent_mail: usize,
    /// The output that the profile shows.
    shown_output: usize,
    over_soft_limit_since: Option<Instant>,
}

enum BatchEnd {
    NeedsInput,
    OutputFull,
    Request(Next),
}

pub async fn serve(backend: &'static Backend, stream: Box<dyn Stream>, arrival: Arrival) {
    let handle = arrival.handle;
    let _listing = backend.engine.clients.list(&handle);
    handle.set_waker(&poll_fn(|task| Poll::Ready(task.waker().clone())).await);
    let mut client = Client::new(backend.engine, handle, Origin::Socket, Some(arrival.worker));
    client.external = arrival.external;
    client.identity = Identity::newcomer(&backend.engine.acl);
    let mut wire = Wire::new(stream, client.stats);
    if let Err(refusal) = client
        .identity
        .check_protected_mode(&backend.engine.config.load(), client.handle.endpoints.peer)
    {
        client.stats.add(Counter::ConnectionsRejected, 1);
        wire.out.error(refusal.text());
        wire.release();
        drop(time::timeout(FAREWELL_TIME, poll_fn(|task| wire.poll_send(task))).await);
        return;
    }
    let mut connection = Connection {
        backend,
        client,
        stranger: Some(arrival.stranger),
        wire,
        more_waits: false,
        grant: None,
        eased: None,
        unsent_mail: 0,
        shown_output: 0,
        over_soft_limit_since: None,
    };
    match connection.run().await {
        Ok(Some(takeover)) => {
            let Connection { client, wire, .. } = connection;
            let detached =
                Detached { input: wire.input.unread().to_vec(), stream: wire.stream, client };
            // It may block, and a worker has no thread to spare for that. A panic ends only it.
            let _ = backend.engine.workers.background().spawn(takeover(detached)).await;
        }
        // The client is going either way.
        Ok(None) => drop(time::timeout(FAREWELL_TIME, connection.wire.stream.shutdown()).await),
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
            self.wire.charge();
            if self.client.expiries_added > 0 {
                let added = std::mem::take(&mut self.client.expiries_added);
                self.backend.engine.sweeper.keep_pace(self.backend.engine, added);
            }
            self.stranger.take_if(|_| self.client.identity.is_authenticated());
            let waits = matches!(
                end,
                BatchEnd::Request(Next::Paused(_) | Next::Blocked(_) | Next::Deferred(_))
            );
            self.refresh_profile(waits);
            let unread = self.wire.input.held();
            self.release_replies(waits).await?;
            match end {
                // A large word that has its room is read to its end, while replies go out.
                BatchEnd::NeedsInput if self.is_backed_up() && self.wire.input.missing() == 0 => {
                    self.drain_some().await?
                }
                // More requests came while the replies were held, and the client may send no others.
                BatchEnd::NeedsInput if self.wire.input.held() > unread => {}
                BatchEnd::NeedsInput => self.receive().await?,
                BatchEnd::OutputFull => self.drain_some().await?,
                BatchEnd::Request(Next::Continue | Next::WantsKeys(_)) => {}
                BatchEnd::Request(Next::Contended(turn)) => match self.wait_out(turn).await {
                    // A client that has closed only its sending half waits as long as any other.
                    Err(Closed) if self.wire.input_ended => {}
                    outcome => outcome?,
                },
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
                        self.wait_out(answer).await?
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
        let output_full = self.wire.out.len() + output::batch_output();
        let max_bulk_len =
            backend.engine.config.load().proto_max_bulk_len.min(slotwise_store::Entry::MAX_KEY_LEN);
        let mut prefetched = 0;
        backend.gate.begin_batch(&mut self.client.required);
        loop {
            self.collect_mail();
            let Self { client, wire: Wire { input, out, .. }, .. } = self;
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
            // Hanging up is the only answer that claims neither success nor failure.
            let released = Box::pin(backend.gate.release(&backend.engine.log, required));
            self.wait_out(released).await?.map_err(|_| Closed)?;
            self.client.handle.profile().blocked = waits;
        }
        self.wire.release();
        Ok(())
    }

    fn add_late_reply(&mut self, reply: Result<Reply, engine::Error>) {
        match reply {
            _ if self.client.replies != Replies::On => {}
            Ok(reply) => self.wire.out.append(reply),
            Err(error) => {
                engine::report(self.backend.engine, &mut self.client, &mut self.wire.out, &error)
            }
        }
    }

    /// Waits for `event`, while it sends what is released and notices if the client leaves.
    async fn wait<T>(&mut self, event: impl Future<Output = T>) -> Result<T, Closed> {
        self.wait_as(None, ReadAhead::Little, event).await
    }

    /// For a wait that the client did not ask for. One that has closed only its sending half still
    /// has its requests run and answered.
    async fn wait_out<T>(
        &mut self,
        mut event: impl Future<Output = T> + Unpin,
    ) -> Result<T, Closed> {
        match self.wait(&mut event).await {
            Err(Closed) if self.wire.input_ended => {
                Box::pin(time::timeout(FAREWELL_TIME, event)).await.map_err(|_| Closed)
            }
            outcome => outcome,
        }
    }

    /// Mail that the command of `waiter` causes, such as an invalidation, follows its reply.
    async fn wait_as<T>(
        &mut self,
        waiter: Option<&Waiter>,
        read_ahead: ReadAhead,
        event: impl Future<Output = T>,
    ) -> Result<T, Closed> {
        let mut event = pin!(event);
        self.wire.free_input();
        poll_fn(|task| {
            let mut pass_on_mail = || {
                if !self.wire.holds_replies() && self.collect_mail() {
                    self.wire.release();
                }
            };
            match waiter {
                Some(waiter) => waiter.while_unanswered(pass_on_mail),
                None => pass_on_mail(),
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

    fn drop_for(&self, counter: Counter, option: &str) -> Closed {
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
        let Wire { input, out, .. } = &self.wire;
        (profile.input_bytes, profile.input_capacity) = (input.held(), input.capacity());
        (profile.output_bytes, profile.output_capacity) = (out.len(), out.capacity());
        profile.unsent_mail = self.unsent_mail;
        profile.has_claim = self.grant.is_some() || self.client.room_deadline.is_some();
        self.shown_output = out.len();
    }
}
