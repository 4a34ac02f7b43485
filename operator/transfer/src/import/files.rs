//! Importing backups and RDB files. All are read through once before the target is touched.

use std::io::{self, Read};

use anyhow::{Context, Result, bail, ensure};
use slotwise_rdb::Unsupported;
use slotwise_types::SlotSet;

use super::ImportRun;
use super::keys::KeyCopier;
use crate::manifest::{BackupManifest, MANIFEST_NAME, ShardFile};
use crate::parallel::{self, MAX_CONCURRENT_SHARDS};
use crate::rdb_summary::summarize;
use crate::storage::{StoreLocation, Tee};

const LARGEST_MANIFEST: u64 = 16 * 1024 * 1024;

struct SourceFile {
    location: StoreLocation,
    slots: SlotSet,
    listed: Option<ShardFile>,
}

pub fn import(import: &ImportRun, locations: &[StoreLocation]) -> Result<()> {
    let sources =
        locations.iter().map(|location| files_at(import, location)).collect::<Result<Vec<_>>>()?;
    parallel::run(sources.iter().flatten().collect(), MAX_CONCURRENT_SHARDS, |file| {
        verify(import, file).with_context(|| format!("cannot use {}", file.location))
    })?;
    import.begin_writing()?;
    // One source after another, so that for a key in two of them the later wins.
    for files in sources {
        parallel::run(files, MAX_CONCURRENT_SHARDS, |file| {
            let task = import.progress.task(file.location.name());
            KeyCopier::new(import, &file.slots, false)?
                .copy(file.location.download()?, task)
                .with_context(|| format!("importing {}", file.location))
        })?;
    }
    Ok(())
}

fn files_at(import: &ImportRun, location: &StoreLocation) -> Result<Vec<SourceFile>> {
    if location.is_file()? {
        return Ok(vec![SourceFile {
            location: location.clone(),
            slots: SlotSet::all(),
            listed: None,
        }]);
    }
    let folder = newest_backup(location)?;
    let file = folder.join(MANIFEST_NAME);
    let manifest = read_manifest(&file).with_context(|| format!("cannot use {file}"))?;
    import.progress.print(format_args!("restoring {folder}"));
    let describe = |listed: ShardFile| SourceFile {
        location: folder.join(&listed.name),
        slots: listed.slots.clone(),
        listed: Some(listed),
    };
    Ok(manifest.files.into_iter().map(describe).collect())
}

fn newest_backup(location: &StoreLocation) -> Result<StoreLocation> {
    if location.join(MANIFEST_NAME).size()?.is_some() {
        return Ok(location.clone());
    }
    for (_, folder) in location.backups()? {
        if folder.join(MANIFEST_NAME).size()?.is_some() {
            return Ok(folder);
        }
    }
    bail!("{location} is not an .rdb file, has no {MANIFEST_NAME}, and holds no complete backup")
}

fn read_manifest(file: &StoreLocation) -> Result<BackupManifest> {
    let mut download = file.download()?;
    ensure!(download.size() <= LARGEST_MANIFEST, "it is too large to be a manifest");
    let mut json = Vec::new();
    download.read_to_end(&mut json)?;
    BackupManifest::parse(&json)
}

fn verify(import: &ImportRun, file: &SourceFile) -> Result<()> {
    let download = file.location.download()?;
    let size = download.size();
    let mut tee = Tee::new(download, io::sink());
    let task = import.progress.task(format_args!("checking {}", file.location.name()));
    let summary = summarize(&mut tee, &file.slots, task)?;
    // An old append-only file begins as RDB does, and has its newest writes after that.
    ensure!(summary.bytes == size, "{} bytes follow the end of its RDB data", size - summary.bytes);
    if let Some(listed) = &file.listed {
        let found = (summary.bytes, summary.keys, tee.finish()?);
        let matches = found == (listed.bytes, listed.keys, listed.sha256.clone());
        ensure!(matches, "it is not the file that the manifest describes");
    }
    // A manifest leaves such slots out.
    if summary.was_importing && file.listed.is_none() {
        import.unsupported(Unsupported::SlotImport)?;
    }
    match summary.refusal {
        Some(refusal) if !import.skip_unsupported => import.unsupported(refusal),
        _ => Ok(()),
    }
}
