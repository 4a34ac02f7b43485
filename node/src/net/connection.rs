//! One client's connection: read a batch, run it, write its replies.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use slotwise_resp::{Limits, Reply, RequestParser, preview};
use tokio::io::AsyncWriteExt;

use super::wire::{Closed, Stream, Wire};
use crate::acl::Identity;
use crate::client::{Client, ClientHandle, Origin, Replies, Stranger};
use crate::config::OutputLimit;
use crate::engine::{self, Next, Takeover, Transaction, Waiter};
use crate::keyspace::PREFETCHED;
use crate::node::Node;
use crate::telemetry::Counter;

/// A batch ends at this much output, so that replies flow and other connections get a turn.
const BATCH_OUTPUT: usize = 256 * 1024;
/// With no output limit, requests wait unrun while this much is unsent. They are still read,
/// because many clients send a whole pipeline before they read any of it.
const BACKED_UP: usize = 64 << 20;
/// What a client that has not signed in may have waiting, in either direction.
const UNAUTHENTICATED_BUFFER: usize = 1 << 20;
const FAREWELL_TIME: Duration = Duration::from_secs(10);

pub(super) struct Arrival {
    pub handle: Arc<ClientHandle>,
    pub stranger: Stranger,
    pub worker: usize,
    pub external: bool,
}

/// A connection that a command has taken over. It stays in `CLIENT LIST` while that runs.
pub struct Detached {
    pub stream: Box<dyn Stream>,
    /// What the peer has sent beyond that command.
    pub input: Vec<u8>,
    pub client: Client,
}

struct Connection {
    node: &'static Node,
    client: Client,
    /// Until it first signs in.
    stranger: Option<Stranger>,
    wire: Wire,
    parser: RequestParser,
    over_soft_limit_since: Option<Instant>,
}

enum BatchEnd {
    NeedsInput,
    OutputFull,
    Request(Next),
}

