//! The file system that `dir` is on: how much a spool may take of it, and its page cache.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use slotwise_memory as memory;
use slotwise_runtime::fs;

/// A spool leaves a tenth of the volume free, but no more than this.
const MAX_MARGIN: u64 = 1 << 30;

#[derive(Clone, Copy, Debug)]
pub struct Volume {
    pub size: u64,
    pub free: u64,
    /// Its files are memory, which counts against the cgroup but not as resident.
    pub is_tmpfs: bool,
}

/// Why a spool is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpoolUse {
    /// To free memory. It also leaves `kept_for_saves` free, for the next snapshot or AOF base.
    Overflow { kept_for_saves: u64 },
    /// For a sync that cannot be made without a file.
    Required,
}

impl Volume {
    /// It may block.
    pub fn of(folder: &Path) -> io::Result<Self> {
        let fs::Space { size, free, is_tmpfs } = fs::space(folder)?;
        Ok(Self { size, free, is_tmpfs })
    }

    /// The bytes that a spool may add. `spare_memory` is `None` without a memory limit.
    pub fn room_for(self, spool_use: SpoolUse, spare_memory: Option<u64>) -> u64 {
        let beyond_margin = self.free.saturating_sub(self.margin());
        let spare_memory = spare_memory.filter(|_| self.is_tmpfs);
        match (spool_use, spare_memory) {
            (SpoolUse::Overflow { .. }, Some(_)) => 0,
            (SpoolUse::Overflow { kept_for_saves }, None) => {
                beyond_margin.saturating_sub(kept_for_saves)
            }
            (SpoolUse::Required, Some(spare_memory)) => beyond_margin.min(spare_memory),
            (SpoolUse::Required, None) => beyond_margin,
        }
    }

    /// Other files have grown into the margin, so spools must give their space back.
    pub fn is_nearly_full(self) -> bool {
        self.free < self.margin() / 2
    }

    fn margin(self) -> u64 {
        (self.size / 10).min(MAX_MARGIN)
    }
}

pub fn is_out_of_space(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// Fails only if a new file in `folder` would find no space. A write also sees quotas.
pub fn check_for_space(folder: &Path) -> io::Result<()> {
    match fs::tempfile_in(folder).and_then(|probe| probe.write_all_at(&[1; 4096], 0)) {
        Err(error) if is_out_of_space(&error) => Err(error),
        _ => Ok(()),
    }
}

/// How much of one file may be dirty in the page cache. Dirty pages count against the cgroup, and
/// cannot be reclaimed. `None` without a memory limit.
pub fn dirty_limit() -> Option<u64> {
    memory::limit().map(|limit| (limit as u64 / 64).max(1 << 20))
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISK: Volume = Volume { size: 1000, free: 500, is_tmpfs: false };
    const OVERFLOW: SpoolUse = SpoolUse::Overflow { kept_for_saves: 150 };

    #[test]
    fn a_spool_leaves_a_margin_and_room_for_the_next_base() {
        assert_eq!(DISK.room_for(OVERFLOW, Some(10)), 250);
        assert_eq!(DISK.room_for(SpoolUse::Required, Some(10)), 400);
        assert_eq!(Volume { free: 240, ..DISK }.room_for(OVERFLOW, None), 0);
    }

    #[test]
    fn under_a_memory_limit_tmpfs_is_no_place_to_put_memory() {
        let tmpfs = Volume { is_tmpfs: true, ..DISK };
        assert_eq!(tmpfs.room_for(OVERFLOW, Some(10)), 0);
        assert_eq!(tmpfs.room_for(SpoolUse::Required, Some(10)), 10);
        assert_eq!(tmpfs.room_for(OVERFLOW, None), 250);
    }

    #[test]
    fn a_spool_alone_never_makes_the_volume_nearly_full() {
        let free = DISK.free - DISK.room_for(SpoolUse::Required, None);
        assert!(!Volume { free, ..DISK }.is_nearly_full());
        assert!(Volume { free: 49, ..DISK }.is_nearly_full());
    }
}
