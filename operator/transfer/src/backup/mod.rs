//! `slotwise-operator backup`.

mod prune;

use std::io::Write;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use slotwise_types::SlotSet;
use tokio::runtime::Handle;

use crate::manifest::{self, BackupManifest, MANIFEST_NAME, ShardFile};
use crate::parallel;
use crate::progress::ProgressDisplay;
use crate::rdb_summary::summarize;
use crate::server::{RemoteServer, SnapshotStream, TransferSide};
use crate::slots::Abridged;
use crate::snapshots::{SnapshotError, SnapshotSource};
use crate::storage::{StoreLocation, Tee};

#[derive(clap::Args)]
#[command(
    after_help = "To authenticate, set SLOTWISE_FROM_PASSWORD and SLOTWISE_FROM_USER. For TLS: \
    SLOTWISE_FROM_CA_FILE, SLOTWISE_FROM_CERT_FILE and SLOTWISE_FROM_KEY_FILE."
)]
pub struct BackupArgs {
    /// The server, or any node of the cluster: redis://host:port or rediss://host:port.
    #[arg(long, value_name = "URL", env = "SLOTWISE_FROM", hide_env_values = true)]
    from: String,
    /// Where backups are kept: s3://bucket/prefix, gs://bucket/prefix, az://container/prefix or a folder.
    #[arg(long, value_name = "LOCATION", env = "SLOTWISE_TO", hide_env_values = true)]
    to: String,
    /// Once this backup is complete, delete all but the newest N.
    #[arg(long, value_name = "N")]
    keep: Option<NonZeroUsize>,
    /// How long to wait for slots that are being moved or have no master.
    #[arg(long = "patience", value_name = "SECONDS", default_value_t = 300)]
    retry_timeout: u64,
}

/// Whether backups could be kept at this URL. Contacts nothing.
pub fn check_backup_url(url: &str) -> Result<(), String> {
    StoreLocation::check(url).map_err(|error| format!("{error:#}"))
}

/// Takes a backup, and prints its location.
pub async fn backup(args: BackupArgs) -> Result<()> {
    let server = RemoteServer::new(&args.from, TransferSide::From).context("--from")?;
    let prefix = StoreLocation::open(&args.to, Handle::current()).context("--to")?;
    parallel::detached(move || {
        let progress = ProgressDisplay::default();
        let retry_timeout = Duration::from_secs(args.retry_timeout);
        let folder =
            take(&SnapshotSource { server: &server, retry_timeout, progress: &progress }, &prefix)?;
        writeln!(std::io::stdout(), "{folder}")?;
        args.keep.map_or(Ok(()), |keep| {
            prune::prune(&prefix, &folder, keep, &progress)
                .context("the backup is complete, but older ones could not be deleted")
        })
    })
    .await
}

fn take(source: &SnapshotSource, prefix: &StoreLocation) -> Result<StoreLocation> {
    let started_at = Timestamp::now();
    let folder = prefix.join(&manifest::folder_name(started_at));
    let next_number = AtomicUsize::new(0);
    let files = source.read_every_slot(|snapshot, slots| {
        let name = manifest::shard_file_name(next_number.fetch_add(1, Ordering::Relaxed));
        store_snapshot(snapshot, slots, &folder.join(&name), source.progress)
    })?;
    let manifest = BackupManifest::new(started_at, files)?;
    folder.join(MANIFEST_NAME).write(serde_json::to_vec_pretty(&manifest)?)?;
    let keys: u64 = manifest.files.iter().map(|file| file.keys).sum();
    source.progress.print(format_args!("backed up {keys} keys in {} files", manifest.files.len()));
    Ok(folder)
}

fn store_snapshot(
    mut snapshot: SnapshotStream,
    slots: &SlotSet,
    file: &StoreLocation,
    progress: &ProgressDisplay,
) -> Result<ShardFile, SnapshotError> {
    let address = snapshot.address.clone();
    let mut upload = file.upload(snapshot.memory_used).map_err(SnapshotError::Fatal)?;
    let mut tee = Tee::new(&mut snapshot.input, &mut upload);
    let outcome = summarize(&mut tee, slots, progress.task(&address));
    let sha256 = tee
        .finish()
        .with_context(|| format!("cannot write {file}"))
        .map_err(SnapshotError::Fatal)?;
    let summary = outcome
        .with_context(|| format!("the snapshot from {address}"))
        .map_err(SnapshotError::Retry)?;
    snapshot.end(summary.bytes).map_err(SnapshotError::Retry)?;
    upload.finish().map_err(SnapshotError::Fatal)?;

    let (name, keys) = (file.name().to_owned(), summary.keys);
    progress
        .print(format_args!("{name}: {keys} keys of slots {}, from {address}", Abridged(slots)));
    if let Some(refusal) = summary.refusal {
        progress.print(format_args!("warning: Slotwise cannot restore all of {name}: {refusal}"));
    }
    Ok(ShardFile { name, slots: slots.clone(), keys, bytes: summary.bytes, sha256 })
}
