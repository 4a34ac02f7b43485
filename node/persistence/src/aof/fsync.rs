//! Syncing one file from several threads.

use std::io;

use slotwise_runtime::sync::Mutex;

/// Linux reports a failed writeback to one `fsync` only, and drops the data. So syncs take turns,
/// and none succeeds after one has failed.
#[derive(Default)]
pub(super) struct SyncTurns {
    has_failed: Mutex<bool>,
}

impl SyncTurns {
    pub fn run(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut has_failed = self.has_failed.lock();
        if *has_failed {
            return Err(io::Error::other("an earlier sync of it failed"));
        }
        sync().inspect_err(|_| *has_failed = true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_sync_succeeds_after_one_has_failed() {
        let turns = SyncTurns::default();
        assert!(turns.run(|| Ok(())).is_ok());
        assert!(turns.run(|| Err(io::Error::other("EIO"))).is_err());
        assert!(turns.run(|| Ok(())).is_err());
    }
}
