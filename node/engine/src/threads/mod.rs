//! The pools of threads, each with its bound. `docs/architecture.md` adds them up.

use slotwise_runtime::task::{self, Runtime, Threads};

mod priority;
pub mod stack;
pub mod vital;
mod workers;

pub use priority::Priority;
pub use workers::{SlowWork, Workers};

/// An event loop, and the spare threads that it may start for work that blocks. Work that finds
/// them all in use waits for one, and a spare thread that has been idle for 10 s ends.
#[derive(Clone, Copy)]
pub struct Pool {
    threads: usize,
    spare: usize,
}

impl Pool {
    /// One spare thread for each kind of slow work.
    pub const WORKER: Self = Self { threads: 1, spare: SlowWork::KINDS };
    /// Links to replicas, migrations and saves.
    pub const BACKGROUND: Self = Self { threads: 2, spare: 10 };
    /// The spare threads look up `MIGRATE`'s targets, and write the files at a shutdown.
    pub const CONTROL: Self = Self { threads: 1, spare: 2 };
    /// Loading the data, and reading certificates.
    pub const MAIN: Self = Self { threads: 1, spare: 2 };
    /// Looking up the master, and reading its snapshot.
    pub const REPLICATION: Self = Self { threads: 1, spare: 3 };
    /// One each for `nodes.conf`, the secret and the seeds, so that a vote never waits for DNS.
    pub const BUS: Self = Self { threads: 1, spare: 3 };

    /// Starts its threads, in the flavour of runtime that can hand its tasks to a spare one.
    pub fn start(self, name: &str) -> std::io::Result<Runtime> {
        self.start_with(name, Priority::Inherited)
    }

    pub fn start_with(self, name: &str, priority: Priority) -> std::io::Result<Runtime> {
        let threads =
            Threads { name, count: self.threads, spare: self.spare, stack_size: stack::SIZE };
        task::start_runtime(threads, move || {
            priority.adopt();
            stack::register();
        })
    }

    /// A runtime for the one thread that will call its `block_on`.
    pub fn for_one_thread(self) -> std::io::Result<Runtime> {
        debug_assert_eq!(self.threads, 1);
        task::runtime_for_one_thread(self.spare)
    }
}
