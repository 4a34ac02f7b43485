//! Error replies.

use std::borrow::Cow;
use std::fmt;

use slotwise_memory::MemoryNeed;

pub type Outcome = Result<(), Error>;

/// The text of an error reply, its code first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    text: Cow<'static, str>,
    /// The memory whose lack caused it.
    lacks: Option<Box<MemoryNeed>>,
}

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");
    pub const STRING_TOO_LONG: Self =
        Self::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
    pub const OUT_OF_MEMORY: Self =
        Self::fixed("OOM command not allowed when used memory > 'maxmemory'.");
    pub const MEMORY_LIMIT: Self =
        Self::fixed("OOM command not allowed when resident memory is at 'memory-limit'.");
    pub const REQUEST_TOO_LARGE: Self =
        Self::fixed("OOM command not allowed: the request does not fit under 'memory-limit'.");
    pub const CROSS_SLOT: Self =
        Self::fixed("CROSSSLOT Keys in request don't hash to the same slot");
    pub const READ_ONLY: Self =
        Self::fixed("READONLY You can't write against a read only replica.");

    /// `text` starts with its code.
    pub const fn fixed(text: &'static str) -> Self {
        Self { text: Cow::Borrowed(text), lacks: None }
    }

    /// `text` starts with its code.
    pub fn coded(text: impl Into<String>) -> Self {
        Self { text: Cow::Owned(text.into()), lacks: None }
    }

    /// With the code `ERR`.
    pub fn new(message: impl fmt::Display) -> Self {
        Self::coded(format!("ERR {message}"))
    }

    pub fn arity(command: impl fmt::Display) -> Self {
        Self::new(format_args!("wrong number of arguments for '{command}' command"))
    }

    /// For a subcommand whose words pass its arity and still fit none of its forms.
    pub fn subcommand_syntax(args: slotwise_resp::Args) -> Self {
        let word = |at: usize| crate::parse::shown(args.get(at).copied().unwrap_or_default());
        let (parent, name) = (word(0).to_uppercase(), word(1));
        Self::new(format_args!(
            "unknown subcommand or wrong number of arguments for '{name}'. Try {parent} HELP."
        ))
    }

    /// A client's request that fails so, and has changed nothing, first waits for the memory.
    pub(crate) fn for_lack_of(self, need: MemoryNeed) -> Self {
        Self { lacks: Some(Box::new(need)), ..self }
    }

    /// Says that this much of the memory that is lacking would be data, for which a cache evicts.
    pub fn of_which_data(mut self, data: usize) -> Self {
        self.lacks.iter_mut().for_each(|need| need.data = data);
        self
    }

    pub(crate) fn lacks(&self) -> Option<MemoryNeed> {
        self.lacks.as_deref().copied()
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn code(&self) -> &str {
        self.text.split(' ').next().unwrap_or_default()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Error {}
