//! Replacing this node's data with the master's snapshot.
//!
//! The old data stays until the new is known to be whole. Where both fit in memory, the new is
//! built beside it. Otherwise the snapshot is checked on its way to a file, and loaded from there.

use std::convert::Infallible;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::time::Duration;

use slotwise_config::Config;
use slotwise_engine::keyspace::TempKeyspace;
use slotwise_memory as memory;
use slotwise_memory::{Charge, Purpose};
use slotwise_net::{PeerConnection, send_within};
use slotwise_persistence as persistence;
use slotwise_persistence::{Ceiling, CeilingReader, RdbMetadata, Spool};
use slotwise_runtime::time::{self, Instant};
use slotwise_runtime::{probe, select, task, thread};
use slotwise_shard::{History, NewTerm, Shard};
use slotwise_types::Offset;

use super::SyncError;
use super::download::{self, SnapshotEnd, SnapshotReader, download};
use super::handshake::MasterConnection;
use crate::replication::{Replication, new_id};

const FILE_BUFFER: usize = 256 * 1024;
/// A snapshot says within this many bytes how much memory its master used.
const HEADER_LENGTH: usize = 256;
const KEEP_ALIVE: Duration = Duration::from_millis(500);
const RETRY_SAVING: Duration = Duration::from_secs(5);
const FREEING_POLL: Duration = Duration::from_millis(5);

enum Received {
    Staged(TempKeyspace, RdbMetadata),
    Checked(Spool),
}

pub(super) async fn receive(
    replication: &'static Replication,
    connection: &mut MasterConnection,
    history: History,
    offset: Offset,
) -> Result<(), SyncError> {
    let (link, is_slotwise, mut ran_out_of_memory) =
        (&mut connection.link, connection.is_slotwise, false);
    replication.update_link(|link, now| {
        link.syncing(0, now);
        ran_out_of_memory = link.ran_out_of_memory();
    });
    let end = SnapshotEnd::parse(&link.line().await?)?;
    let (chunks, source) = download::channel();
    let reading =
        task::spawn_blocking(move || read(replication, source, is_slotwise, ran_out_of_memory));
    download(replication, link, end, chunks).await?;
    let loading = async {
        let received = reading.await.map_err(unloadable)??;
        // It moves into the task, which goes on to its end even if this link is given up.
        let applying = replication.applying.lock().await;
        let installing = task::spawn_blocking(move || {
            let _applying = applying;
            install(replication, received, history, offset)
        });
        installing.await.map_err(unloadable)?.map_err(unloadable)
    };
    select! {
        loaded = loading => loaded,
        never = keep_alive(link) => match never {},
    }
}

/// A link that breaks now is noticed later: the snapshot is still worth having.
async fn keep_alive(link: &mut PeerConnection) -> Infallible {
    loop {
        time::sleep(KEEP_ALIVE).await;
        let _ = send_within(link.io_timeout, &mut link.stream, b"\n").await;
    }
}

fn unloadable(error: impl ToString) -> SyncError {
    SyncError::Snapshot(error.to_string())
}

fn read(
    replication: &Replication,
    mut source: SnapshotReader,
    is_slotwise: bool,
    ran_out_of_memory: bool,
) -> Result<Received, SyncError> {
    let config = replication.engine.config.snapshot();
    let master_memory =
        persistence::used_memory_of(source.peek(HEADER_LENGTH).map_err(unloadable)?)
            .map_or(0, |bytes| usize::try_from(bytes).unwrap_or(usize::MAX));
    let received = if replication.engine.keyspace.counts().keys == 0 {
        stage(&config, &mut source, Ceiling::Limit)?
    } else if !ran_out_of_memory && has_room_for_two_copies(&config, master_memory) {
        stage(&config, &mut source, Ceiling::Spare)?
    } else {
        // Another kind of server may need much more for the same data than this one does.
        check_and_spool(
            replication,
            &config,
            &mut source,
            if is_slotwise { master_memory } else { 0 },
        )?
    };
    source.finish();
    Ok(received)
}

fn has_room_for_two_copies(config: &Config, master_memory: usize) -> bool {
    // The new copy may be as large as `maxmemory`, and a host may have little room beyond that.
    let is_small = config.maxmemory == 0 || (memory::used() as u64) < config.maxmemory / 8;
    is_small && persistence::has_room(Ceiling::Spare, master_memory)
}

