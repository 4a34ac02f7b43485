//! What must be done after loading before anything is appended. On a full disk it waits for room.

use std::io::{self, Seek, SeekFrom};
use std::path::PathBuf;

use slotwise_runtime::fs::File;
use slotwise_runtime::probe;

use crate::files::{AtomicFile, FileContext, FileError};
use crate::volume::{self, Volume};

#[derive(Default)]
pub(super) struct Repairs {
    pub torn_tail: Option<TornTail>,
    /// Nothing is appended until a write in this folder has succeeded.
    pub awaits_space_in: Option<PathBuf>,
}

impl Repairs {
    /// What fails is left for the next call.
    pub fn apply(&mut self) -> Result<(), FileError> {
        self.torn_tail.iter().try_for_each(TornTail::truncate)?;
        self.torn_tail = None;
        if let Some(folder) = &self.awaits_space_in {
            volume::check_for_space(folder).file_context("write in", folder)?;
        }
        self.awaits_space_in = None;
        Ok(())
    }
}

pub(super) struct TornTail {
    pub path: PathBuf,
    pub valid_length: u64,
}

impl TornTail {
    /// Keeps the tail beside the file, because a damaged length can make good commands look like
    /// one.
    fn truncate(&self) -> Result<(), FileError> {
        let Self { path, valid_length } = self;
        let kept = path.with_added_extension(format!("torn-at-{valid_length}"));
        let mut file =
            File::options().read(true).write(true).open(path).file_context("open", path)?;
        let length =
            file.metadata().file_context("read", path)?.len().saturating_sub(*valid_length);
        // An earlier attempt may have shortened the file, and then failed to sync it.
        if length > 0 {
            // A copy that cannot fit would fill the disk at each attempt.
            if Volume::of(path).is_ok_and(|volume| (1..length).contains(&volume.free)) {
                return Err(io::ErrorKind::StorageFull.into()).file_context("write", &kept);
            }
            file.seek(SeekFrom::Start(*valid_length)).file_context("read", path)?;
            let mut copy = AtomicFile::create(&kept, false)?;
            io::copy(&mut file, &mut copy).file_context("write", &kept)?;
            copy.commit()?;
        }
        file.set_len(*valid_length).and_then(|()| file.sync_all()).file_context("shorten", path)?;
        probe::reached("torn AOF repaired");
        tracing::warn!(
            "{} is cut short after byte {valid_length}. The rest was never a whole write, and is \
             now in {}",
            path.display(),
            kept.display()
        );
        Ok(())
    }
}
