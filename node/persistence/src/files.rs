//! Replacing files so that a crash leaves the old one or the new one, whole.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use slotwise_runtime::fs::{self, File};
use slotwise_runtime::process;

use super::volume;

/// Syncing as a file grows spares the disk one long stall at the end, which the AOF would share.
const SYNC_INTERVAL: u64 = 4 * 1024 * 1024;
const MAX_WRITE: usize = 1024 * 1024;

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {cause}", path.display())]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    pub cause: io::Error,
}

/// Whether a full disk is the cause, so that trying again later may succeed.
pub fn is_out_of_space(error: &anyhow::Error) -> bool {
    error.downcast_ref::<FileError>().is_some_and(|error| volume::is_out_of_space(&error.cause))
}

pub trait FileContext<T> {
    fn file_context(self, action: &'static str, path: &Path) -> Result<T, FileError>;
}

impl<T> FileContext<T> for io::Result<T> {
    fn file_context(self, action: &'static str, path: &Path) -> Result<T, FileError> {
        self.map_err(|cause| FileError { action, path: path.to_owned(), cause })
    }
}

/// A file that takes the place of `target` when it is committed, and is deleted otherwise.
pub struct AtomicFile {
    file: File,
    temporary: PathBuf,
    target: PathBuf,
    sync_interval: u64,
    unsynced: u64,
}

impl AtomicFile {
    pub fn create(target: &Path, incremental_fsync: bool) -> Result<Self, FileError> {
        let temporary = temporary_name(target);
        let file = File::create(&temporary).file_context("create", &temporary)?;
        let wanted = if incremental_fsync { SYNC_INTERVAL } else { u64::MAX };
        let sync_interval = wanted.min(volume::dirty_limit().unwrap_or(u64::MAX));
        Ok(Self { file, temporary, target: target.to_owned(), sync_interval, unsynced: 0 })
    }

    pub fn commit(self) -> Result<(), FileError> {
        self.file.sync_all().file_context("sync", &self.target)?;
        fs::rename(&self.temporary, &self.target).file_context("replace", &self.target)?;
        sync_folder_of(&self.target)
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced >= self.sync_interval {
            self.file.sync_data()?;
            if volume::dirty_limit().is_some() {
                fs::release_cache(&self.file);
            }
            self.unsynced = 0;
        }
        // One value may be far larger than the interval.
        let written = self.file.write(&bytes[..bytes.len().min(MAX_WRITE)])?;
        self.unsynced += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for AtomicFile {
    fn drop(&mut self) {
        // Already gone after a commit.
        let _ = fs::remove_file(&self.temporary);
    }
}

/// With the process's ID in it, as two servers may have been started in one folder.
fn temporary_name(target: &Path) -> PathBuf {
    let name = target.file_name().unwrap_or_default().to_string_lossy();
    target.with_file_name(format!("temp-{}-{name}", process::id()))
}

/// Deletes what crashes have left of replacements for the files whose names `is_ours` accepts.
pub fn remove_temporaries(folder: &Path, is_ours: impl Fn(&str) -> bool) {
    remove_matching(folder, |name| {
        let parts = name.strip_prefix("temp-").and_then(|rest| rest.split_once('-'));
        parts.is_some_and(|(process, target)| process.parse::<u32>().is_ok() && is_ours(target))
    });
}

pub fn remove_matching(folder: &Path, is_garbage: impl Fn(&str) -> bool) {
    for path in fs::list(folder).unwrap_or_default() {
        if path.file_name().and_then(OsStr::to_str).is_some_and(&is_garbage)
            && let Err(error) = fs::remove_file(&path)
        {
            tracing::warn!("Cannot delete {}, which is no longer needed: {error}", path.display());
        }
    }
}

pub fn replace(target: &Path, contents: &[u8]) -> Result<(), FileError> {
    let mut file = AtomicFile::create(target, false)?;
    file.write_all(contents).file_context("write", target)?;
    file.commit()
}

pub fn sync_folder_of(file: &Path) -> Result<(), FileError> {
    let folder = file.parent().unwrap_or(file);
    File::open(folder).and_then(|folder| folder.sync_all()).file_context("sync", folder)
}

/// Tells a missing file from one that cannot be opened, which must not pass for "no data".
pub fn open_if_present(path: &Path) -> Result<Option<File>, FileError> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some).file_context("open", path),
    }
}
