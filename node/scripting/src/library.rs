//! Function libraries: their code, and what it registered when it was loaded.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use slotwise_config::Config;
use slotwise_engine::Error;
use slotwise_engine::parse::shown;
use slotwise_resp::Reply;
use slotwise_runtime::collections::HashMap;
use slotwise_runtime::time::Instant;
use slotwise_runtime::{task, thread};

use super::function::{BAD_NAME, FunctionInfo, valid_name};
use super::lua::{Interpreter, ScriptHost};
use super::running::SLOW;
use super::script::split_shebang;

/// For a client's library. One that was accepted before must load however slow the host is.
pub(super) const LOAD_TIME_LIMIT: Duration = Duration::from_millis(500);

pub(super) struct Library {
    /// Differs for each version of a library, so that workers know when to load it again.
    pub id: u64,
    pub name: String,
    pub source: Box<[u8]>,
    code_start: usize,
    pub functions: Vec<FunctionInfo>,
}

impl Library {
    pub fn load(
        source: &[u8],
        interpreter: &mut Interpreter,
        time_limit: Option<Duration>,
    ) -> Result<Self, Error> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        let (name, code) = parse_metadata(source)?;
        let mut loader =
            LoadingHost { started: Instant::now(), time_limit, has_stepped_aside: false };
        let functions = interpreter.load_library(code, &mut loader).map_err(Error::coded)?;
        if functions.is_empty() {
            return Err(Error::fixed("ERR No functions registered"));
        }
        Ok(Self {
            id: LAST_ID.fetch_add(1, Ordering::Relaxed),
            name,
            source: source.into(),
            code_start: source.len() - code.len(),
            functions: functions.into_iter().map(|(info, _)| info).collect(),
        })
    }

    pub fn code(&self) -> &[u8] {
        &self.source[self.code_start..]
    }
}

fn parse_metadata(source: &[u8]) -> Result<(String, &[u8]), Error> {
    if !source.starts_with(b"#!") {
        return Err(Error::fixed("ERR Missing library metadata"));
    }
    let (words, code) =
        split_shebang(source).ok_or(Error::fixed("ERR Invalid library metadata"))?;
    let mut name = None;
    for word in words.iter().skip(1) {
        let (_, value) = (word.split_at_checked(5))
            .filter(|(key, _)| key.eq_ignore_ascii_case(b"name="))
            .ok_or_else(|| {
                Error::new(format_args!("Invalid metadata value given: {}", shown(word)))
            })?;
        if name.replace(value).is_some() {
            return Err(Error::new(
                "Invalid metadata value, name argument was given multiple times",
            ));
        }
    }
    let name = name.ok_or(Error::fixed("ERR Library name was not given"))?;
    let name = valid_name(name).ok_or(Error::fixed(BAD_NAME))?;
    match words.first().and_then(|word| word.get(2..)).unwrap_or_default() {
        engine if engine.eq_ignore_ascii_case(b"lua") => Ok((name, code)),
        engine => Err(Error::new(format_args!("Engine '{}' not found", shown(engine)))),
    }
}

/// A library that is loading has no `redis.call`, so only the clock matters.
struct LoadingHost {
    started: Instant,
    time_limit: Option<Duration>,
    has_stepped_aside: bool,
}

impl ScriptHost for LoadingHost {
    fn call(&mut self, _: &[&[u8]], reply: &mut Reply) {
        reply.error("ERR A library cannot run commands while it loads");
    }

    fn may_call(&mut self, _: &[&[u8]]) -> Result<bool, &'static str> {
        Ok(false)
    }

    fn interruption(&mut self) -> Option<&'static str> {
        let (elapsed, limit) = (self.started.elapsed(), self.time_limit?);
        if elapsed >= SLOW && !std::mem::replace(&mut self.has_stepped_aside, true) {
            task::step_aside();
        }
        (elapsed > limit).then_some("ERR FUNCTION LOAD timeout")
    }
}

/// All of a node's libraries.
#[derive(Clone, Default)]
pub struct Libraries {
    by_name: BTreeMap<String, Arc<Library>>,
    /// By lower-case name: the library, and the function's place in it.
    functions: HashMap<Vec<u8>, (Arc<Library>, usize)>,
}

impl Libraries {
    /// Compiles the libraries of a snapshot.
    pub fn load(
        sources: impl IntoIterator<Item: AsRef<[u8]>>,
        config: &Config,
    ) -> Result<Self, Error> {
        let sources: Vec<Vec<u8>> =
            sources.into_iter().map(|source| source.as_ref().into()).collect();
        let mut libraries = Self::default();
        if sources.is_empty() {
            return Ok(libraries);
        }
        let memory_limit = config.lua_memory_limit;
        // The caller's own stack may be too small for code that ran well on a worker's.
        let loader = thread::with_stack(slotwise_engine::threads::stack::SIZE, move || {
            let mut interpreter = Interpreter::new(memory_limit)?;
            for source in sources {
                libraries.add(Library::load(&source, &mut interpreter, None)?)?;
            }
            Ok(libraries)
        });
        loader.map_err(Error::new)?.map_err(|_| Error::new("The interpreter failed"))?
    }

    pub fn sources(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.all().map(|library| &*library.source)
    }

    pub(super) fn all(&self) -> impl ExactSizeIterator<Item = &Arc<Library>> {
        self.by_name.values()
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub(super) fn function(&self, name: &[u8]) -> Option<(&Library, &FunctionInfo)> {
        let (library, position) =
            self.functions.get(name).or_else(|| self.functions.get(&name.to_ascii_lowercase()))?;
        Some((library, &library.functions[*position]))
    }

    pub(super) fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    pub(super) fn add(&mut self, library: Library) -> Result<(), Error> {
        if self.contains(&library.name) {
            return Err(Error::new(format_args!("Library '{}' already exists", library.name)));
        }
        if let Some(taken) =
            library.functions.iter().find(|own| self.function(own.name.as_bytes()).is_some())
        {
            return Err(Error::new(format_args!("Function {} already exists", taken.name)));
        }
        let library = Arc::new(library);
        for (position, function) in library.functions.iter().enumerate() {
            self.functions
                .insert(function.name.to_ascii_lowercase().into(), (library.clone(), position));
        }
        self.by_name.insert(library.name.clone(), library);
        Ok(())
    }

    /// Whether there was such a library.
    pub(super) fn remove(&mut self, name: &str) -> bool {
        self.functions.retain(|_, (library, _)| library.name != name);
        self.by_name.remove(name).is_some()
    }
}