pub(super) async fn serve(node: &'static Node, stream: Box<dyn Stream>, arrival: Arrival) {
    let handle = arrival.handle;
    let _listing = node.clients.list(&handle);
    handle.set_waker(&poll_fn(|task| Poll::Ready(task.waker().clone())).await);
    let mut client = Client::new(node, handle, Origin::Socket, Some(arrival.worker));
    client.external = arrival.external;
    client.identity = Identity::newcomer(&node.acl);
    let mut wire = Wire::new(stream, client.stats);
    if let Err(refusal) =
        client.identity.check_protected_mode(&node.config.load(), client.handle.endpoints.peer)
    {
        client.stats.add(Counter::ConnectionsRejected, 1);
        wire.out.error(refusal.text());
        wire.release();
        drop(tokio::time::timeout(FAREWELL_TIME, poll_fn(|task| wire.poll_send(task))).await);
        return;
    }
    let mut connection = Connection {
        node,
        client,
        stranger: Some(arrival.stranger),
        wire,
        parser: RequestParser::default(),
        over_soft_limit_since: None,
    };
    match connection.run().await {
        Ok(Some(takeover)) => {
            let Connection { client, wire, .. } = connection;
            let detached = Detached { input: wire.unread().to_vec(), stream: wire.stream, client };
            // It may block, and a worker has no thread to spare for that. A panic ends only it.
            let _ = node.workers.background().spawn(takeover(detached)).await;
        }
        // The client is going either way.
        Ok(None) => {
            drop(tokio::time::timeout(FAREWELL_TIME, connection.wire.stream.shutdown()).await)
        }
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
            self.stranger.take_if(|_| self.client.identity.is_authenticated());
            let waits = matches!(
                end,
                BatchEnd::Request(Next::Paused(_) | Next::Blocked(_) | Next::Deferred(_))
            );
            self.refresh_profile(waits);
            let unread = self.wire.unread().len();
            self.release_replies(waits).await?;
            match end {
                BatchEnd::NeedsInput if self.is_backed_up() => self.drain_some().await?,
                // More requests came while the replies were held, and the client may send no others.
                BatchEnd::NeedsInput if self.wire.unread().len() > unread => {}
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
                    let answer = self.wait_as(Some(&waiter), Box::pin(blocked.answer())).await?;
                    let reply = answer.accept(&mut self.client);
                    self.add_late_reply(reply);
                }
                BatchEnd::Request(Next::Deferred(answer)) => {
                    let name = self.client.last_command.map(|command| command.name);
                    let reply = match name {
                        Some("wait" | "waitaof") => self.wait(answer).await?,
                        _ => self.wait_out(answer).await?,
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
        let Self { node, client, wire, parser, .. } = self;
        let output_full = wire.out.len() + BATCH_OUTPUT;
        let max_bulk_len =
            node.config.load().proto_max_bulk_len.min(slotwise_store::Entry::MAX_KEY_LEN);
        let mut prefetched = 0;
        node.replication.gate.begin_batch(&mut client.exposure);
        loop {
            client.handle.collect_mail(&mut wire.out);
            if wire.out.len() > output_full {
                return BatchEnd::OutputFull;
            }
            let input = &wire.input[wire.consumed..];
            let len = match parser.parse(
                input,
                Limits { max_bulk_len, authenticated: client.identity.is_authenticated() },
            ) {
                Ok(Some(len)) if !client.handle.is_killed() => len,
                Ok(_) => return BatchEnd::NeedsInput,
                Err(error) => {
                    engine::report(node, client, &mut wire.out, &engine::Error::new(error));
                    return BatchEnd::Request(Next::Close);
                }
            };
            if len < input.len() && wire.consumed >= prefetched {
                prefetched = wire.consumed + prefetch(node, input);
            }
            let next = parser.with_args(input, |args| match args {
                [] => Next::Continue,
                _ => engine::execute(node, client, &mut wire.out, args),
            });
            if !matches!(next, Next::Contended(_) | Next::Paused(_)) {
                wire.consumed += len;
            }
            if !matches!(next, Next::Continue) {
                return BatchEnd::Request(next);
            }
        }
    }

    /// The one place where replies become free to leave the process.
    async fn release_replies(&mut self, waits: bool) -> Result<(), Closed> {
        if std::mem::take(&mut self.client.has_logged) {
            self.node.log.wake_readers();
        }
        let (aof, log) = (&self.node.persistence.aof, &self.node.log);
        let written = self.client.last_write;
        if aof.holds_back(written.max(self.client.last_seen)) {
            // Not in `wait`: a client that has closed only its sending half still gets its replies.
            Box::pin(aof.attempted(log, written.max(self.client.last_seen))).await;
            // While the disk fails, reads are answered and only writers wait on.
            if aof.holds_back(written) {
                self.wait(Box::pin(aof.stored(log, written))).await?;
            }
        }
        let (node, exposure) = (self.node, self.client.exposure.take());
        if node.replication.gate.holds(exposure) {
            self.client.handle.profile().blocked = true;
            // Hanging up is the only answer that claims neither success nor failure.
            let released = Box::pin(node.replication.gate.release(node, exposure));
            self.wait_out(released).await?.map_err(|_| Closed)?;
            self.client.handle.profile().blocked = waits;
        }
        self.wire.release();
        Ok(())
    }

    fn add_late_reply(&mut self, reply: Result<Reply, engine::Error>) {
        match reply {
            _ if self.client.replies != Replies::On => {}
            Ok(reply) => self.wire.out.raw(reply.as_bytes()),
            Err(error) => engine::report(self.node, &mut self.client, &mut self.wire.out, &error),
        }
    }

    /// Returns when there is more input, or mail.
    async fn receive(&mut self) -> Result<(), Closed> {
        let more_waits = poll_fn(|task| {
            let _sent = self.poll_output(task)?;
            if self.client.handle.collect_mail(&mut self.wire.out) {
                return Poll::Ready(Ok(false));
            }
            self.poll_input(task)
        });
        if more_waits.await? {
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    fn is_backed_up(&self) -> bool {
        self.wire.unsent() >= BACKED_UP && self.output_limit().hard_bytes == 0
    }

    async fn drain_some(&mut self) -> Result<(), Closed> {
        poll_fn(|task| {
            let _sent = self.poll_output(task)?;
            if !self.is_backed_up() {
                return Poll::Ready(Ok(()));
            }
            while self.poll_input(task)?.is_ready() {}
            Poll::Pending
        })
        .await?;
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Waits for `event`, while it sends what is released and notices if the client leaves.
    async fn wait<T>(&mut self, event: impl Future<Output = T>) -> Result<T, Closed> {
        self.wait_as(None, event).await
    }

    /// For a wait that the client did not ask for. One that has closed only its sending half still
    /// has its requests run and answered.
    async fn wait_out<T>(
        &mut self,
        mut event: impl Future<Output = T> + Unpin,
    ) -> Result<T, Closed> {
        match self.wait(&mut event).await {
            Err(Closed) if self.wire.input_ended => {
                Box::pin(tokio::time::timeout(FAREWELL_TIME, event)).await.map_err(|_| Closed)
            }
            outcome => outcome,
        }
    }

    /// Mail that the command of `waiter` causes, such as an invalidation, follows its reply.
    async fn wait_as<T>(
        &mut self,
        waiter: Option<&Waiter>,
        event: impl Future<Output = T>,
    ) -> Result<T, Closed> {
        let mut event = pin!(event);
        poll_fn(|task| {
            let (wire, handle) = (&mut self.wire, &self.client.handle);
            let mut pass_on_mail = || {
                if !wire.holds_replies() && handle.collect_mail(&mut wire.out) {
                    wire.release();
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
            while self.poll_input(task)?.is_ready() {}
            Poll::Pending
        })
        .await
    }

    async fn flush(&mut self) -> Result<(), Closed> {
        Box::pin(tokio::time::timeout(FAREWELL_TIME, poll_fn(|task| self.wire.poll_send(task))))
            .await
            .map_err(|_| Closed)?
    }

    fn poll_output(&mut self, task: &mut Context) -> Result<Poll<()>, Closed> {
        if self.client.handle.is_killed() {
            return Err(Closed);
        }
        let sent = self.wire.poll_send(task)?;
        if sent.is_ready() {
            self.over_soft_limit_since = None;
        } else if self.is_over_output_limit() {
            return Err(
                self.drop_for(Counter::OutputLimitDisconnections, "client-output-buffer-limit")
            );
        }
        Ok(sent)
    }

    fn poll_input(&mut self, task: &mut Context) -> Poll<Result<bool, Closed>> {
        let received = std::task::ready!(self.wire.poll_receive(task))?;
        let queued = self.client.transaction.as_ref().map_or(0, Transaction::memory_usage);
        let held = self.wire.unread().len() + self.parser.memory_usage() + queued;
        // No limit can be set below the one for strangers.
        if held > UNAUTHENTICATED_BUFFER
            && (!self.client.identity.is_authenticated()
                || held > self.node.config.load().client_query_buffer_limit)
        {
            return Poll::Ready(Err(
                self.drop_for(Counter::InputLimitDisconnections, "client-query-buffer-limit")
            ));
        }
        Poll::Ready(Ok(received))
    }

    fn output_limit(&self) -> OutputLimit {
        let limits = self.node.config.load().client_output_buffer_limit;
        match &self.client {
            client if !client.identity.is_authenticated() => {
                OutputLimit { hard_bytes: UNAUTHENTICATED_BUFFER, ..limits.normal }
            }
            // Mail cannot be held back as requests can, so these always have a limit.
            client
                if client.subscriptions.any() || client.monitoring || client.caching.is_some() =>
            {
                limits.pubsub
            }
            _ => limits.normal,
        }
    }

    fn is_over_output_limit(&mut self) -> bool {
        let (limit, unsent) = (self.output_limit(), self.wire.unsent());
        let over = |bytes| bytes > 0 && unsent >= bytes;
        self.over_soft_limit_since =
            over(limit.soft_bytes).then(|| self.over_soft_limit_since.unwrap_or_else(Instant::now));
        over(limit.hard_bytes)
            || self.over_soft_limit_since.is_some_and(|since| since.elapsed() > limit.soft_time)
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
        profile.last_active = crate::clock::now();
        (profile.input_bytes, profile.input_capacity) =
            (self.wire.unread().len(), self.wire.input.capacity());
        (profile.output_bytes, profile.output_capacity) =
            (self.wire.unsent(), self.wire.out.buffer_mut().capacity());
    }
}

/// Prefetches the keys of the requests that start `input`, and returns their length.
pub(super) fn prefetch(node: &'static Node, input: &[u8]) -> usize {
    let (mut keys, mut found, mut len) = ([&[][..]; PREFETCHED], 0, 0);
    for _ in 0..PREFETCHED {
        let Some(request) = preview(&input[len..]) else { break };
        len += request.len;
        if let Some(key) = request.likely_key {
            (keys[found], found) = (key, found + 1);
        }
    }
    node.keyspace.prefetch(&keys[..found]);
    len
}
