//! Turns the many shapes of a Lua error into the text of one reply.

use mlua::{Error, IntoLua, Lua, Result, Value};

use super::api::{ErrorReply, single_field};
use super::arguments::type_name;

pub(super) const SANDBOX_CHUNK: &str = "=sandbox";
const OUT_OF_MEMORY: &str = "not enough memory";

#[derive(Debug)]
pub(crate) struct ScriptError {
    /// Starts with the error's code.
    pub text: Vec<u8>,
    /// Such as `@user_script:3`.
    pub place: Option<String>,
}

impl ScriptError {
    /// Reads what the sandbox's error handler returned. Lua skips it when memory runs out.
    pub(super) fn from_report(lua: &Lua, report: Value) -> Result<Self> {
        let (problem, place) = match report {
            Value::Table(report) => (report.raw_get("problem")?, report.raw_get("place")?),
            other => (other, None),
        };
        let text = match problem {
            Value::Table(table) => match table.raw_get("err")? {
                Value::String(text) => text.as_bytes().to_vec(),
                _ => b"ERR unknown error".to_vec(),
            },
            Value::Error(error) => Self::from(*error).text,
            Value::Boolean(truth) => format!("ERR {truth}").into(),
            other => match lua.coerce_string(other.clone())? {
                Some(text) => [b"ERR ", &*text.as_bytes()].concat(),
                None => format!("ERR {}", type_name(&other)).into(),
            },
        };
        Ok(Self { text, place })
    }

    pub(super) fn is_out_of_memory(&self) -> bool {
        self.text.ends_with(OUT_OF_MEMORY.as_bytes())
    }

    /// The text without a leading `ERR`, to quote it in another error.
    pub fn reason(&self) -> String {
        String::from_utf8_lossy(self.text.strip_prefix(b"ERR ").unwrap_or(&self.text)).into_owned()
    }
}

impl From<Error> for ScriptError {
    fn from(error: Error) -> Self {
        let text = match cause(&error) {
            Cause::ErrorReply(text) => text,
            Cause::Message(message) => format!("ERR {message}"),
        };
        Self { text: text.into(), place: None }
    }
}

enum Cause {
    ErrorReply(String),
    Message(String),
}

fn cause(error: &Error) -> Cause {
    match error {
        Error::CallbackError { cause: inner, .. } => cause(inner),
        Error::MemoryError(_) => Cause::Message(OUT_OF_MEMORY.into()),
        Error::RuntimeError(message) | Error::SyntaxError { message, .. } => {
            Cause::Message(message.split("\nstack traceback:").take(1).collect())
        }
        other => match other.downcast_ref::<ErrorReply>() {
            Some(ErrorReply(text)) => Cause::ErrorReply(text.clone()),
            None => Cause::Message(other.to_string()),
        },
    }
}

/// An error raised in Rust is opaque to Lua. This gives the value that Redis would have raised.
pub(super) fn describe(lua: &Lua, problem: Value) -> Result<Value> {
    let Value::Error(error) = problem else { return Ok(problem) };
    match cause(&error) {
        Cause::ErrorReply(text) => single_field(lua, "err", text).map(Value::Table),
        Cause::Message(message) => message.into_lua(lua),
    }
}

/// The innermost line of the user's own code on the stack.
pub(super) fn locate(lua: &Lua, (): ()) -> Result<Option<String>> {
    const FRAMES_SEARCHED: usize = 16;
    let place_at = |level| {
        lua.inspect_stack(level, |frame| {
            let source = frame.source().source.filter(|source| source != SANDBOX_CHUNK)?;
            Some(format!("{source:.256}:{}", frame.current_line()?))
        })
    };
    Ok((1..FRAMES_SEARCHED).map_while(place_at).flatten().next())
}
