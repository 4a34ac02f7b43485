//! What the system says of this process's memory.

use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use slotwise_runtime::fs::File;

/// Kept open, so that a reading costs one system call and works with no file descriptor left.
static STATM: LazyLock<Option<File>> = LazyLock::new(|| File::open("/proc/self/statm").ok());

/// The resident size in bytes. Where the system has no `/proc`, it is the allocator's estimate.
pub fn resident() -> usize {
    from_proc(1).unwrap_or_else(|| {
        let stats = super::jemalloc::Stats::read();
        super::used() + stats.resident.saturating_sub(stats.allocated)
    })
}

/// The part of it that is the program's own file, and its libraries'.
pub fn resident_code() -> usize {
    from_proc(2).unwrap_or(0)
}

fn from_proc(column: usize) -> Option<usize> {
    let mut line = [0; 160];
    let length = STATM.as_ref()?.read_at(&mut line, 0).ok()?;
    let pages: usize =
        str::from_utf8(&line[..length]).ok()?.split(' ').nth(column)?.parse().ok()?;
    Some(pages * rustix::param::page_size())
}

/// With transparent huge pages, one used byte of a stack or a slab can make 2 MiB resident.
pub fn disable_huge_pages() -> std::io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::thread::disable_transparent_huge_pages(true)?;
    Ok(())
}