fn stage(
    config: &Config,
    source: &mut SnapshotReader,
    ceiling: Ceiling,
) -> Result<Received, SyncError> {
    let mut source = CeilingReader::new(source, ceiling);
    match persistence::load_staged(config, &mut source) {
        Ok((staging, extras)) => Ok(Received::Staged(staging, extras)),
        Err(error)
            if ceiling == Ceiling::Spare
                && (source.has_refused()
                    || matches!(error, slotwise_engine::codec::LoadError::NoRoom { .. })) =>
        {
            Err(SyncError::NoRoomForTwoCopies)
        }
        Err(error) => Err(unloadable(error)),
    }
}

/// Refuses a snapshot that is known not to fit, as the old data would be dropped for nothing.
fn check_and_spool(
    replication: &Replication,
    config: &Config,
    source: &mut SnapshotReader,
    expected_memory: usize,
) -> Result<Received, SyncError> {
    let must_fit = |bytes: u64| match memory::limit() {
        Some(limit) if bytes > Ceiling::Limit.under(limit) as u64 => {
            Err(unloadable(persistence::out_of_memory()))
        }
        _ => Ok(()),
    };
    must_fit(expected_memory as u64)?;
    let (spool, _buffers) =
        (replication.persistence.new_spool(), Charge::new(Purpose::Copies, 2 * FILE_BUFFER));
    let mut file = BufWriter::with_capacity(FILE_BUFFER, &spool);
    let copying = BufReader::with_capacity(FILE_BUFFER, Copying { source, copy: &mut file });
    must_fit(persistence::check_snapshot(config, copying).map_err(unloadable)?)?;
    file.flush().map_err(unloadable)?;
    drop(file);
    Ok(Received::Checked(spool))
}

/// Writes to `copy` all that is read through it.
struct Copying<R, W> {
    source: R,
    copy: W,
}

impl<R: Read, W: Write> Read for Copying<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.source.read(buffer)?;
        self.copy.write_all(&buffer[..length]).map(|()| length)
    }
}

fn install(
    replication: &'static Replication,
    received: Received,
    history: History,
    offset: Offset,
) -> Result<(), String> {
    let started = Instant::now();
    let synced = |shard: &mut Shard| {
        probe::reached("full sync loaded");
        shard.synced_fully(history)
    };
    match received {
        Received::Staged(staging, extras) => swap(replication, staging, &extras, offset, synced)?,
        Received::Checked(spool) => {
            let files = replication.persistence.hold_files();
            if replication.role_requests.is_pending() {
                return Err("this node's role is changing".into());
            }
            // The keyspace is about to be empty for a while, and the files are the only copy then.
            replication.persistence.keep_files(&files);
            replication.engine.status.set_loading(true);
            let loaded = drop_data(replication)
                .and_then(|()| load(replication, &spool))
                .and_then(|(staging, extras)| swap(replication, staging, &extras, offset, synced));
            replication.engine.status.set_loading(false);
            loaded?;
        }
    }
    replication.persistence.release_files();
    let (keys, took) = (replication.engine.keyspace.counts().keys, started.elapsed().as_secs_f64());
    tracing::info!("The full sync has finished: {keys} keys, swapped in within {took:.3} seconds");
    replication.engine.workers.background().spawn(replace_files(replication));
    Ok(())
}

fn drop_data(replication: &'static Replication) -> Result<(), String> {
    swap(replication, TempKeyspace::default(), &RdbMetadata::default(), 0, |shard| {
        shard.emptied(new_id())
    })?;
    while replication.engine.lazy_free.pending() > 0 {
        thread::sleep(FREEING_POLL);
    }
    Ok(())
}

fn load(replication: &Replication, spool: &Spool) -> Result<(TempKeyspace, RdbMetadata), String> {
    let _buffer = Charge::new(Purpose::Copies, FILE_BUFFER);
    let source = CeilingReader::new(BufReader::with_capacity(FILE_BUFFER, spool), Ceiling::Limit);
    persistence::load_staged(&replication.engine.config.snapshot(), source)
        .map_err(|error| error.to_string())
}

fn swap(
    replication: &'static Replication,
    staging: TempKeyspace,
    extras: &RdbMetadata,
    offset: Offset,
    step: impl FnOnce(&mut Shard) -> NewTerm,
) -> Result<(), String> {
    let mut frozen = replication.engine.keyspace.freeze();
    replication.persistence.install(&mut frozen, staging, extras)?;
    replication.begin_term(&frozen, |shard, _| {
        replication.engine.log.reset(&frozen, offset);
        step(shard)
    });
    Ok(())
}

async fn replace_files(replication: &'static Replication) {
    while let Err(problem) = replication.persistence.persist_replaced_data().await {
        tracing::warn!("The data of the full sync is not on disk yet: {problem}");
        time::sleep(RETRY_SAVING).await;
    }
    replication.change(|shard, _| shard.sync_saved());
    probe::reached("full sync saved");
}
