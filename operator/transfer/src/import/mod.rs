//! `slotwise-operator import`.

mod command_table;
mod deferred_expiry;
mod files;
mod follow;
mod keys;
mod marker;
mod stream_value;
mod target;
mod translate;

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};

use self::keys::KeyCopier;
use self::target::ImportTarget;
use crate::parallel;
use crate::progress::ProgressDisplay;
use crate::server::{RemoteServer, TransferSide, is_server_url};
use crate::snapshots::{SnapshotError, SnapshotSource};
use crate::storage::StoreLocation;

#[derive(clap::Args)]
#[command(
    after_help = "To authenticate, set SLOTWISE_FROM_PASSWORD and SLOTWISE_FROM_USER. For TLS: \
    SLOTWISE_FROM_CA_FILE, SLOTWISE_FROM_CERT_FILE and SLOTWISE_FROM_KEY_FILE. \
    The same with SLOTWISE_TO_ describe the target."
)]
pub struct ImportArgs {
    /// A live server (redis:// or rediss://), a backup, a folder of backups (the newest is used),
    /// or RDB files. Files and backups may be local, or in s3://, gs:// or az://.
    #[arg(long, value_name = "SOURCE", env = "SLOTWISE_FROM", hide_env_values = true)]
    #[arg(required = true, num_args = 1..)]
    from: Vec<String>,
    /// The server to fill, or any node of the cluster: redis://host:port or rediss://host:port.
    #[arg(long, value_name = "URL", env = "SLOTWISE_TO", hide_env_values = true)]
    to: String,
    /// Import into a target that holds keys. Those with the same names are overwritten.
    #[arg(long, conflicts_with = "follow")]
    replace: bool,
    /// For a job that is retried: mark the target with a key until the import ends, and first
    /// empty a target that has this mark.
    #[arg(long, conflicts_with_all = ["follow", "replace"])]
    start_over: bool,
    /// Keep copying a live source's writes. Ctrl-C or SIGTERM catches up and finishes.
    #[arg(long)]
    follow: bool,
    /// List what cannot be carried over and go on, instead of stopping there.
    #[arg(long, env = "SLOTWISE_SKIP_UNSUPPORTED")]
    skip_unsupported: bool,
    /// How long to wait for slots that are being moved or have no master.
    #[arg(long = "patience", value_name = "SECONDS", default_value_t = 300)]
    retry_timeout: u64,
}

/// Whether this could be imported from. Contacts nothing.
pub fn check_import_url(url: &str) -> Result<(), String> {
    let outcome =
        if is_server_url(url) { RemoteServer::check_url(url) } else { StoreLocation::check(url) };
    outcome.map_err(|error| format!("{error:#}"))
}

enum ImportSource {
    Live(RemoteServer),
    Stored(Vec<StoreLocation>),
}

/// What the threads of one import share.
struct ImportRun {
    target: RemoteServer,
    progress: ProgressDisplay,
    retry_timeout: Duration,
    skip_unsupported: bool,
    start_over: bool,
    copied: AtomicU64,
    skipped: AtomicU64,
    cutting_over: AtomicBool,
}

pub async fn import(args: ImportArgs) -> Result<()> {
    let source = parse_source(&args.from).context("--from")?;
    ensure!(
        !args.follow || matches!(source, ImportSource::Live(_)),
        "--follow needs a live source"
    );
    let import = Arc::new(ImportRun {
        target: RemoteServer::new(&args.to, TransferSide::To).context("--to")?,
        progress: ProgressDisplay::default(),
        retry_timeout: Duration::from_secs(args.retry_timeout),
        skip_unsupported: args.skip_unsupported,
        start_over: args.start_over,
        copied: AtomicU64::new(0),
        skipped: AtomicU64::new(0),
        cutting_over: AtomicBool::new(false),
    });
    let shared = import.clone();
    let work = parallel::detached(move || shared.run(&source, args.replace, args.follow));
    if !args.follow {
        return work.await;
    }
    let mut interrupts = signal(SignalKind::interrupt())?;
    let mut terminations = signal(SignalKind::terminate())?;
    tokio::pin!(work);
    loop {
        tokio::select! {
            outcome = &mut work => return outcome,
            _ = interrupts.recv() => {}
            _ = terminations.recv() => {}
        }
        if import.cutting_over.swap(true, Ordering::Relaxed) {
            bail!("abandoned: the target is incomplete and its keys do not expire; empty it");
        }
        import.progress.print("catching up with the source; interrupt again to abandon the import");
    }
}

