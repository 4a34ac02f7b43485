//! Lua scripts and functions. Each worker has its own interpreters; the node shares only sources.
//! A script's commands are logged by their effects, like a transaction's.

mod budget;
mod cache;
pub mod commands;
mod function;
mod library;
mod lua;
mod run;
mod running;
mod script;
mod vm;

use std::sync::Arc;

use arc_swap::ArcSwap;
use cache::ScriptCache;
pub use library::Libraries;
use running::SlowScripts;
use slotwise_engine::{Engine, Error};
use slotwise_runtime::sync::RwLock;
use vm::VmPool;

pub struct Scripting {
    cache: RwLock<ScriptCache>,
    /// Changes only under the node-wide lock, so a snapshot sees it at its own log offset.
    libraries: ArcSwap<Libraries>,
    script_vms: VmPool,
    function_vms: VmPool,
    slow: SlowScripts,
}

/// For `INFO memory`.
pub struct ScriptingStats {
    pub scripts: usize,
    pub script_bytes: usize,
    pub script_interpreter_bytes: usize,
    pub libraries: usize,
    pub functions: usize,
    pub library_bytes: usize,
    pub function_interpreter_bytes: usize,
}

impl Scripting {
    pub fn new(workers: usize) -> Self {
        Self {
            cache: RwLock::default(),
            libraries: ArcSwap::default(),
            script_vms: VmPool::new(workers),
            function_vms: VmPool::new(workers),
            slow: SlowScripts::default(),
        }
    }

    /// For the handlers of this layer's commands.
    #[inline]
    pub(crate) fn of(engine: &Engine) -> &'static Self {
        engine.layer()
    }

    pub fn libraries(&self) -> Arc<Libraries> {
        self.libraries.load_full()
    }

    pub fn set_libraries(&self, libraries: Libraries) {
        self.libraries.store(Arc::new(libraries));
    }

    /// Frees the interpreters that are not running. The next script on each worker makes a new one.
    pub fn release_idle(&self) {
        self.script_vms.release_idle();
        self.function_vms.release_idle();
    }

    pub fn usage(&self) -> ScriptingStats {
        let (scripts, script_bytes) = {
            let cache = self.cache.read();
            (cache.count(), cache.bytes())
        };
        let libraries = self.libraries.load();
        ScriptingStats {
            scripts,
            script_bytes,
            script_interpreter_bytes: self.script_vms.used_memory(),
            libraries: libraries.sources().len(),
            functions: libraries.function_count(),
            library_bytes: libraries.sources().map(<[u8]>::len).sum(),
            function_interpreter_bytes: self.function_vms.used_memory(),
        }
    }
}

impl From<lua::ScriptError> for Error {
    fn from(failure: lua::ScriptError) -> Self {
        Self::coded(String::from_utf8_lossy(&failure.text))
    }
}
