//! Checks the arguments of functions written in Rust, with the messages of Lua's own library.

use std::fmt::Display;

use mlua::{Error, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

pub(super) struct Arguments<'a> {
    pub lua: &'a Lua,
    function: &'static str,
    values: MultiValue,
}

pub(super) fn define<R: IntoLuaMulti>(
    lua: &Lua,
    library: &Table,
    function: &'static str,
    body: impl Fn(&Arguments) -> Result<R> + Send + 'static,
) -> Result<()> {
    let checked = move |lua: &Lua, values| body(&Arguments { lua, function, values });
    library.raw_set(function, lua.create_function(checked)?)
}

/// An error that starts with the place of the call, as `luaL_error` makes.
pub(super) fn error_at_caller(lua: &Lua, message: impl Display) -> Error {
    let place = lua.inspect_stack(1, |frame| {
        Some(format!("{}:{}: ", frame.source().short_src?, frame.current_line()?))
    });
    Error::runtime(format!("{}{message}", place.flatten().unwrap_or_default()))
}

/// Lua 5.1 has one kind of number, which `mlua` shows as two.
pub(super) fn as_number(value: &Value) -> Option<f64> {
    match value {
        Value::Integer(integer) => Some(*integer as f64),
        Value::Number(number) => Some(*number),
        _ => None,
    }
}

pub(super) fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) | Value::Error(_) => "userdata",
        other => other.type_name(),
    }
}

/// Positions count from 1, as in Lua.
impl Arguments<'_> {
    pub fn count(&self) -> usize {
        self.values.len()
    }

    pub fn get(&self, position: usize) -> &Value {
        self.values.get(position - 1).unwrap_or(&Value::Nil)
    }

    pub fn all(&self) -> impl Iterator<Item = &Value> {
        self.values.iter()
    }

    pub fn number(&self, position: usize) -> Result<f64> {
        let value = self.get(position);
        match as_number(value) {
            Some(number) => Ok(number),
            None => {
                self.lua.coerce_number(value.clone())?.ok_or_else(|| self.not_a("number", position))
            }
        }
    }

    pub fn integer(&self, position: usize) -> Result<i64> {
        self.number(position).map(|number| number as i64)
    }

    pub fn integer_or(&self, position: usize, default: i64) -> Result<i64> {
        if self.get(position).is_nil() { Ok(default) } else { self.integer(position) }
    }

    pub fn string(&self, position: usize) -> Result<LuaString> {
        let string = self.lua.coerce_string(self.get(position).clone())?;
        string.ok_or_else(|| self.not_a("string", position))
    }

    pub fn error(&self, message: impl Display) -> Error {
        error_at_caller(self.lua, message)
    }

    pub fn bad(&self, position: usize, problem: impl Display) -> Error {
        self.error(format_args!("bad argument #{position} to '{}' ({problem})", self.function))
    }

    fn not_a(&self, expected: &str, position: usize) -> Error {
        let found = self.values.get(position - 1).map_or("no value", type_name);
        self.bad(position, format_args!("{expected} expected, got {found}"))
    }
}
