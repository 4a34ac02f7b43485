//! What a replica knows of its link to its master.

use std::fmt;
use std::time::Duration;

use slotwise_config::HostPort;
use slotwise_runtime::probe;
use slotwise_types::NodeId;

/// The time since the node started.
pub type Uptime = Duration;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Master {
    /// Its address is whatever the cluster's view says.
    Member(NodeId),
    At(HostPort),
}

impl Master {
    pub fn id(&self) -> Option<NodeId> {
        if let Self::Member(id) = self { Some(*id) } else { None }
    }
}

impl fmt::Display for Master {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Member(id) => id.fmt(f),
            Self::At(HostPort { host, port }) => write!(f, "{host}:{port}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkPhase {
    Waiting,
    Connecting,
    Syncing {
        received: u64,
    },
    Streaming,
    /// The master sent something that this node cannot apply.
    Stopped,
}

/// Outside this crate it can be read, and changed only through its methods.
#[derive(Debug)]
pub struct MasterLink {
    master: Master,
    phase: LinkPhase,
    last_heard: Uptime,
    down_since: Option<Uptime>,
    problem: Option<String>,
    /// A sync has finished that the cluster has not been told of.
    has_unreported_sync: bool,
    ran_out_of_memory: bool,
}

impl MasterLink {
    pub(crate) fn new(master: Master, now: Uptime) -> Self {
        Self {
            master,
            phase: LinkPhase::Waiting,
            last_heard: now,
            down_since: None,
            problem: None,
            has_unreported_sync: false,
            ran_out_of_memory: false,
        }
    }

    pub fn master(&self) -> &Master {
        &self.master
    }

    pub fn phase(&self) -> LinkPhase {
        self.phase
    }

    pub fn is_up(&self) -> bool {
        self.phase == LinkPhase::Streaming
    }

    pub fn last_heard(&self) -> Uptime {
        self.last_heard
    }

    /// `None` if the link has never been up.
    pub fn down_since(&self) -> Option<Uptime> {
        self.down_since
    }

    /// Why the last attempt failed, until one succeeds.
    pub fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }

    /// Since the link was last up, the stream or a second copy of the data has not fitted.
    pub fn ran_out_of_memory(&self) -> bool {
        self.ran_out_of_memory
    }

    pub fn connecting(&mut self, now: Uptime) {
        self.enter(LinkPhase::Connecting, now);
    }

    /// `received` bytes of a snapshot have arrived.
    pub fn syncing(&mut self, received: u64, now: Uptime) {
        self.enter(LinkPhase::Syncing { received }, now);
        self.last_heard = now;
    }

    /// The full sync or the partial resync has finished.
    pub fn synced(&mut self, now: Uptime) {
        self.enter(LinkPhase::Streaming, now);
        self.last_heard = now;
        self.problem = None;
        self.has_unreported_sync = true;
        self.ran_out_of_memory = false;
    }

    pub fn heard(&mut self, now: Uptime) {
        self.last_heard = now;
    }

    pub fn failed(&mut self, problem: String, for_lack_of_memory: bool, now: Uptime) {
        self.enter(LinkPhase::Waiting, now);
        self.problem = Some(problem);
        self.ran_out_of_memory |= for_lack_of_memory;
    }

    pub(crate) fn stop(&mut self, problem: String, now: Uptime) {
        self.enter(LinkPhase::Stopped, now);
        self.problem = Some(problem);
    }

    /// A link that broke right after its sync still counts once, since the copy is whole.
    pub(crate) fn report_streaming(&mut self) -> Option<NodeId> {
        let has_synced = std::mem::take(&mut self.has_unreported_sync)
            && !probe::fault("a sync is reported only while its link is up");
        self.master.id().filter(|_| has_synced || self.is_up())
    }

    fn enter(&mut self, phase: LinkPhase, now: Uptime) {
        debug_assert_ne!(self.phase, LinkPhase::Stopped, "only a new link ends a stop");
        if self.is_up() && phase != LinkPhase::Streaming {
            self.down_since = Some(now);
        }
        self.phase = phase;
    }
}
