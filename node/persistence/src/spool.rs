//! A queue of bytes in a nameless file, whose space is given back as it is read.

use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use slotwise_memory as memory;
use slotwise_runtime::fs::{self, File};
use slotwise_runtime::sync::Semaphore;
use slotwise_runtime::task::{self, Handle, JoinHandle};

use super::volume::{self, SpoolUse, Volume};

/// Space is given back in steps of this size, which is a multiple of any block size.
const HOLE: u64 = 1 << 20;

/// How many threads all spools together may have waiting for the disk.
pub(crate) const DISK_CALLS: usize = 2;

/// One thread may append while another reads. Both block, so neither may be a worker.
pub struct Spool {
    folder: PathBuf,
    runtime: Handle,
    calls: Arc<Semaphore>,
    file: OnceLock<File>,
    // Offsets in the file: freed <= read <= written.
    freed: AtomicU64,
    read: AtomicU64,
    written: AtomicU64,
    unsynced: AtomicU64,
    /// After a failed sync, the system may have dropped what was appended.
    is_damaged: AtomicBool,
}

impl Spool {
    /// The file is created by the first `append`. All spools share `calls`.
    pub(crate) fn new(folder: PathBuf, runtime: Handle, calls: Arc<Semaphore>) -> Self {
        let [freed, read, written, unsynced] = [0; 4].map(AtomicU64::new);
        let (file, is_damaged) = (OnceLock::new(), AtomicBool::new(false));
        Self { folder, runtime, calls, file, freed, read, written, unsynced, is_damaged }
    }

    /// Runs a short call to the disk on another thread. It goes on if the handle is dropped.
    pub fn in_background<R: Send + 'static>(
        &self,
        call: impl FnOnce() -> R + Send + 'static,
    ) -> JoinHandle<io::Result<R>> {
        let calls = self.calls.clone();
        self.runtime.spawn(async move {
            let _turn = calls.acquire().await;
            Ok(task::spawn_blocking(call).await?)
        })
    }

    pub fn unread(&self) -> u64 {
        let read = self.read.load(SeqCst);
        self.written.load(SeqCst).saturating_sub(read)
    }

    /// What it takes of the volume.
    pub fn size(&self) -> u64 {
        let freed = self.freed.load(SeqCst);
        self.written.load(SeqCst).saturating_sub(freed)
    }

    pub async fn volume_is_nearly_full(&self) -> bool {
        let folder = self.folder.clone();
        let volume = self.in_background(move || Volume::of(&folder)).await;
        matches!(volume, Ok(Ok(Ok(volume))) if volume.is_nearly_full())
    }

    /// Adds all of `bytes`, or none.
    pub fn append(&self, bytes: &[u8], spool_use: SpoolUse) -> io::Result<()> {
        self.try_append(bytes, spool_use).map_err(|error| {
            let problem = format!("cannot spool to {}: {error}", self.folder.display());
            io::Error::new(error.kind(), problem)
        })
    }

    fn try_append(&self, bytes: &[u8], spool_use: SpoolUse) -> io::Result<()> {
        let (volume, length) = (Volume::of(&self.folder)?, bytes.len() as u64);
        let spare_memory =
            memory::limit().map(|_| (memory::available() as u64).saturating_sub(self.size()));
        if volume.room_for(spool_use, spare_memory) < length {
            let reason = match volume.is_tmpfs && spare_memory.is_some() {
                true => "it is a tmpfs, which counts against memory-limit",
                false => "too little of the volume is free",
            };
            return Err(io::Error::new(io::ErrorKind::StorageFull, reason));
        }
        let file = match self.file.get() {
            Some(file) => file,
            None => {
                let created = fs::tempfile_in(&self.folder)?;
                self.file.get_or_init(|| created)
            }
        };
        if volume::dirty_limit().is_some_and(|limit| self.unsynced.load(SeqCst) >= limit) {
            file.sync_data().inspect_err(|_| self.is_damaged.store(true, SeqCst))?;
            fs::release_cache(file);
            self.unsynced.store(0, SeqCst);
        }
        file.write_all_at(bytes, self.written.load(SeqCst))?;
        self.unsynced.fetch_add(length, SeqCst);
        self.written.fetch_add(length, SeqCst);
        Ok(())
    }

    /// Replaces `out` with up to `max` of the oldest bytes.
    pub fn take(&self, out: &mut Vec<u8>, max: usize) -> io::Result<()> {
        out.resize(self.unread().min(max as u64) as usize, 0);
        (&*self).read_exact(out)
    }

    /// Starts the file over if all of it has been read, which also frees its space where there are
    /// no holes. Nothing may be appended meanwhile.
    pub fn truncate_if_read(&self) -> io::Result<()> {
        if let Some(file) = self.file.get().filter(|_| self.unread() == 0) {
            file.set_len(0)?;
            for offset in [&self.written, &self.read, &self.freed, &self.unsynced] {
                offset.store(0, SeqCst);
            }
        }
        Ok(())
    }
}

