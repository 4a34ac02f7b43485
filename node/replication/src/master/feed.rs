//! One replica's link: its snapshot and the log go out, and its acknowledgements come in.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_engine::parse::Keyword;
use slotwise_engine::stats::Counter;
use slotwise_engine::{Detached, Stream};
use slotwise_log::{LogReader, ReaderDropped};
use slotwise_net::{PeerError, Requests, send_within};
use slotwise_resp::{Args, parse_integer};
use slotwise_runtime::select;
use slotwise_runtime::time::{Instant, timeout};
use slotwise_types::Offset;
use tokio::io::{ReadHalf, WriteHalf};

use super::limits::{self, ReplicaBuffers};
use super::overflow::Chunk;
use super::psync::AcceptedSync;
use super::snapshot::OutgoingSnapshot;
use super::stream::OutgoingStream;

pub(super) const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// A replica sends nothing but acknowledgements.
const MAX_REQUEST: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub(super) enum FeedError {
    #[error(transparent)]
    Link(#[from] PeerError),
    #[error("{0}; see client-output-buffer-limit")]
    Dropped(#[from] ReaderDropped),
    #[error("its snapshot could not be made: {0}")]
    Snapshot(#[from] std::io::Error),
    #[error("its spool file cannot be read: {0}")]
    Spool(std::io::Error),
    #[error("the volume is nearly full, and its spool files had to go")]
    VolumeFull,
    #[error(
        "it made no progress while writers waited for the memory that it held; see memory-limit"
    )]
    StalledWhileShort,
    #[error("writers waited too long for the memory that it held; see memory-limit")]
    SlowWhileShort,
    #[error("this node closed the link")]
    Killed,
}

/// Returns `Ok` only for a replica that wanted nothing but the snapshot.
pub(super) async fn run(
    accepted: &AcceptedSync,
    connection: Detached,
    reader: LogReader,
    snapshot: Option<OutgoingSnapshot>,
) -> Result<(), FeedError> {
    let (source, sink) = tokio::io::split(connection.stream);
    let stream = Some(OutgoingStream::new(accepted.replication, reader))
        .filter(|_| !accepted.greeting.wants_snapshot_only);
    let sent = AtomicU64::new(0);
    let buffers = ReplicaBuffers {
        log: stream.as_ref().map(|it| (it.reader.watch(), it.overflow.spool())),
        snapshot: snapshot.as_ref().map(|it| (it.handle.clone(), it.overflow.spool())),
        sent: &sent,
    };
    let mut feed = Feed { accepted, sink, sent: &sent };
    let outcome = select! {
        sent = feed.send_all(snapshot, stream) => sent,
        Err(error) = read_acknowledgements(accepted, source, Requests::new(connection.input)) => Err(error.into()),
        Err(error) = limits::enforce(accepted, &buffers) => Err(error),
        () = limits::volume_runs_out(&buffers) => Err(FeedError::VolumeFull),
        () = accepted.replica.handle.killed() => Err(FeedError::Killed),
    };
    if let Err(FeedError::Dropped(ReaderDropped::TooFarBehind)) = outcome {
        connection.client.stats.add(Counter::OutputLimitDisconnections, 1);
    }
    outcome
}

struct Feed<'a> {
    accepted: &'a AcceptedSync,
    sink: WriteHalf<Box<dyn Stream>>,
    sent: &'a AtomicU64,
}