fn parse_source(sources: &[String]) -> Result<ImportSource> {
    match sources {
        [url] if is_server_url(url) => {
            Ok(ImportSource::Live(RemoteServer::new(url, TransferSide::From)?))
        }
        _ if sources.iter().any(|source| is_server_url(source)) => {
            bail!("a live server must be the only source; one node stands for its whole cluster")
        }
        _ => {
            let open = |source: &String| StoreLocation::open(source, Handle::current());
            Ok(ImportSource::Stored(sources.iter().map(open).collect::<Result<_>>()?))
        }
    }
}

impl ImportRun {
    fn run(&self, source: &ImportSource, replace: bool, follow: bool) -> Result<()> {
        if self.start_over && marker::discard(&mut self.connect()?)? {
            self.progress.print("deleted what an unfinished import had left");
        }
        let existing = self.connect()?.key_count()?;
        // A followed write would add to a stale key of its name.
        ensure!(
            !follow || existing == 0,
            "the target holds {existing} keys; --follow needs an empty one"
        );
        ensure!(
            replace || existing == 0,
            "the target holds {existing} keys; to write over them, pass --replace"
        );
        match source {
            ImportSource::Stored(locations) => files::import(self, locations)?,
            ImportSource::Live(server) if follow => follow::import(self, server)?,
            ImportSource::Live(server) => self.copy_live(server)?,
        }
        if self.start_over {
            marker::unmark(&mut self.connect()?)?;
        }
        let copied = self.copied.load(Ordering::Relaxed);
        self.progress.print(match self.skipped.load(Ordering::Relaxed) {
            0 => format!("imported {copied} keys"),
            skipped => format!("imported {copied} keys, and skipped {skipped} unsupported items"),
        });
        Ok(())
    }

    /// Once the source has proved usable, and before the first key is written.
    fn begin_writing(&self) -> Result<()> {
        if self.start_over { marker::mark(&mut self.connect()?) } else { Ok(()) }
    }

    fn copy_live(&self, server: &RemoteServer) -> Result<()> {
        server.slot_map()?;
        self.begin_writing()?;
        let source =
            SnapshotSource { server, retry_timeout: self.retry_timeout, progress: &self.progress };
        let copied = source.read_every_slot(|mut snapshot, slots| {
            let address = snapshot.address.clone();
            let mut copy = || {
                let copier = KeyCopier::new(self, slots, false)?;
                let length = copier.copy(&mut snapshot.input, self.progress.task(&address))?;
                snapshot.end(length)
            };
            // A second snapshot would not delete the keys that only the first had.
            copy().with_context(|| format!("copying from {address}")).map_err(SnapshotError::Fatal)
        });
        copied.map(drop)
    }

    fn connect(&self) -> Result<ImportTarget<'_>> {
        ImportTarget::connect(&self.target, self.retry_timeout)
    }

    fn unsupported(&self, what: impl Display) -> Result<()> {
        ensure!(
            self.skip_unsupported,
            "{what}; to leave it out, pass --skip-unsupported or set SLOTWISE_SKIP_UNSUPPORTED=true"
        );
        self.skipped.fetch_add(1, Ordering::Relaxed);
        self.progress.print(format_args!("skipped: {what}"));
        Ok(())
    }
}

/// A key, made safe and short enough for a message.
fn quoted(key: &[u8]) -> String {
    const SHOWN: usize = 128;
    let (shown, rest) = key.split_at(key.len().min(SHOWN));
    format!("\"{}{}\"", shown.escape_ascii(), if rest.is_empty() { "" } else { "..." })
}