impl Read for &Spool {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(file) = self.file.get() else { return Ok(0) };
        let (start, length) = (self.read.load(SeqCst), self.unread().min(buffer.len() as u64));
        file.read_exact_at(&mut buffer[..length as usize], start)?;
        if self.is_damaged.load(SeqCst) {
            return Err(io::Error::other("the disk has failed to store a spool file"));
        }
        self.read.store(start + length, SeqCst);
        let (freed, used_up) = (self.freed.load(SeqCst), (start + length) / HOLE * HOLE);
        debug_assert!(freed <= start && start + length <= self.written.load(SeqCst));
        if used_up > freed && fs::punch_hole(file, freed, used_up - freed) {
            self.freed.store(used_up, SeqCst);
        }
        Ok(length as usize)
    }
}

impl Write for &Spool {
    /// For a spool that is [`SpoolUse::Required`].
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.append(bytes, SpoolUse::Required).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        // Closing it frees its blocks, which takes a while.
        if let Some(file) = self.file.take() {
            self.in_background(move || drop(file));
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    fn with_spool(test: impl FnOnce(&Spool)) {
        let runtime = task::runtime_without_io().unwrap();
        let folder = tempfile::tempdir().unwrap();
        test(&Spool::new(
            folder.path().to_owned(),
            runtime.handle().clone(),
            Arc::new(Semaphore::new(DISK_CALLS)),
        ));
    }

    #[test]
    fn bytes_come_out_in_order_however_appends_and_reads_alternate() {
        with_spool(|spool| {
            let mut rng = fastrand::Rng::with_seed(1);
            let (mut appended, mut taken, mut piece) = (Vec::new(), Vec::new(), Vec::new());
            for round in 0..60 {
                let bytes = vec![round; rng.usize(..200_000)];
                spool.append(&bytes, SpoolUse::Required).unwrap();
                appended.extend(bytes);
                spool.take(&mut piece, rng.usize(..180_000)).unwrap();
                taken.extend(&piece);
                spool.truncate_if_read().unwrap();
            }
            (&*spool).read_to_end(&mut taken).unwrap();
            assert!(taken == appended);
        });
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn space_is_freed_as_it_is_read() {
        with_spool(|spool| {
            spool.append(&vec![1; 4 * HOLE as usize], SpoolUse::Required).unwrap();
            spool.take(&mut Vec::new(), 3 * HOLE as usize + 1).unwrap();
            assert_eq!(spool.size(), HOLE);
            assert!(fs::allocated(&spool.file.get().unwrap().metadata().unwrap()) < 2 * HOLE);
        });
    }

    #[test]
    fn an_append_that_would_take_the_room_for_saves_adds_nothing() {
        with_spool(|spool| {
            let refusal = spool.append(b"x", SpoolUse::Overflow { kept_for_saves: u64::MAX });
            assert_eq!(refusal.unwrap_err().kind(), io::ErrorKind::StorageFull);
            assert_eq!(spool.unread(), 0);
        });
    }
}
