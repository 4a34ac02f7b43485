//! Watches the nodes from outside: their bus frames, and the probes that they reach.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::time::Duration;

use slotwise_runtime::sim::{self, Host, Observer};
use slotwise_runtime::sync::Notify;
use slotwise_runtime::time::timeout;

use crate::epochs::Epochs;
use crate::settings::BUS_PORT;

/// How often each thing happened, so that a test can tell that runs were not idle.
pub type Counts = BTreeMap<&'static str, u64>;

/// What is known of a node's present process.
#[derive(Clone, Copy, Default)]
pub struct Process {
    pub is_master: bool,
    pub is_replica: bool,
    /// The node says that its copy lacks nothing.
    pub is_intact: bool,
    pub unsaved_syncs: usize,
    pub imports: usize,
    /// It has been sent SIGTERM.
    pub is_stopping: bool,
    /// Its files held nothing that another node lacked when it started.
    pub started_redundant: bool,
    /// Its disk has been full, or has failed a sync.
    pub had_disk_error: bool,
    /// The last time that its AOF may have begun to catch up.
    pub aof_behind_at: Duration,
    /// Since when it is stopped, or its disk is stalled.
    pub held_up_since: Option<Duration>,
}

#[derive(Default)]
pub struct Monitor {
    pub epochs: Option<RefCell<Epochs>>,
    processes: RefCell<BTreeMap<Host, Process>>,
    counts: RefCell<Counts>,
    trap: Cell<Option<&'static str>>,
    trapped: Cell<Option<Host>>,
    sprung: Notify,
}

impl Monitor {
    pub fn new(reads_frames: bool) -> Self {
        Self { epochs: reads_frames.then(RefCell::default), ..Self::default() }
    }

    pub fn process(&self, host: Host) -> Process {
        *self.process_mut(host)
    }

    pub fn process_mut(&self, host: Host) -> RefMut<'_, Process> {
        RefMut::map(self.processes.borrow_mut(), |all| all.entry(host).or_default())
    }

    pub fn add(&self, what: &'static str, count: u64) {
        *self.counts.borrow_mut().entry(what).or_default() += count;
    }

    pub fn counts(&self) -> Counts {
        self.counts.borrow().clone()
    }

    /// Stops the next node that reaches `point` within `limit`, right there.
    pub fn trap(&self, point: &'static str, limit: Duration) -> Option<Host> {
        self.trap_during(point, limit, || {})
    }

    /// The same, for a point that `cause` may lead to before it returns.
    pub fn trap_during(
        &self,
        point: &'static str,
        limit: Duration,
        cause: impl FnOnce(),
    ) -> Option<Host> {
        let sprung = self.sprung.notified();
        self.trap.set(Some(point));
        cause();
        let _ = sim::block_on(timeout(limit, sprung));
        self.trap.set(None);
        self.trapped.take()
    }
}

impl Observer for Monitor {
    fn sent(&self, _: Host, socket: usize, port: u16, bytes: &[u8]) {
        if let Some(epochs) = self.epochs.as_ref().filter(|_| port == BUS_PORT) {
            epochs.borrow_mut().check(socket, bytes);
        }
    }

    fn reached(&self, host: Host, point: &'static str) {
        tracing::debug!("({point})");
        self.add(point, 1);
        let mut process = self.process_mut(host);
        match point {
            "became master" => {
                self.add("replica promoted", process.is_replica.into());
                (process.is_master, process.is_replica) = (true, false);
                process.aof_behind_at = sim::now();
            }
            "became replica" => (process.is_master, process.is_replica) = (false, true),
            "copy is intact" => (process.is_intact, process.started_redundant) = (true, false),
            "copy is not intact" => process.is_intact = false,
            "full sync loaded" => process.unsaved_syncs += 1,
            "full sync saved" => {
                process.unsaved_syncs -= 1;
                process.aof_behind_at = sim::now();
            }
            "import ready" => process.imports += 1,
            _ => {}
        }
        if self.trap.get() == Some(point) {
            self.trap.set(None);
            self.trapped.set(Some(host));
            self.sprung.notify_waiters();
            host.stop();
        }
    }
}
