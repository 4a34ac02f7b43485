//! `--keep`. Only files that a backup would have written are ever deleted.

use std::num::NonZeroUsize;

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};

use crate::manifest::{MANIFEST_NAME, is_shard_file};
use crate::progress::ProgressDisplay;
use crate::storage::StoreLocation;

/// A younger folder without a manifest may be a backup that is still being written.
const ABANDONED_AFTER: SignedDuration = SignedDuration::from_hours(24);

/// `just_taken` always stays, even if a wrong clock has dated others later.
pub fn prune(
    prefix: &StoreLocation,
    just_taken: &StoreLocation,
    keep: NonZeroUsize,
    progress: &ProgressDisplay,
) -> Result<()> {
    let mut kept = 1;
    for (started_at, folder) in prefix.backups()? {
        if folder.name() == just_taken.name() {
            continue;
        }
        let files = folder.files()?;
        let manifest = files.iter().find(|file| file.name() == MANIFEST_NAME);
        match manifest {
            Some(_) if kept < keep.get() => {
                kept += 1;
                continue;
            }
            // First, so that a half-deleted backup no longer counts.
            Some(manifest) => manifest.delete()?,
            None if Timestamp::now().duration_since(started_at) < ABANDONED_AFTER => continue,
            None => folder.delete_unfinished_uploads(is_shard_file)?,
        }
        let shards: Vec<_> = files.iter().filter(|file| is_shard_file(file.name())).collect();
        shards.iter().try_for_each(|file| file.delete())?;
        if !shards.is_empty() {
            progress.print(format_args!("deleted {folder}"));
        }
    }
    Ok(())
}
