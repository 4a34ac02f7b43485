//! The scripts that have run long enough for another client to ask about them, or to kill them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use slotwise_engine::{Error, Outcome};
use slotwise_runtime::sync::Mutex;
use slotwise_runtime::time::Instant;

/// After this long the worker's other connections get a thread of their own.
pub(super) const SLOW: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ScriptKind {
    Script,
    Function,
}

impl ScriptKind {
    pub fn busy(self) -> Error {
        Error::fixed(match self {
            Self::Script => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Self::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }
}

/// A script leaves `READING` once, so a kill and a first write cannot both succeed.
const READING: u8 = 0;
const WRITING: u8 = 1;
const KILLED: u8 = 2;

pub(super) struct SlowScript {
    pub kind: ScriptKind,
    pub name: String,
    pub request: Vec<Vec<u8>>,
    pub started: Instant,
    state: AtomicU8,
}

impl SlowScript {
    pub fn new(
        kind: ScriptKind,
        name: String,
        request: Vec<Vec<u8>>,
        started: Instant,
        has_written: bool,
    ) -> Self {
        let state = AtomicU8::new(if has_written { WRITING } else { READING });
        Self { kind, name, request, started, state }
    }

    fn try_become(&self, wanted: u8) -> bool {
        let before =
            self.state.compare_exchange(READING, wanted, Ordering::AcqRel, Ordering::Acquire);
        before.is_ok() || before == Err(wanted)
    }

    /// False if it has been killed.
    pub fn begin_writing(&self) -> bool {
        self.try_become(WRITING)
    }

    pub fn is_killed(&self) -> bool {
        self.state.load(Ordering::Acquire) == KILLED
    }
}

/// Oldest first. Scripts on different slots run side by side, so there can be several.
#[derive(Default)]
pub(super) struct SlowScripts(Mutex<Vec<Arc<SlowScript>>>);

/// Keeps a script in the list until it is dropped.
pub(super) struct SlowScriptGuard {
    list: &'static SlowScripts,
    pub script: Arc<SlowScript>,
}

impl SlowScripts {
    pub fn list(&'static self, script: SlowScript) -> SlowScriptGuard {
        let script = Arc::new(script);
        self.0.lock().push(script.clone());
        SlowScriptGuard { list: self, script }
    }

    pub fn oldest(&self, kind: ScriptKind) -> Option<Arc<SlowScript>> {
        self.0.lock().iter().find(|script| script.kind == kind).cloned()
    }

    /// Kills the oldest script of that kind that has not written.
    pub fn kill(&self, kind: ScriptKind) -> Outcome {
        let scripts = self.0.lock();
        let mut of_kind = scripts.iter().filter(|script| script.kind == kind);
        match scripts.first() {
            None => Err(Error::fixed("NOTBUSY No scripts in execution right now.")),
            Some(other) if of_kind.clone().next().is_none() => Err(other.kind.busy()),
            Some(_) if of_kind.any(|script| script.try_become(KILLED)) => Ok(()),
            Some(_) => Err(Error::fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            )),
        }
    }
}

impl Drop for SlowScriptGuard {
    fn drop(&mut self) {
        self.list.0.lock().retain(|other| !Arc::ptr_eq(other, &self.script));
    }
}
