//! Replacing this node's data with the master's snapshot.
//!
//! The old data stays until the new is known to be whole. Where both fit in memory, the new is
//! built beside it. Otherwise the snapshot is checked on its way to a file, and loaded from there.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::{Phase, SyncError, update};
use crate::config::Config;
use crate::keyspace::Staging;
use crate::log::Offset;
use crate::net::{Link, LinkError, send_within};
use crate::node::Node;
use crate::persistence::{self, Extras, Lineage, LoadError};
use crate::replication::{Copy, history};
use crate::telemetry::Counter;

const MARK_LENGTH: usize = 40;
const CHUNKS_IN_MEMORY: usize = 32;
const FILE_BUFFER: usize = 256 * 1024;
const KEEP_ALIVE: Duration = Duration::from_millis(500);
const RETRY_SAVING: Duration = Duration::from_secs(5);

enum Received {
    Staged(Staging, Extras),
    Checked(File),
}

pub(super) async fn receive(
    node: &'static Node,
    link: &mut Link,
    history: Lineage,
    offset: Offset,
) -> Result<(), SyncError> {
    update(node, |upstream| upstream.phase = Phase::Syncing { received: 0 });
    let end = End::parse(&link.line().await?)?;
    let (chunks, arriving) = mpsc::channel(CHUNKS_IN_MEMORY);
    let source = Arriving { chunks: arriving, chunk: io::Cursor::default() };
    let reading = tokio::task::spawn_blocking(move || read(node, source));
    download(node, link, end, chunks).await?;
    let loading = async {
        let received = reading.await.map_err(|error| error.to_string())??;
        // It moves into the task, which goes on to its end even if this link is given up.
        let changing = node.replication.changing.lock().await;
        let installing = tokio::task::spawn_blocking(move || {
            let _changing = changing;
            install(node, received, history, offset)
        });
        installing.await.map_err(|error| error.to_string())?
    };
    tokio::select! {
        loaded = loading => loaded.map_err(SyncError::Snapshot),
        never = keep_alive(link) => match never {},
    }
}

/// A link that breaks now is noticed later: the snapshot is still worth having.
async fn keep_alive(link: &mut Link) -> Infallible {
    loop {
        tokio::time::sleep(KEEP_ALIVE).await;
        let _ = send_within(link.patience, &mut link.stream, b"\n").await;
    }
}

enum End {
    After(u64),
    /// The snapshot is followed by this mark, and then by nothing until it is acknowledged.
    AtMark {
        mark: Vec<u8>,
        tail: Vec<u8>,
    },
}

impl End {
    fn parse(line: &[u8]) -> Result<Self, LinkError> {
        let length =
            |digits| Some(Self::After(slotwise_resp::parse_integer(digits)?.try_into().ok()?));
        let end = match line {
            [b'-', refusal @ ..] => {
                return Err(LinkError::Refused(String::from_utf8_lossy(refusal).into()));
            }
            [b'$', b'E', b'O', b'F', b':', mark @ ..] if mark.len() == MARK_LENGTH => {
                Some(Self::AtMark { mark: mark.to_vec(), tail: Vec::new() })
            }
            [b'$', digits @ ..] => length(digits),
            _ => None,
        };
        end.ok_or_else(|| LinkError::Protocol("a snapshot was expected".into()))
    }

    /// Takes the snapshot's bytes from `input`, and says whether they were its last.
    fn take(&mut self, input: &mut Vec<u8>) -> (Vec<u8>, bool) {
        match self {
            Self::After(left) => {
                let rest = input.split_off((*left).min(input.len() as u64) as usize);
                *left -= input.len() as u64;
                (std::mem::replace(input, rest), *left == 0)
            }
            Self::AtMark { mark, tail } => {
                tail.extend_from_slice(&input[input.len().saturating_sub(MARK_LENGTH)..]);
                tail.drain(..tail.len().saturating_sub(MARK_LENGTH));
                (std::mem::take(input), tail == mark)
            }
        }
    }
}

async fn download(
    node: &Node,
    link: &mut Link,
    mut end: End,
    chunks: mpsc::Sender<Vec<u8>>,
) -> Result<(), LinkError> {
    let mut received = 0;
    loop {
        let (chunk, is_last) = end.take(&mut link.input);
        received += chunk.len() as u64;
        node.stats.background().add(Counter::ReplicationInputBytes, chunk.len() as u64);
        update(node, |upstream| {
            (upstream.phase, upstream.last_heard) = (Phase::Syncing { received }, Instant::now())
        });
        // A reader that has left has failed, and will say why.
        if chunks.send(chunk).await.is_err() || is_last {
            return Ok(());
        }
        link.receive().await?;
    }
}

/// The snapshot as the loading thread reads it.
struct Arriving {
    chunks: mpsc::Receiver<Vec<u8>>,
    chunk: io::Cursor<Vec<u8>>,
}