impl Feed<'_> {
    async fn send_all(
        &mut self,
        snapshot: Option<OutgoingSnapshot>,
        mut stream: Option<OutgoingStream>,
    ) -> Result<(), FeedError> {
        self.send(self.accepted.reply.as_bytes()).await?;
        match (snapshot, &mut stream) {
            (Some(snapshot), None) => self.send_snapshot(snapshot).await?,
            (Some(snapshot), Some(stream)) => {
                let sync = async {
                    self.send_snapshot(snapshot).await?;
                    self.go_online().await;
                    Ok(())
                };
                select! {
                    synced = sync => synced,
                    Err(error) = stream.spool_as_needed() => Err(error),
                }?
            }
            (None, _) => {}
        }
        match stream {
            Some(stream) => match self.send_log(stream).await? {},
            None => Ok(()),
        }
    }

    async fn send(&mut self, bytes: &[u8]) -> Result<(), PeerError> {
        let replication = self.accepted.replication;
        replication
            .engine
            .stats
            .background()
            .add(Counter::ReplicationOutputBytes, bytes.len() as u64);
        let timeout = replication.engine.config.load().repl_timeout;
        send_within(timeout, &mut self.sink, bytes).await
    }

    async fn send_chunk(&mut self, chunk: &Chunk) -> Result<(), PeerError> {
        self.send(&chunk.bytes).await?;
        self.sent.fetch_add(chunk.bytes.len() as u64, Relaxed);
        Ok(())
    }

    async fn send_snapshot(&mut self, mut snapshot: OutgoingSnapshot) -> Result<(), FeedError> {
        if self.accepted.greeting.takes_marked_end {
            let mark = crate::replication::new_id();
            self.send(format!("$EOF:{mark}\r\n").as_bytes()).await?;
            self.send_chunks(snapshot).await?;
            return Ok(self.send(mark.as_bytes()).await?);
        }
        let length = {
            let mut spooling = pin!(snapshot.spool_whole());
            loop {
                match timeout(KEEP_ALIVE, &mut spooling).await {
                    Ok(length) => break length?,
                    Err(_) => self.send(b"\n").await?,
                }
            }
        };
        self.send(format!("${length}\r\n").as_bytes()).await?;
        self.send_chunks(snapshot).await
    }

    async fn send_chunks(&mut self, mut snapshot: OutgoingSnapshot) -> Result<(), FeedError> {
        while let Some(chunk) = snapshot.next().await? {
            select! {
                biased;
                sent = self.send_chunk(&chunk) => sent?,
                Err(error) = snapshot.spool_as_needed() => return Err(error.into()),
            }
        }
        Ok(())
    }

    async fn go_online(&mut self) {
        let (replica, replicas) = (&self.accepted.replica, &self.accepted.replication.replicas);
        {
            let mut progress = replica.progress.lock();
            (progress.is_online, progress.last_heard) = (true, Instant::now());
        }
        // A replica looks for the mark at the end of what it has read, so nothing may follow yet.
        if self.accepted.greeting.takes_marked_end {
            replicas.wait_until(|| replica.has(0)).await;
        }
    }

    async fn send_log(&mut self, mut stream: OutgoingStream) -> Result<Infallible, FeedError> {
        let mut chunk = Chunk::new();
        loop {
            stream.next(&mut chunk).await?;
            select! {
                biased;
                sent = self.send_chunk(&chunk) => sent?,
                Err(error) = stream.spool_as_needed() => return Err(error),
            }
        }
    }
}

async fn read_acknowledgements(
    accepted: &AcceptedSync,
    mut source: ReadHalf<Box<dyn Stream>>,
    mut requests: Requests,
) -> Result<Infallible, PeerError> {
    let (replication, replica) = (accepted.replication, &accepted.replica);
    loop {
        let mut latest = None;
        while let Some(acknowledged) = requests.next(|args, _| acknowledgement(args))? {
            latest = acknowledged.or(latest);
        }
        if let Some((applied, on_disk)) = latest {
            if applied > replication.engine.log.end() {
                return Err(PeerError::Protocol("it acknowledged more than was written".into()));
            }
            let was_silent = {
                let mut progress = replica.progress.lock();
                progress.on_disk = on_disk;
                progress.applied.replace(applied).is_none()
            };
            if let Some(id) = replica.id {
                replication.gate.confirm(&replication.engine.log, accepted.term, id, applied);
            }
            if was_silent {
                replication.replicas.count_good(&replication.engine.config.load());
            }
            replication.replicas.note_change();
        }
        if requests.unparsed() > MAX_REQUEST {
            return Err(PeerError::Protocol("it sent a long request".into()));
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
