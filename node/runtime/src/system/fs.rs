//! Files, folders and volumes.

pub use std::fs::{
    File, Metadata, OpenOptions, canonicalize, create_dir, metadata, read, read_to_string,
    remove_file, rename, write,
};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};

/// The file system that a path is on.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub size: u64,
    pub free: u64,
    pub is_tmpfs: bool,
}

#[cfg(not(feature = "simulation"))]
pub fn exists(path: impl AsRef<Path>) -> bool {
    path.as_ref().exists()
}

#[cfg(not(feature = "simulation"))]
pub fn is_dir(path: impl AsRef<Path>) -> bool {
    path.as_ref().is_dir()
}

#[cfg(not(feature = "simulation"))]
pub fn is_file(path: impl AsRef<Path>) -> bool {
    path.as_ref().is_file()
}

pub fn inode(metadata: &Metadata) -> u64 {
    metadata.ino()
}

/// What the file takes of its volume.
pub fn allocated(metadata: &Metadata) -> u64 {
    metadata.blocks() * 512
}

/// The paths of a folder's entries, in no order.
pub fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
}

/// Two files trade names, in one step.
pub fn exchange(first: &Path, second: &Path) -> io::Result<()> {
    Ok(rustix::fs::renameat_with(CWD, first, CWD, second, RenameFlags::EXCHANGE)?)
}

/// A file without a name, which goes when it is closed.
pub fn tempfile_in(folder: &Path) -> io::Result<File> {
    tempfile::tempfile_in(folder)
}

pub fn space(path: &Path) -> io::Result<Space> {
    let stats = rustix::fs::statvfs(path)?;
    let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
    let (size, free) = (bytes(stats.f_blocks), bytes(stats.f_bavail));
    Ok(Space { size, free, is_tmpfs: is_tmpfs(path)? })
}

/// Sets blocks aside for the file's first `bytes`, where the file system can and has them.
pub fn reserve(file: &File, bytes: u64) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fallocate(file, rustix::fs::FallocateFlags::KEEP_SIZE, 0, bytes);
    #[cfg(not(target_os = "linux"))]
    let _ = (file, bytes);
}

/// Drops the file's clean pages from the cache, and starts writing the others out.
pub fn release_cache(file: &File) {
    // It is only advice.
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
    #[cfg(not(target_os = "linux"))]
    let _ = file;
}

/// Gives the space of a range back, and says whether the file system could.
pub fn punch_hole(file: &File, offset: u64, length: u64) -> bool {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{FallocateFlags as Flags, fallocate};
        fallocate(file, Flags::PUNCH_HOLE | Flags::KEEP_SIZE, offset, length).is_ok()
    }
    #[cfg(not(target_os = "linux"))]
    {
        let _ = (file, offset, length);
        false
    }
}

#[cfg(target_os = "linux")]
fn is_tmpfs(path: &Path) -> io::Result<bool> {
    const TMPFS_MAGIC: u32 = 0x0102_1994;
    const RAMFS_MAGIC: u32 = 0x8584_58f6;
    Ok(matches!(rustix::fs::statfs(path)?.f_type as u32, TMPFS_MAGIC | RAMFS_MAGIC))
}

#[cfg(not(target_os = "linux"))]
fn is_tmpfs(_: &Path) -> io::Result<bool> {
    Ok(false)
}
