//! `redis.register_function`.

use mlua::{Function, RegistryKey, Result, Table, Value};
use slotwise_runtime::collections::HashMap;

use super::api::reply_error;
use super::arguments::Arguments;
use crate::function::{BAD_NAME, FunctionInfo, valid_name};
use crate::script::ScriptFlags;

/// Present in the interpreter's data only while a library loads.
#[derive(Default)]
pub(super) struct Registered {
    pub functions: Vec<FunctionInfo>,
    pub callbacks: HashMap<String, RegistryKey>,
}

#[derive(Default)]
struct Registration {
    name: Option<Vec<u8>>,
    callback: Option<Function>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

fn refuse<T>(problem: &str) -> Result<T> {
    Err(reply_error(format!("ERR {problem}")))
}

pub(super) fn register_function(arguments: &Arguments) -> Result<()> {
    let lua = arguments.lua;
    if lua.app_data_ref::<Registered>().is_none() {
        return refuse("redis.register_function can only be called on FUNCTION LOAD command");
    }
    let registration = match (arguments.count(), arguments.get(1), arguments.get(2)) {
        (1, Value::Table(named), _) => from_named_arguments(named)?,
        (1, ..) => refuse(
            "calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).",
        )?,
        (2, Value::String(name), Value::Function(callback)) => Registration {
            name: Some(name.as_bytes().to_vec()),
            callback: Some(callback.clone()),
            ..Registration::default()
        },
        (2, Value::String(_), _) => {
            refuse("second argument to redis.register_function must be a function")?
        }
        (2, ..) => refuse("first argument to redis.register_function must be a string")?,
        _ => refuse("wrong number of arguments to redis.register_function")?,
    };
    let Some(name) = registration.name else {
        return refuse("redis.register_function must get a function name argument");
    };
    let Some(callback) = registration.callback else {
        return refuse("redis.register_function must get a callback argument");
    };
    let name = valid_name(&name).ok_or_else(|| reply_error(BAD_NAME))?;
    let callback = lua.create_registry_value(callback)?;
    if let Some(mut registered) = lua.app_data_mut::<Registered>() {
        if registered.callbacks.insert(name.to_ascii_lowercase(), callback).is_some() {
            return refuse("Function already exists in the library");
        }
        let Registration { description, flags, .. } = registration;
        registered.functions.push(FunctionInfo { name, description, flags });
    }
    Ok(())
}

fn from_named_arguments(named: &Table) -> Result<Registration> {
    let mut registration = Registration::default();
    for pair in named.pairs::<Value, Value>() {
        let (Value::String(key), value) = pair? else {
            return refuse("named argument key given to redis.register_function is not a string");
        };
        match (key.to_string_lossy().to_ascii_lowercase().as_str(), value) {
            ("function_name", Value::String(name)) => {
                registration.name = Some(name.as_bytes().to_vec())
            }
            ("description", Value::String(text)) => {
                registration.description = Some(text.as_bytes().to_vec());
            }
            ("callback", Value::Function(callback)) => registration.callback = Some(callback),
            ("flags", Value::Table(names)) => registration.flags = flags(&names)?,
            (key @ ("function_name" | "description"), _) => refuse(&format!(
                "{key} argument given to redis.register_function must be a string"
            ))?,
            ("callback", _) => {
                refuse("callback argument given to redis.register_function must be a function")?
            }
            ("flags", _) => refuse(
                "flags argument to redis.register_function must be a table representing function flags",
            )?,
            _ => refuse("unknown argument given to redis.register_function")?,
        }
    }
    Ok(registration)
}

fn flags(names: &Table) -> Result<ScriptFlags> {
    let flag = |name: Result<Value>| {
        let named = name?.as_string().and_then(|name| ScriptFlags::named(&name.as_bytes()));
        named.ok_or_else(|| reply_error("ERR unknown flag given"))
    };
    names.sequence_values().map(flag).collect()
}
