//! A Lua VM, which is an interpreter and what it has compiled, and the pool of one per worker.

use std::time::Duration;

use slotwise_engine::Error;
use slotwise_engine::threads::stack;
use slotwise_memory as memory;
use slotwise_runtime::collections::HashMap;
use slotwise_runtime::sync::{Mutex, order};
use slotwise_runtime::time::Instant;

use super::cache::Script;
use super::function::FunctionInfo;
use super::library::{Libraries, Library};
use super::lua::{Callable, Interpreter, ScriptHost};
use super::script::Sha;

/// Beyond this many, all are compiled again as they are needed.
const MAX_COMPILED_SCRIPTS: usize = 2048;
/// A shorter run has had no time to make much of the stack resident.
const TRIM_STACK_AFTER: Duration = Duration::from_micros(100);

pub(super) struct LuaVm {
    pub interpreter: Interpreter,
    scripts: HashMap<Sha, Callable>,
    /// By library id, and then by function name.
    libraries: HashMap<u64, HashMap<String, Callable>>,
}

impl LuaVm {
    pub fn script(&mut self, script: &Script) -> Result<(&mut Interpreter, &Callable), Error> {
        if !self.scripts.contains_key(&script.sha) {
            let compiled = self.interpreter.compile_script(&script.code).map_err(|failure| {
                Error::new(format_args!(
                    "Error compiling script (new function): {}",
                    failure.reason()
                ))
            })?;
            if self.scripts.len() == MAX_COMPILED_SCRIPTS {
                self.scripts.clear();
            }
            self.scripts.insert(script.sha, compiled);
        }
        Ok((&mut self.interpreter, &self.scripts[&script.sha]))
    }

    /// Loads the library here first, if this is its first call on this worker.
    pub fn function(
        &mut self,
        current: &Libraries,
        library: &Library,
        function: &FunctionInfo,
        host: &mut dyn ScriptHost,
    ) -> Result<(&mut Interpreter, &Callable), Error> {
        if !self.libraries.contains_key(&library.id) {
            self.libraries.retain(|id, _| current.all().any(|library| library.id == *id));
            let loaded =
                self.interpreter.load_library(library.code(), host).map_err(Error::coded)?;
            let by_name = loaded.into_iter().map(|(info, callable)| (info.name, callable));
            self.libraries.insert(library.id, by_name.collect());
        }
        let callable = self.libraries[&library.id].get(&function.name).ok_or(Error::fixed(
            "ERR The library registered other functions when it was loaded again",
        ))?;
        Ok((&mut self.interpreter, callable))
    }
}

#[derive(Default)]
struct PoolEntry {
    idle: Option<Box<LuaVm>>,
    /// Counts flushes, so that a VM that was out during one is not put back.
    flushes: u64,
}

/// One VM for each worker, made when it is first needed.
pub(super) struct VmPool(Box<[Mutex<PoolEntry, order::LuaVm>]>);

impl VmPool {
    pub fn new(workers: usize) -> Self {
        Self((0..workers.max(1)).map(|_| Mutex::default()).collect())
    }

    /// The VM is taken out meanwhile: no lock is held while a script runs, and a VM that
    /// a panic has passed through is dropped.
    pub fn with<R>(
        &self,
        worker: usize,
        memory_limit: usize,
        work: impl FnOnce(&mut LuaVm) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let entry = &self.0[worker % self.0.len()];
        let (idle, flushes) = {
            let mut entry = entry.lock();
            (entry.idle.take(), entry.flushes)
        };
        let mut vm = match idle {
            Some(vm) => vm,
            None => Box::new(LuaVm {
                interpreter: Interpreter::new(memory_limit)?,
                scripts: HashMap::default(),
                libraries: HashMap::default(),
            }),
        };
        vm.interpreter.set_memory_limit(memory_limit);
        let started = Instant::now();
        let result = work(&mut vm);
        if started.elapsed() > TRIM_STACK_AFTER {
            stack::trim();
        }
        vm.interpreter.end_reservation();
        // Compiled code is never collected, so a VM that is nearly full is replaced with a new one.
        let most_kept =
            (memory_limit / 4 * 3).min(memory::queue_size(usize::MAX).saturating_mul(8));
        let is_nearly_full = vm.interpreter.used_memory() > most_kept;
        let mut entry = entry.lock();
        if entry.flushes == flushes && !is_nearly_full {
            entry.idle = Some(vm);
        }
        result
    }

    pub fn flush(&self) {
        for entry in &self.0 {
            let mut entry = entry.lock();
            *entry = PoolEntry { idle: None, flushes: entry.flushes + 1 };
        }
    }

    pub fn release_idle(&self) {
        for entry in &self.0 {
            // Freed with the lock released, so that the worker does not wait for it.
            let idle = entry.lock().idle.take();
            drop(idle);
        }
    }

    /// Of the VMs that are not running.
    pub fn used_memory(&self) -> usize {
        let used = |entry: &Mutex<PoolEntry, order::LuaVm>| {
            Some(entry.lock().idle.as_ref()?.interpreter.used_memory())
        };
        self.0.iter().filter_map(used).sum()
    }
}
