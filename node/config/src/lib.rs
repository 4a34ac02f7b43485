//! The node's options: one table gives their names, types, defaults and documentation.
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod check;
mod compound;
mod kinds;
mod live;
mod load;
mod options;
mod redact;
mod rewrite;
mod syntax;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use slotwise_store::Tracking;

pub use check::{CheckReport, UserCheck, check, check_arguments};
pub use live::{LiveConfig, SetError};
pub use load::LoadError;
pub use options::{Config, OptionFlags, OptionSpec, Support, all_options, find_option};
pub use redact::redact_passwords;
pub use rewrite::{replace_file, rewrite};
pub use syntax::{lines, quote};
pub use values::*;

use slotwise_memory::cgroup::Cgroup;

/// What a configuration holds besides the options that have a field.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Directives {
    /// The absolute path of the file that the node started from.
    pub file: Option<PathBuf>,
    pub users: Vec<UserLine>,
    /// Lower-case old and new names. An empty new name disables the command.
    pub renamed_commands: Vec<(String, String)>,
}

/// A `user` directive.
#[derive(Clone, Debug, PartialEq)]
pub struct UserLine {
    pub name: String,
    pub rules: Vec<Secret>,
}

/// The values of options that are only read back, where they differ from the default.
type ReadBack = BTreeMap<&'static str, Vec<u8>>;

impl Default for Config {
    fn default() -> Self {
        let mut config = Self::blank();
        for option in all_options().filter(|option| option.support == Support::Effective) {
            let parsed = option.set(&mut config, option.default.as_bytes());
            debug_assert_eq!(parsed, Ok(()), "the default of {}", option.name);
        }
        config
    }
}

impl Config {
    /// Sets an option from its text, whether or not a running node could change it.
    pub fn set(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<(), String> {
        find_option(name.as_bytes()).ok_or("unknown option")?.set(self, value.as_ref())
    }

    /// An option's value as `CONFIG GET` prints it.
    pub fn get(&self, name: &str) -> Option<Vec<u8>> {
        find_option(name.as_bytes()).map(|option| option.get(self))
    }

    /// Resolves a relative path against `dir`, as Redis does by working there.
    pub fn in_dir(&self, path: impl AsRef<Path>) -> PathBuf {
        self.dir.join(path)
    }

    pub fn worker_threads(&self) -> usize {
        match self.threads {
            0 => automatic_threads(
                std::thread::available_parallelism().map_or(1, usize::from),
                self.memory_limit_in(&Cgroup::of_this_process()),
            ),
            threads => threads,
        }
    }

    /// What a key's usage means under the eviction policy.
    #[inline]
    pub fn usage_tracking(&self) -> Tracking {
        let (log_factor, decay_minutes) = (self.lfu_log_factor, self.lfu_decay_time);
        match self.maxmemory_policy.is_lfu() {
            true => Tracking::Frequency { log_factor, decay_minutes },
            false => Tracking::Recency,
        }
    }

    /// The kernel enforces the cgroup's limit, so `memory-limit` can only lower it.
    pub fn memory_limit_in(&self, cgroup: &Cgroup) -> Option<usize> {
        Some(self.memory_limit).filter(|limit| *limit > 0).into_iter().chain(cgroup.limit()).min()
    }
}

/// A worker's stack, allocator cache and interpreter take up to about 1 MiB, so they all stay
/// within 3% of the limit.
fn automatic_threads(cpus: usize, memory_limit: Option<usize>) -> usize {
    const MEMORY_PER_THREAD: usize = 32 << 20;
    memory_limit.map_or(cpus, |limit| cpus.min(limit / MEMORY_PER_THREAD)).clamp(1, 256)
}
