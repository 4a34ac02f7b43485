//! A process's side of its simulated disk. The working directory is the root.

use std::fs::TryLockError;
use std::hash::Hasher;
use std::io::{self, ErrorKind, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use super::clock::{MICRO, MILLI};
use super::disk::{Disk, DiskFault};
use super::{kernel, locks, threads};
use crate::system::fs::Space;

const VOLUME_SIZE: u64 = 1 << 30;

fn with_disk<R>(act: impl FnOnce(&mut Disk) -> R) -> R {
    kernel::with(|kernel| act(&mut kernel.machine(kernel.host()).disk))
}

/// Waits while the disk is stalled.
fn change_disk<R>(act: impl FnOnce(&mut Disk) -> R) -> R {
    locks::preemption_point();
    let is_stalled = |disk: &mut Disk| disk.fault == Some(DiskFault::Stalled);
    if with_disk(is_stalled) {
        threads::block_on(std::future::poll_fn(|task| {
            with_disk(|disk| match is_stalled(disk) {
                true => {
                    disk.stalled.push(task.waker().clone());
                    Poll::Pending
                }
                false => Poll::Ready(()),
            })
        }));
    }
    with_disk(act)
}

pub fn absolute(path: &Path) -> PathBuf {
    Path::new("/").join(path).components().collect()
}

#[derive(Clone, Copy, Default)]
pub struct Access {
    pub read: bool,
    pub write: bool,
    pub append: bool,
    pub create: bool,
    pub truncate: bool,
}

pub struct Metadata {
    pub inode: usize,
    pub length: u64,
    pub is_folder: bool,
}

impl Metadata {
    fn of(disk: &Disk, inode: usize) -> Self {
        let file = &disk.inodes[inode];
        Self { inode, length: file.bytes.len() as u64, is_folder: file.is_folder }
    }
}

pub struct File {
    inode: usize,
    access: Access,
    position: AtomicU64,
    holds_lock: AtomicBool,
}

impl File {
    fn new(disk: &mut Disk, inode: usize, access: Access) -> Self {
        disk.inodes[inode].handles += 1;
        Self { inode, access, position: 0.into(), holds_lock: false.into() }
    }

    pub fn open(path: &Path, access: Access) -> io::Result<Self> {
        let path = absolute(path);
        let open = |disk: &mut Disk| {
            let inode = match disk.find(&path) {
                Err(_) if access.create => disk.create(&path, false)?,
                found => found?,
            };
            if access.truncate {
                disk.set_length(inode, 0);
            }
            Ok(Self::new(disk, inode, access))
        };
        if access.create || access.truncate { change_disk(open) } else { with_disk(open) }
    }

    pub fn nameless(folder: &Path) -> io::Result<Self> {
        change_disk(|disk| {
            disk.find(&absolute(folder))?;
            let inode = disk.add_inode(false);
            Ok(Self::new(disk, inode, Access { read: true, write: true, ..Access::default() }))
        })
    }

    pub fn metadata(&self) -> Metadata {
        with_disk(|disk| Metadata::of(disk, self.inode))
    }

    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if !self.access.read {
            return Err(rustix::io::Errno::BADF.into());
        }
        with_disk(|disk| {
            let mut rest = disk.inodes[self.inode].bytes.get(offset as usize..).unwrap_or_default();
            io::Read::read(&mut rest, buffer)
        })
    }

    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.read_at(buffer, self.position.load(Relaxed))?;
        self.position.fetch_add(length as u64, Relaxed);
        Ok(length)
    }

    fn check_writable(&self) -> io::Result<()> {
        let may_write = self.access.write || self.access.append;
        if may_write { Ok(()) } else { Err(rustix::io::Errno::BADF.into()) }
    }

    pub fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.check_writable()?;
        kernel::with(|kernel| kernel.digest.write(bytes));
        change_disk(|disk| {
            let end = disk.inodes[self.inode].bytes.len();
            disk.write(self.inode, if self.access.append { end } else { offset as usize }, bytes)
        })
    }

    pub fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let length = self.write_at(bytes, self.position.load(Relaxed))?;
        self.position.fetch_add(length as u64, Relaxed);
        Ok(length)
    }

    pub fn seek(&self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.metadata().length.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.load(Relaxed).checked_add_signed(offset),
        };
        position
            .inspect(|to| self.position.store(*to, Relaxed))
            .ok_or(ErrorKind::InvalidInput.into())
    }

    pub fn set_len(&self, length: u64) -> io::Result<()> {
        self.check_writable()?;
        change_disk(|disk| disk.set_length(self.inode, length as usize));
        Ok(())
    }

    pub fn reserve(&self, bytes: u64) {
        change_disk(|disk| disk.allocate(self.inode, bytes as usize));
    }

    /// It takes effect in the middle of its time, so what is written later is not covered.
    pub fn sync_all(&self) -> io::Result<()> {
        let half = Duration::from_nanos(kernel::with(|kernel| {
            let longest = if kernel.rng.u8(..32) == 0 { 10 * MILLI } else { MILLI };
            kernel.rng.u64(50 * MICRO..longest)
        }));
        threads::sleep(half);
        let outcome = change_disk(|disk| disk.sync(self.inode));
        threads::sleep(half);
        outcome
    }

    pub fn try_lock(&self) -> Result<(), TryLockError> {
        let was_locked =
            with_disk(|disk| std::mem::replace(&mut disk.inodes[self.inode].is_locked, true));
        if was_locked && !self.holds_lock.load(Relaxed) {
            return Err(TryLockError::WouldBlock);
        }
        self.holds_lock.store(true, Relaxed);
        Ok(())
    }
}

impl Drop for File {
    fn drop(&mut self) {
        with_disk(|disk| {
            let file = &mut disk.inodes[self.inode];
            file.handles -= 1;
            file.is_locked &= !self.holds_lock.load(Relaxed);
            disk.free_if_unused(self.inode);
        });
    }
}

pub fn metadata(path: &Path) -> io::Result<Metadata> {
    with_disk(|disk| Ok(Metadata::of(disk, disk.find(&absolute(path))?)))
}

pub fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let folder = absolute(folder);
    with_disk(|disk| disk.find(&folder).map(|_| disk.list(&folder)))
}

pub fn create_dir(path: &Path) -> io::Result<()> {
    change_disk(|disk| disk.create(&absolute(path), true).map(drop))
}

pub fn remove_file(path: &Path) -> io::Result<()> {
    let path = absolute(path);
    change_disk(|disk| disk.find(&path).map(|_| disk.change_names(vec![(path, None)])))
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    let (from, to) = (absolute(from), absolute(to));
    change_disk(|disk| {
        let inode = disk.find(&from)?;
        disk.change_names(vec![(from, None), (to, Some(inode))]);
        Ok(())
    })
}

pub fn exchange(first: &Path, second: &Path) -> io::Result<()> {
    let (first, second) = (absolute(first), absolute(second));
    change_disk(|disk| {
        let (was_first, was_second) = (disk.find(&first)?, disk.find(&second)?);
        disk.change_names(vec![(first, Some(was_second)), (second, Some(was_first))]);
        Ok(())
    })
}

pub fn space(path: &Path) -> io::Result<Space> {
    with_disk(|disk| {
        disk.find(&absolute(path))?;
        let free = match disk.fault {
            Some(DiskFault::Full { free }) => free as u64,
            _ => VOLUME_SIZE,
        };
        Ok(Space { size: VOLUME_SIZE, free, is_tmpfs: false })
    })
}
