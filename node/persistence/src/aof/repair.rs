//! What must be done after loading before anything is appended. On a full disk it waits for room.

use std::io::{self, Seek, SeekFrom};
use std::path::PathBuf;

use slotwise_runtime::fs::File;
use slotwise_runtime::probe;

use crate::files::{FileError, NamingFile, Replacement};
use crate::volume::{self, Volume};

#[derive(Default)]
pub(super) struct Repairs {
    pub torn_tail: Option<TornTail>,
    /// Until this folder has been seen to have space.
    pub awaits_space_in: Option<PathBuf>,
}

impl Repairs {
    /// What fails is left for the next call.
    pub fn carry_out(&mut self) -> Result<(), FileError> {
        self.torn_tail.iter().try_for_each(TornTail::cut)?;
        self.torn_tail = None;
        if let Some(folder) = &self.awaits_space_in {
            volume::check_for_space(folder).naming("write in", folder)?;
        }
        self.awaits_space_in = None;
        Ok(())
    }
}

pub(super) struct TornTail {
    pub path: PathBuf,
    pub sound_length: u64,
}

impl TornTail {
    /// Keeps it beside the file, because a damaged length can make good commands look like a tail.
    fn cut(&self) -> Result<(), FileError> {
        let Self { path, sound_length } = self;
        let kept = path.with_added_extension(format!("torn-at-{sound_length}"));
        let mut file = File::options().read(true).write(true).open(path).naming("open", path)?;
        let length = file.metadata().naming("read", path)?.len().saturating_sub(*sound_length);
        // An earlier attempt may have shortened the file, and then failed to sync it.
        if length > 0 {
            // Or each attempt would fill what little is free.
            if Volume::of(path).is_ok_and(|volume| (1..length).contains(&volume.free)) {
                return Err(io::ErrorKind::StorageFull.into()).naming("write", &kept);
            }
            file.seek(SeekFrom::Start(*sound_length)).naming("read", path)?;
            let mut copy = Replacement::create(&kept, false)?;
            io::copy(&mut file, &mut copy).naming("write", &kept)?;
            copy.commit()?;
        }
        file.set_len(*sound_length).and_then(|()| file.sync_all()).naming("shorten", path)?;
        probe::reached("torn AOF repaired");
        tracing::warn!(
            "{} is cut short after byte {sound_length}. The rest was never a whole write, and is \
             now in {}",
            path.display(),
            kept.display()
        );
        Ok(())
    }
}
