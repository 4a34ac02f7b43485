//! One host's file system: what its process sees, and what would be left after a power cut.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::task::Waker;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskFault {
    /// Whatever changes the disk, or syncs it, waits until the fault ends.
    Stalled,
    /// Only this many bytes are left, and what is freed from now on.
    Full { free: usize },
    /// Each fsync fails with `EIO`, and leaves its data unsynced.
    FailingSyncs,
}

type Names = BTreeMap<PathBuf, usize>;

/// One step that gives or takes names in one folder.
pub(super) type Renaming = Vec<(PathBuf, Option<usize>)>;

pub(super) struct Disk {
    pub inodes: Vec<Inode>,
    names: Names,
    synced_names: Names,
    /// The steps since their folders were last synced, oldest first.
    unsynced_names: Vec<Renaming>,
    pub fault: Option<DiskFault>,
    pub stalled: Vec<Waker>,
}

#[derive(Default)]
pub(super) struct Inode {
    pub bytes: Vec<u8>,
    pub is_folder: bool,
    pub is_locked: bool,
    pub handles: usize,
    synced: Vec<u8>,
    /// Up to here `bytes` and `synced` are the same.
    clean: usize,
    /// What it takes of the disk, which may be more than its length.
    allocated: usize,
}

impl Inode {
    fn sync(&mut self) {
        self.synced.truncate(self.clean);
        self.synced.extend_from_slice(&self.bytes[self.clean..]);
        self.clean = self.bytes.len();
    }

    fn lose_power(&mut self, rng: &mut fastrand::Rng) {
        let reached = rng.usize(self.clean..=self.bytes.len());
        match rng.u8(..4) {
            0 => {}
            1 => self.bytes.clone_from(&self.synced),
            2 => {
                self.bytes.truncate(reached);
                self.bytes.extend_from_slice(self.synced.get(reached..).unwrap_or_default());
            }
            // The new length was recorded, but not all of the blocks.
            _ => {
                for (at, byte) in self.bytes.iter_mut().enumerate().skip(reached) {
                    *byte = self.synced.get(at).copied().unwrap_or(0);
                }
            }
        }
        self.sync();
    }
}

fn rename(names: &mut Names, step: &Renaming) {
    for (path, inode) in step {
        match inode {
            Some(inode) => names.insert(path.clone(), *inode),
            None => names.remove(path),
        };
    }
}

fn folder_of(step: &Renaming) -> Option<&Path> {
    step[0].0.parent()
}

impl Disk {
    pub fn new() -> Self {
        let names = Names::from([(PathBuf::from("/"), 0)]);
        Self {
            inodes: vec![Inode { is_folder: true, ..Inode::default() }],
            synced_names: names.clone(),
            names,
            unsynced_names: Vec::new(),
            fault: None,
            stalled: Vec::new(),
        }
    }

    pub fn set_fault(&mut self, fault: Option<DiskFault>) {
        self.fault = fault;
        self.stalled.drain(..).for_each(Waker::wake);
    }

    pub fn find(&self, path: &Path) -> io::Result<usize> {
        self.names.get(path).copied().ok_or(ErrorKind::NotFound.into())
    }

    pub fn list(&self, folder: &Path) -> Vec<PathBuf> {
        self.names.keys().filter(|path| path.parent() == Some(folder)).cloned().collect()
    }

    pub fn add_inode(&mut self, is_folder: bool) -> usize {
        self.inodes.push(Inode { is_folder, ..Inode::default() });
        self.inodes.len() - 1
    }

    pub fn create(&mut self, path: &Path, is_folder: bool) -> io::Result<usize> {
        if self.find(path).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.find(path.parent().unwrap_or(path))?;
        let inode = self.add_inode(is_folder);
        self.change_names(vec![(path.to_owned(), Some(inode))]);
        Ok(inode)
    }

    pub fn change_names(&mut self, step: Renaming) {
        let replaced: Vec<_> = step.iter().filter_map(|(path, _)| self.find(path).ok()).collect();
        rename(&mut self.names, &step);
        self.unsynced_names.push(step);
        replaced.into_iter().for_each(|inode| self.free_if_unused(inode));
    }

    pub fn free_if_unused(&mut self, inode: usize) {
        if self.inodes[inode].handles == 0 && !self.names.values().any(|named| *named == inode) {
            self.free_beyond(inode, 0);
        }
    }

