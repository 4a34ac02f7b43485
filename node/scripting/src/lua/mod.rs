//! A sandboxed Lua 5.1 interpreter. It knows nothing of the engine but [`ScriptHost`].

mod api;
mod arguments;
mod bridge;
mod failure;
mod heap;
mod libraries;
mod registration;
mod results;
#[cfg(test)]
mod test_host;

use std::sync::Arc;

use mlua::chunk::ChunkMode;
use mlua::{Function, HookTriggers, Lua, LuaOptions, RegistryKey, StdLib, Table, Value, VmState};
use slotwise_resp::Reply;

pub(super) use failure::ScriptError;
use heap::{Heap, HeapGuard};
use libraries::JsonSettings;
use registration::Registered;
use results::{Markers, ResultWriter};

use super::budget::BudgetShare;
use super::function::FunctionInfo;

const INSTRUCTIONS_BETWEEN_CHECKS: u32 = 100_000;
/// Enough that Lua's own, incremental collection keeps up with short scripts.
const TOLERATED_GARBAGE: usize = 256 * 1024;

pub(super) trait ScriptHost {
    /// Runs a command, and writes exactly one reply.
    fn call(&mut self, words: &[&[u8]], reply: &mut Reply);
    /// Whether the script's user is allowed a command.
    fn may_call(&mut self, words: &[&[u8]]) -> Result<bool, &'static str>;
    /// The error that must end the script. Once there is one, there always is.
    fn interruption(&mut self) -> Option<&'static str>;
}

/// A compiled script, or a library's function. Valid only in the interpreter that made it.
pub(super) struct Callable {
    function: RegistryKey,
    /// A function is passed its keys and arguments; a script finds them in `KEYS` and `ARGV`.
    is_script: bool,
}

pub(super) struct ScriptInput<'a> {
    pub keys: &'a [&'a [u8]],
    pub arguments: &'a [&'a [u8]],
}

/// The limits of a buffer that is built outside Lua's heap. A few tables that refer to each other
/// can describe terabytes.
struct BufferLimit {
    max_length: usize,
    share: BudgetShare,
}

impl BufferLimit {
    fn within(max_length: usize) -> Self {
        Self { max_length, share: BudgetShare::default() }
    }

    /// For one that must fit in what the interpreter has left.
    fn for_interpreter(lua: &Lua) -> Self {
        let heap = lua.app_data_ref::<Arc<Heap>>();
        Self::within(heap.map_or(0, |heap| heap.limit().saturating_sub(heap.used())))
    }

    fn grow_to(&mut self, length: usize) -> mlua::Result<()> {
        // Its capacity grows by doubling.
        if length <= self.max_length && self.share.try_grow(length.saturating_mul(2)) {
            return Ok(());
        }
        Err(mlua::Error::MemoryError("not enough memory".into()))
    }
}

pub(super) struct Interpreter {
    environment: Table,
    run_script: Function,
    run_function: Function,
    run_library: Function,
    markers: Markers,
    json_settings: JsonSettings,
    memory: HeapGuard,
    memory_after_collection: usize,
    lua: Lua,
}

