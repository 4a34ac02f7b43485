//! `nodes.conf` on disk: locked against a second process, and only ever replaced whole.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Far above what a thousand nodes with every slot listed singly come to.
const MAX_LEN: u64 = 64 << 20;

pub struct ConfFile {
    path: PathBuf,
    /// Holds the same `flock` that Redis takes, so neither starts on the other's identity.
    locked: File,
}

#[derive(Debug, thiserror::Error)]
pub enum ConfFileError {
    #[error(
        "{} is locked by another process; stop it, or choose another dir or cluster-config-file",
        .0.display()
    )]
    Locked(PathBuf),
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: io::Error },
}

impl ConfFile {
    /// Also returns the contents, which are empty for a new node.
    pub fn open(path: &Path) -> Result<(Self, Vec<u8>), ConfFileError> {
        let unreadable = |cause| ConfFileError::Read { path: path.to_owned(), cause };
        let mut options = File::options();
        let locked = options.read(true).append(true).create(true).open(path).map_err(unreadable)?;
        match locked.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(ConfFileError::Locked(path.to_owned())),
            Err(TryLockError::Error(cause)) => return Err(unreadable(cause)),
        }
        // The holder may have replaced the file, and so let go of this one, since it was opened.
        let opened = locked.metadata().map_err(unreadable)?;
        if opened.ino() != fs::metadata(path).map_err(unreadable)?.ino() {
            return Err(ConfFileError::Locked(path.to_owned()));
        }
        if opened.len() > MAX_LEN {
            return Err(unreadable(io::ErrorKind::FileTooLarge.into()));
        }
        let mut contents = Vec::new();
        (&locked).take(MAX_LEN).read_to_end(&mut contents).map_err(unreadable)?;
        Ok((Self { path: path.to_owned(), locked }, contents))
    }

    pub fn replace(&mut self, contents: &[u8]) -> Result<(), ConfFileError> {
        let draft = self.path.with_added_extension("tmp");
        self.replace_through(&draft, contents).map_err(|cause| {
            // Frees space on a full disk; the next attempt overwrites the draft anyway.
            let _ = fs::remove_file(&draft);
            ConfFileError::Write { path: self.path.clone(), cause }
        })
    }

    fn replace_through(&mut self, draft: &Path, contents: &[u8]) -> io::Result<()> {
        let mut file = File::create(draft)?;
        // A lock belongs to the inode, so the new one is locked before it takes the name.
        file.try_lock()?;
        file.write_all(contents)?;
        file.sync_all()?;
        fs::rename(draft, &self.path)?;
        self.locked = file;
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty());
        File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_outlives_a_replacement_and_ends_with_its_holder() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("nodes.conf");
        let (mut file, contents) = ConfFile::open(&path).unwrap();
        assert!(contents.is_empty());
        assert!(matches!(ConfFile::open(&path), Err(ConfFileError::Locked(_))));
        file.replace(b"saved").unwrap();
        assert!(matches!(ConfFile::open(&path), Err(ConfFileError::Locked(_))));
        drop(file);
        assert_eq!(ConfFile::open(&path).unwrap().1, b"saved");
    }

    #[test]
    fn a_failed_replacement_keeps_the_old_contents() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("nodes.conf");
        let (mut file, _) = ConfFile::open(&path).unwrap();
        file.replace(b"good").unwrap();
        fs::create_dir(folder.path().join("nodes.conf.tmp")).unwrap();
        assert!(file.replace(b"lost").unwrap_err().to_string().contains("nodes.conf"));
        assert_eq!(fs::read(&path).unwrap(), b"good");
    }
}
