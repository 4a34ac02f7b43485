//! One replica's link: its snapshot and the log go out, and its acknowledgements come in.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use slotwise_resp::{Args, parse_integer};
use tokio::io::{ReadHalf, WriteHalf};
use tokio::time::timeout;

use super::grant::Grant;
use super::spool::{self, Spooled};
use crate::engine::parse::Keyword;
use crate::log::{LogReader, Offset, ReaderDropped};
use crate::net::{Detached, LinkError, Requests, Stream, send_within};
use crate::persistence::Cut;
use crate::replication::history;
use crate::telemetry::Counter;

const BATCH: usize = 256 * 1024;
const CHECK_EVERY: Duration = Duration::from_millis(250);
const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// A replica sends nothing but acknowledgements.
const LONGEST_REQUEST: usize = 4096;
/// How long `repl-disable-tcp-nodelay` lets small writes gather.
const GATHERING: Duration = Duration::from_millis(40);

#[derive(Debug, thiserror::Error)]
pub(super) enum FeedError {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error("{0}; see client-output-buffer-limit")]
    Dropped(#[from] ReaderDropped),
    #[error("its snapshot could not be made: {0}")]
    Snapshot(#[from] std::io::Error),
    #[error("this node closed the link")]
    Killed,
}

/// Returns `Ok` only for a replica that wanted nothing but the snapshot.
pub(super) async fn run(
    grant: &Grant,
    connection: Detached,
    mut reader: LogReader,
    cut: Option<Cut>,
) -> Result<(), FeedError> {
    let (source, sink) = tokio::io::split(connection.stream);
    let mut feed = Feed { grant, sink };
    let watch = reader.watch();
    let send = async {
        feed.send(grant.reply.as_bytes()).await?;
        if let Some(cut) = cut {
            if grant.greeting.wants_snapshot_only {
                drop(reader);
                return feed.send_snapshot(cut).await;
            }
            feed.send_snapshot(cut).await?;
            feed.go_online().await;
        }
        match feed.send_log(&mut reader).await? {}
    };
    let outcome = tokio::select! {
        sent = send => sent,
        Err(error) = hear(grant, source, Requests::new(connection.input)) => Err(error.into()),
        Err(error) = enforce_limits(grant, watch) => Err(error),
        () = grant.replica.handle.killed() => Err(FeedError::Killed),
    };
    if let Err(FeedError::Dropped(ReaderDropped::TooFarBehind)) = outcome {
        connection.client.stats.add(Counter::OutputLimitDisconnections, 1);
    }
    outcome
}

struct Feed<'a> {
    grant: &'a Grant,
    sink: WriteHalf<Box<dyn Stream>>,
}

impl Feed<'_> {
    async fn send(&mut self, bytes: &[u8]) -> Result<(), LinkError> {
        let node = self.grant.node;
        node.stats.background().add(Counter::ReplicationOutputBytes, bytes.len() as u64);
        let patience = node.config.load().repl_timeout;
        send_within(patience, &mut self.sink, bytes).await
    }

    async fn send_snapshot(&mut self, cut: Cut) -> Result<(), FeedError> {
        let streams = self.grant.greeting.takes_marked_end;
        let mut spooled = spool::start(self.grant.node, cut, streams);
        if streams {
            let mark = history::fresh(0).id;
            self.send(format!("$EOF:{mark}\r\n").as_bytes()).await?;
            self.send_spooled(spooled).await?;
            return Ok(self.send(mark.as_bytes()).await?);
        }
        let length = loop {
            match timeout(KEEP_ALIVE, spooled.length()).await {
                Ok(length) => break length?,
                Err(_) => self.send(b"\n").await?,
            }
        };
        self.send(format!("${length}\r\n").as_bytes()).await?;
        self.send_spooled(spooled).await
    }

    async fn send_spooled(&mut self, mut spooled: Spooled) -> Result<(), FeedError> {
        while let Some(chunk) = spooled.next().await? {
            self.send(&chunk).await?;
        }
        Ok(())
    }

    async fn go_online(&mut self) {
        let (replica, replicas) = (&self.grant.replica, &self.grant.node.replication.replicas);
        {
            let mut progress = replica.progress.lock();
            (progress.is_online, progress.last_heard) = (true, Instant::now());
        }
        // A replica looks for the mark at the end of what it has read, so nothing may follow yet.
        if self.grant.greeting.takes_marked_end {
            replicas.wait_until(|| replica.has(0)).await;
        }
    }

    async fn send_log(&mut self, reader: &mut LogReader) -> Result<Infallible, FeedError> {
        let mut batch = Vec::new();
        loop {
            reader.readable().await?;
            let gathers = self.grant.node.config.load().repl_disable_tcp_nodelay;
            if gathers && reader.lag() < BATCH as u64 {
                tokio::time::sleep(GATHERING).await;
            }
            batch.clear();
            reader.read(&mut batch, BATCH)?;
            self.send(&batch).await?;
        }
    }
}