impl Interpreter {
    pub fn new(memory_limit: usize) -> Result<Self, ScriptError> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let json_settings = JsonSettings::default();
        libraries::install(&lua, &json_settings)?;
        let interruption = || bridge::with_context(|context| context.interruption()).flatten();
        let sandbox: Table =
            lua.load(include_str!("sandbox.lua")).set_name(failure::SANDBOX_CHUNK).call((
                api::for_scripts(&lua)?,
                api::for_libraries(&lua)?,
                lua.create_function(failure::describe)?,
                lua.create_function(failure::locate)?,
                lua.create_function(move |_, ()| Ok(interruption().is_some()))?,
            ))?;
        // Coroutines inherit the hook.
        let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_BETWEEN_CHECKS);
        lua.set_global_hook(triggers, move |_, _| match interruption() {
            Some(text) => Err(api::reply_error(text)),
            None => Ok(VmState::Continue),
        })?;
        let memory = HeapGuard::new(&lua, memory_limit)?;
        lua.set_app_data(Arc::clone(&memory.heap));
        Ok(Self {
            environment: sandbox.raw_get("environment")?,
            run_script: sandbox.raw_get("run_script")?,
            run_function: sandbox.raw_get("run_function")?,
            run_library: sandbox.raw_get("run_library")?,
            markers: Markers::new(&lua)?,
            json_settings,
            memory_after_collection: memory.heap.used(),
            memory,
            lua,
        })
    }

    pub fn set_memory_limit(&mut self, limit: usize) {
        self.memory.heap.set_limit(limit);
    }

    pub fn used_memory(&self) -> usize {
        self.memory.heap.used()
    }

    /// Call it before the interpreter is left idle.
    pub fn end_reservation(&self) {
        self.memory.heap.end_reservation();
    }

    fn compile(&self, source: &[u8], name: &str) -> mlua::Result<Function> {
        let chunk = self.lua.load(source).set_name(name).set_mode(ChunkMode::Text);
        chunk.set_environment(self.environment.clone()).into_function()
    }

    pub fn compile_script(&self, source: &[u8]) -> Result<Callable, ScriptError> {
        let function = self.lua.create_registry_value(self.compile(source, "@user_script")?)?;
        Ok(Callable { function, is_script: true })
    }

    /// Runs a library's code, and returns the functions that it registered. Errors are replies.
    pub fn load_library(
        &mut self,
        source: &[u8],
        host: &mut dyn ScriptHost,
    ) -> Result<Vec<(FunctionInfo, Callable)>, String> {
        let library = self.compile(source, "@user_function").map_err(|error| {
            format!("ERR Error compiling function: {}", ScriptError::from(error).reason())
        })?;
        self.lua.set_app_data(Registered::default());
        let (outcome, _) = bridge::lend(host, || self.finished(self.run_library.call(library)));
        let Registered { functions, mut callbacks } =
            self.lua.remove_app_data().unwrap_or_default();
        self.clean_up(outcome.as_ref().err());
        outcome
            .map_err(|failure| format!("ERR Error registering functions: {}", failure.reason()))?;
        let with_callback = |info: FunctionInfo| {
            let function = callbacks.remove(&info.name.to_ascii_lowercase())?;
            Some((info, Callable { function, is_script: false }))
        };
        Ok(functions.into_iter().filter_map(with_callback).collect())
    }

    /// Writes the result to `out`, which is left as it was on a failure.
    pub fn run(
        &mut self,
        callable: &Callable,
        input: ScriptInput,
        host: &mut dyn ScriptHost,
        out: &mut Reply,
    ) -> Result<(), ScriptError> {
        let start = out.mark();
        let (result, script_protocol) =
            bridge::lend(host, || self.finished(self.start(callable, input)));
        // It also charges for the reply while the garbage is collected.
        let buffer = &mut BufferLimit::within(out.len().saturating_add(self.memory.heap.limit()));
        let outcome = result.and_then(|value| {
            let mut writer = ResultWriter { out, markers: &self.markers, script_protocol, buffer };
            Ok(writer.write(&value, 0)?)
        });
        if outcome.is_err() {
            out.rewind(start);
        }
        self.clean_up(outcome.as_ref().err());
        outcome
    }

    fn start(&self, callable: &Callable, input: ScriptInput) -> mlua::Result<(bool, Value)> {
        let runner = if callable.is_script { &self.run_script } else { &self.run_function };
        bridge::start(&self.lua, runner, &callable.function, &input)
    }

    fn finished(&self, returned: mlua::Result<(bool, Value)>) -> Result<Value, ScriptError> {
        match returned? {
            (true, value) => Ok(value),
            (false, report) => Err(ScriptError::from_report(&self.lua, report)?),
        }
    }

    fn clean_up(&mut self, failure: Option<&ScriptError>) {
        self.json_settings.reset();
        // Lua collects only while it runs, and never because memory is short. Garbage left here
        // would count against the next script's limit, and against the budget.
        let tolerated = TOLERATED_GARBAGE.min(self.memory.heap.limit() / 16);
        let growth = self.used_memory().saturating_sub(self.memory_after_collection);
        let has_grown = growth > tolerated.max(self.memory_after_collection / 2);
        if has_grown || failure.is_some_and(ScriptError::is_out_of_memory) {
            self.lua.expire_registry_values();
            // Collecting can itself allocate, which a full interpreter would refuse.
            if let Err(error) = self.memory.heap.without_limits(|| self.lua.gc_collect()) {
                tracing::warn!("Could not collect a script's garbage: {error}");
            }
            self.memory_after_collection = self.used_memory();
        }
    }
}