impl BufRead for Arriving {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.chunk.fill_buf()?.is_empty()
            && let Some(next) = self.chunks.blocking_recv()
        {
            self.chunk = io::Cursor::new(next);
        }
        self.chunk.fill_buf()
    }

    fn consume(&mut self, amount: usize) {
        self.chunk.consume(amount);
    }
}

impl Read for Arriving {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.chunk.read(buffer)
    }
}

/// Writes to a file all that is read through it.
struct Copying<'a>(&'a mut Arriving, &'a File);

impl Read for Copying<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        self.1.write_all(&buffer[..length]).map(|()| length)
    }
}

fn read(node: &Node, mut source: Arriving) -> Result<Received, String> {
    let config = node.config.snapshot();
    let received = if has_room_for_two_copies(node, &config) {
        let staged = persistence::load_staged(&config, &mut source);
        staged.map(|(staging, extras)| Received::Staged(staging, extras))
    } else {
        let file = tempfile::tempfile_in(&config.dir).map_err(|error| {
            format!("cannot create a file in {}: {error}", config.dir.display())
        })?;
        let copying = BufReader::with_capacity(FILE_BUFFER, Copying(&mut source, &file));
        let extras = persistence::load_each(&config, copying, |_| Ok(()))
            .map_err(|error| error.to_string())?;
        crate::scripting::Libraries::load(&extras.libraries, &config)
            .map_err(|error| error.to_string())?;
        Ok(Received::Checked(file))
    };
    let received = received.map_err(|error: LoadError| error.to_string())?;
    // The mark is still to come, and the download must not take this reader for failed.
    while source.chunks.blocking_recv().is_some() {}
    Ok(received)
}

/// The new copy may be as large as `maxmemory`, and a pod has little room beyond that.
fn has_room_for_two_copies(node: &Node, config: &Config) -> bool {
    config.maxmemory == 0
        || node.keyspace.counts().keys == 0
        || (crate::memory::used() as u64) < config.maxmemory / 8
}

fn install(
    node: &'static Node,
    received: Received,
    history: Lineage,
    offset: Offset,
) -> Result<(), String> {
    let started = Instant::now();
    let whole = Copy::Held { intact: true };
    match received {
        Received::Staged(staging, extras) => swap(node, staging, &extras, whole, history, offset)?,
        Received::Checked(mut file) => {
            file.rewind().map_err(|error| error.to_string())?;
            // The keyspace is about to be empty for a while, and the files are the only copy then.
            let _files = persistence::hold_files(node);
            if node.replication.orders.is_pending() {
                return Err("this node's role is changing".into());
            }
            node.status.set_loading(true);
            let loaded = swap(
                node,
                Staging::default(),
                &Extras::default(),
                Copy::Nothing,
                history::fresh(0),
                0,
            )
            .and_then(|()| {
                let source = BufReader::with_capacity(FILE_BUFFER, file);
                persistence::load_staged(&node.config.snapshot(), source)
                    .map_err(|error| error.to_string())
            })
            .and_then(|(staging, extras)| swap(node, staging, &extras, whole, history, offset));
            node.status.set_loading(false);
            loaded?;
        }
    }
    let (keys, took) = (node.keyspace.counts().keys, started.elapsed().as_secs_f64());
    tracing::info!("The full sync has finished: {keys} keys, swapped in within {took:.3} seconds");
    node.workers.background().spawn_blocking(move || replace_files(node));
    Ok(())
}

fn swap(
    node: &'static Node,
    staging: Staging,
    extras: &Extras,
    copy: Copy,
    history: Lineage,
    offset: Offset,
) -> Result<(), String> {
    let replication = &node.replication;
    let mut frozen = node.keyspace.freeze();
    persistence::install(node, &mut frozen, staging, extras)?;
    let mut state = replication.state.lock();
    node.log.reset(offset);
    state.set_history(node, history);
    state.set_copy(node, copy);
    state.unsaved_syncs += usize::from(copy != Copy::Nothing);
    replication.replicas.disconnect_all();
    replication.gate.begin_term(node, true);
    Ok(())
}

fn replace_files(node: &'static Node) {
    while let Err(problem) = persistence::rebase(node) {
        tracing::warn!("The data of the full sync is not on disk yet: {problem}");
        std::thread::sleep(RETRY_SAVING);
    }
    node.replication.state.lock().unsaved_syncs -= 1;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_is_found_however_the_reads_split_it() {
        let mark = "0123456789".repeat(4);
        let sent = format!("snapshot{mark}").into_bytes();
        for size in 1..=sent.len() {
            let mut end = End::parse(format!("$EOF:{mark}").as_bytes()).unwrap();
            let ends: Vec<_> =
                sent.chunks(size).map(|read| end.take(&mut read.to_vec()).1).collect();
            assert_eq!(ends.iter().position(|&is_last| is_last), Some(ends.len() - 1));
        }
    }

    #[test]
    fn what_follows_a_counted_snapshot_is_left_for_the_stream() {
        let mut input = b"snapshot*1".to_vec();
        assert_eq!(End::parse(b"$8").unwrap().take(&mut input), (b"snapshot".to_vec(), true));
        assert_eq!(input, b"*1");
    }
}
