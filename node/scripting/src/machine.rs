//! An interpreter with what it has compiled, and the place where each worker keeps one.

use std::time::Duration;

use slotwise_engine::Error;
use slotwise_engine::threads::stack;
use slotwise_memory as memory;
use slotwise_runtime::collections::HashMap;
use slotwise_runtime::sync::Mutex;
use slotwise_runtime::time::Instant;

use super::cache::Script;
use super::library::{FunctionInfo, Libraries, Library};
use super::lua::{Callable, Host, Interpreter};
use super::script::Sha;

/// Beyond this many, all are compiled again as they are needed.
const MAX_COMPILED_SCRIPTS: usize = 2048;
/// A shorter run has had no time to make much of the stack resident.
const TRIMS_STACK: Duration = Duration::from_micros(100);

pub(super) struct Machine {
    pub interpreter: Interpreter,
    scripts: HashMap<Sha, Callable>,
    /// By library id, and then by function name.
    libraries: HashMap<u64, HashMap<String, Callable>>,
}

impl Machine {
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
        host: &mut dyn Host,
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
struct Berth {
    idle: Option<Box<Machine>>,
    /// Counts flushes, so that a machine that was out during one is not put back.
    flushes: u64,
}

/// One machine for each worker, made when it is first needed.
pub(super) struct Machines(Box<[Mutex<Berth>]>);

impl Machines {
    pub fn new(workers: usize) -> Self {
        Self((0..workers.max(1)).map(|_| Mutex::default()).collect())
    }

    /// The machine is taken out meanwhile: no lock is held while a script runs, and a machine that
    /// a panic has passed through is dropped.
    pub fn with<R>(
        &self,
        worker: usize,
        memory_limit: usize,
        work: impl FnOnce(&mut Machine) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let berth = &self.0[worker % self.0.len()];
        let (idle, flushes) = {
            let mut berth = berth.lock();
            (berth.idle.take(), berth.flushes)
        };
        let mut machine = match idle {
            Some(machine) => machine,
            None => Box::new(Machine {
                interpreter: Interpreter::new(memory_limit)?,
                scripts: HashMap::default(),
                libraries: HashMap::default(),
            }),
        };
        machine.interpreter.set_memory_limit(memory_limit);
        let started = Instant::now();
        let result = work(&mut machine);
        if started.elapsed() > TRIMS_STACK {
            stack::trim();
        }
        machine.interpreter.settle();
        // What is compiled may be what fills it, and then only a new interpreter has room.
        let most_kept =
            (memory_limit / 4 * 3).min(memory::queue_size(usize::MAX).saturating_mul(8));
        let is_crowded = machine.interpreter.used_memory() > most_kept;
        let mut berth = berth.lock();
        if berth.flushes == flushes && !is_crowded {
            berth.idle = Some(machine);
        }
        result
    }

    pub fn flush(&self) {
        for berth in &self.0 {
            let mut berth = berth.lock();
            *berth = Berth { idle: None, flushes: berth.flushes + 1 };
        }
    }

    pub fn release_idle(&self) {
        for berth in &self.0 {
            // Freed with the lock released, so that the worker does not wait for it.
            let idle = berth.lock().idle.take();
            drop(idle);
        }
    }

    /// Of the machines that are not running.
    pub fn used_memory(&self) -> usize {
        let used =
            |berth: &Mutex<Berth>| Some(berth.lock().idle.as_ref()?.interpreter.used_memory());
        self.0.iter().filter_map(used).sum()
    }
}
