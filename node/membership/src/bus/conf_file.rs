//! `nodes.conf` on disk: locked against a second process, and only ever replaced whole.
//!
//! A node must save its state before it serves, so it keeps a spare file whose space it can use on
//! a full disk. The spare then trades names with `nodes.conf`, and no block is ever given up.

use std::fs::TryLockError;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use slotwise_runtime::fs::{self, File};
use slotwise_runtime::probe;

/// Far above what a thousand nodes with every slot listed singly come to.
const MAX_LEN: u64 = 64 << 20;
/// Beyond twice the present size, for the peers and records that may be added.
const ROOM_TO_GROW: u64 = 16 * 1024;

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
        if fs::inode(&opened) != fs::inode(&fs::metadata(path).map_err(unreadable)?) {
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
        let replaced = self.replace_through(&draft, contents).or_else(|cause| {
            // Frees space on a full disk; the next attempt overwrites the draft anyway.
            let _ = fs::remove_file(&draft);
            match slotwise_persistence::is_out_of_space(&cause) {
                true => self.replace_through_spare(contents).map_err(|_| cause),
                false => Err(cause),
            }
        });
        replaced.map_err(|cause| ConfFileError::Write { path: self.path.clone(), cause })
    }

    fn replace_through(&mut self, draft: &Path, contents: &[u8]) -> io::Result<()> {
        let mut file = File::create(draft)?;
        // A lock belongs to the inode, so the new one is locked before it takes the name.
        file.try_lock()?;
        file.write_all(contents)?;
        let wanted = 2 * contents.len() as u64 + ROOM_TO_GROW;
        fs::reserve(&file, wanted);
        file.sync_all()?;
        fs::rename(draft, &self.path)?;
        self.locked = file;
        self.sync_folder()?;
        // Without a spare, only a full disk is handled less well.
        if let Ok(spare) = File::options().append(true).create(true).open(self.spare_path()) {
            fs::reserve(&spare, wanted);
        }
        Ok(())
    }

    fn replace_through_spare(&mut self, contents: &[u8]) -> io::Result<()> {
        // After an exchange that was not synced, a crash could give the spare its old name back.
        self.sync_folder()?;
        let path = self.spare_path();
        let mut spare = File::options().write(true).open(&path)?;
        spare.try_lock()?;
        // Shortening it would free blocks. Redis also pads this file with line ends.
        let padding = spare.metadata()?.len().saturating_sub(contents.len() as u64);
        spare.write_all(contents)?;
        io::copy(&mut io::repeat(b'\n').take(padding), &mut spare)?;
        spare.sync_all()?;
        fs::exchange(&path, &self.path)?;
        probe::reached("nodes.conf saved on a full disk");
        self.locked = spare;
        self.sync_folder()
    }

    fn spare_path(&self) -> PathBuf {
        self.path.with_added_extension("spare")
    }

    fn sync_folder(&self) -> io::Result<()> {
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

    #[test]
    #[cfg(target_os = "linux")]
    fn on_a_full_disk_the_spare_takes_each_replacement_and_the_lock() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("nodes.conf");
        let (mut file, _) = ConfFile::open(&path).unwrap();
        file.replace(b"the first\n").unwrap();
        for contents in ["second\n", "third\n", "the longest of them\n"] {
            std::os::unix::fs::symlink("/dev/full", folder.path().join("nodes.conf.tmp")).unwrap();
            file.replace(contents.as_bytes()).unwrap();
            assert_eq!(fs::read_to_string(&path).unwrap().trim_end(), contents.trim_end());
            assert!(matches!(ConfFile::open(&path), Err(ConfFileError::Locked(_))));
        }
    }
}