async fn hear(
    grant: &Grant,
    mut source: ReadHalf<Box<dyn Stream>>,
    mut requests: Requests,
) -> Result<Infallible, LinkError> {
    let (node, replica) = (grant.node, &grant.replica);
    loop {
        let mut latest = None;
        while let Some(acknowledged) = requests.next(|args, _| acknowledgement(args))? {
            latest = acknowledged.or(latest);
        }
        if let Some((applied, on_disk)) = latest {
            if applied > node.log.end() {
                return Err(LinkError::Protocol("it acknowledged more than was written".into()));
            }
            let was_silent = {
                let mut progress = replica.progress.lock();
                progress.on_disk = on_disk;
                progress.applied.replace(applied).is_none()
            };
            if let Some(id) = replica.id {
                node.replication.gate.confirm(node, grant.term, id, applied);
            }
            if was_silent {
                node.replication.replicas.count_those_in_touch(&node.config.load());
            }
            node.replication.replicas.note_change();
        }
        if requests.unparsed() > LONGEST_REQUEST {
            return Err(LinkError::Protocol("it sent a long request".into()));
        }
        requests.receive(&mut source).await?;
        // A replica that is loading sends empty lines.
        replica.progress.lock().last_heard = Instant::now();
    }
}

/// `REPLCONF ACK offset [FACK offset]`.
fn acknowledgement(args: Args) -> Option<(Offset, Option<Offset>)> {
    let offset = |word| Offset::try_from(parse_integer(word)?).ok();
    match args {
        [name, ack, applied, rest @ ..] if name.is("replconf") && ack.is("ack") => {
            let on_disk = match rest {
                [fack, on_disk] if fack.is("fack") => offset(on_disk),
                _ => None,
            };
            Some((offset(applied)?, on_disk))
        }
        _ => None,
    }
}

async fn enforce_limits(
    grant: &Grant,
    reader: crate::log::ReaderWatch,
) -> Result<Infallible, FeedError> {
    let mut over_soft_limit_since = None;
    loop {
        let config = grant.node.config.snapshot();
        let progress = grant.replica.progress();
        if progress.is_online
            && grant.acknowledges
            && progress.last_heard.elapsed() > config.repl_timeout
        {
            return Err(LinkError::Silent.into());
        }
        if !grant.greeting.wants_snapshot_only {
            let limit = config.client_output_buffer_limit.replica;
            // What the backlog holds anyway costs nothing more.
            let bound =
                |bytes: usize| (bytes > 0).then(|| bytes.max(config.repl_backlog_size) as u64);
            reader.set_max_lag(bound(limit.hard_bytes));
            reader.check()?;
            let is_over = bound(limit.soft_bytes).is_some_and(|bytes| reader.lag() > bytes);
            over_soft_limit_since =
                is_over.then(|| over_soft_limit_since.unwrap_or_else(Instant::now));
            if over_soft_limit_since.is_some_and(|since: Instant| since.elapsed() > limit.soft_time)
            {
                return Err(ReaderDropped::TooFarBehind.into());
            }
        }
        tokio::time::sleep(CHECK_EVERY).await;
    }
}