    fn free_beyond(&mut self, inode: usize, length: usize) {
        let allocated = &mut self.inodes[inode].allocated;
        let freed = allocated.saturating_sub(length);
        *allocated -= freed;
        if let Some(DiskFault::Full { free }) = &mut self.fault {
            *free += freed;
        }
    }

    /// Gets space for as much of the first `length` bytes as there is, and says for how many.
    pub fn allocate(&mut self, inode: usize, length: usize) -> usize {
        let allocated = &mut self.inodes[inode].allocated;
        let mut growth = length.saturating_sub(*allocated);
        if let Some(DiskFault::Full { free }) = &mut self.fault {
            growth = growth.min(*free);
            *free -= growth;
        }
        *allocated += growth;
        length.min(*allocated)
    }

    pub fn write(&mut self, inode: usize, offset: usize, bytes: &[u8]) -> io::Result<usize> {
        let length = self.allocate(inode, offset + bytes.len()).saturating_sub(offset);
        if length == 0 && !bytes.is_empty() {
            return Err(ErrorKind::StorageFull.into());
        }
        let file = &mut self.inodes[inode];
        file.clean = file.clean.min(offset);
        file.bytes.resize(file.bytes.len().max(offset + length), 0);
        file.bytes[offset..offset + length].copy_from_slice(&bytes[..length]);
        Ok(length)
    }

    pub fn set_length(&mut self, inode: usize, length: usize) {
        let file = &mut self.inodes[inode];
        file.clean = file.clean.min(length);
        file.bytes.resize(length, 0);
        self.free_beyond(inode, length);
    }

    /// A file's sync covers its bytes and not its name. That takes a sync of its folder.
    pub fn sync(&mut self, inode: usize) -> io::Result<()> {
        if self.fault == Some(DiskFault::FailingSyncs) {
            return Err(rustix::io::Errno::IO.into());
        }
        if !self.inodes[inode].is_folder {
            self.inodes[inode].sync();
            return Ok(());
        }
        let is_in_it = |step: &mut Renaming| {
            folder_of(step).and_then(|folder| self.names.get(folder)) == Some(&inode)
        };
        for step in self.unsynced_names.extract_if(.., is_in_it) {
            rename(&mut self.synced_names, &step);
        }
        Ok(())
    }

    pub fn close_all(&mut self) {
        for inode in 0..self.inodes.len() {
            self.inodes[inode].is_locked = false;
            if std::mem::take(&mut self.inodes[inode].handles) > 0 {
                self.free_if_unused(inode);
            }
        }
    }

    /// Each folder keeps its unsynced steps up to some point, and each file any of its new bytes.
    pub fn lose_power(&mut self, rng: &mut fastrand::Rng) {
        let (steps, mut ended) = (std::mem::take(&mut self.unsynced_names), Vec::new());
        for step in &steps {
            if ended.contains(&folder_of(step)) || rng.bool() {
                ended.push(folder_of(step));
            } else {
                rename(&mut self.synced_names, step);
            }
        }
        let names = self.synced_names.clone();
        self.synced_names.retain(|path, _| path.ancestors().all(|it| names.contains_key(it)));
        self.names = self.synced_names.clone();
        for &inode in self.names.values() {
            let file = &mut self.inodes[inode];
            file.lose_power(rng);
            file.allocated = file.allocated.max(file.bytes.len());
        }
    }

    pub fn install(&mut self, path: &Path, bytes: &[u8]) {
        let inode = self.add_inode(false);
        self.inodes[inode].bytes = bytes.to_vec();
        self.inodes[inode].sync();
        self.names.insert(path.to_owned(), inode);
        self.synced_names.insert(path.to_owned(), inode);
    }

    pub fn wipe(&mut self, is_kept: impl Fn(&Path) -> bool) {
        let is_kept = |path: &Path| path.parent().is_none() || is_kept(path);
        self.names.retain(|path, _| is_kept(path));
        self.synced_names.retain(|path, _| is_kept(path));
        self.unsynced_names.iter_mut().for_each(|step| step.retain(|(path, _)| is_kept(path)));
        self.unsynced_names.retain(|step| !step.is_empty());
    }
}
