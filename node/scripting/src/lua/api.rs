//! The `redis` table.

use std::sync::Once;

use mlua::{Error, IntoLua, Lua, Result, Table, Value};
use slotwise_resp::Protocol;
use slotwise_types::REDIS_VERSION;

use super::arguments::{Arguments, as_number, define};
use super::bridge::{self, NO_WORDS, NOT_A_WORD, with_context};
use super::registration;
use crate::script::Sha;

const LOG_LEVELS: [&str; 4] = ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"];
const REPLICATION_TARGETS: [(&str, i64); 5] =
    [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];

/// An error that scripts see as `{err = text}`. The text starts with its code.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct ErrorReply(pub String);

pub(super) fn reply_error(text: impl Into<String>) -> Error {
    Error::external(ErrorReply(text.into()))
}

/// What a library sees while it loads.
pub(super) fn for_libraries(lua: &Lua) -> Result<Table> {
    let redis = shared_part(lua)?;
    define(lua, &redis, "register_function", registration::register_function)?;
    Ok(redis)
}

pub(super) fn for_scripts(lua: &Lua) -> Result<Table> {
    let redis = shared_part(lua)?;
    let (call, pcall) = bridge::call_functions(lua)?;
    redis.raw_set("call", call)?;
    redis.raw_set("pcall", pcall)?;
    define(lua, &redis, "setresp", set_protocol)?;
    define(lua, &redis, "acl_check_cmd", check_permission)?;
    define(lua, &redis, "sha1hex", sha1_hex)?;
    define(lua, &redis, "error_reply", error_reply)?;
    define(lua, &redis, "status_reply", |arguments| match (arguments.count(), arguments.get(1)) {
        (1, text @ Value::String(_)) => single_field(arguments.lua, "ok", text),
        _ => single_field(arguments.lua, "err", "ERR wrong number or type of arguments"),
    })?;

    // Effects are all that is ever replicated, and one log carries all of them to every copy.
    define(lua, &redis, "replicate_commands", |_| Ok(true))?;
    define(lua, &redis, "set_repl", |arguments| match (arguments.count(), arguments.get(1)) {
        (1, Value::Integer(3)) => Ok(()),
        (1, Value::Integer(0..=2)) => {
            warn_of_full_replication();
            Ok(())
        }
        (1, _) => Err(reply_error(
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        )),
        _ => Err(reply_error("ERR redis.set_repl() requires one argument.")),
    })?;
    for (name, value) in REPLICATION_TARGETS {
        redis.raw_set(name, value)?;
    }

    // What these do in Redis when no debugger is attached.
    define(lua, &redis, "breakpoint", |_| Ok(false))?;
    define(lua, &redis, "debug", |_| Ok(()))?;
    Ok(redis)
}

fn warn_of_full_replication() {
    static WARNED: Once = Once::new();
    WARNED.call_once(|| {
        tracing::warn!(
            "A script called redis.set_repl, but every write reaches the replicas and the append-only file"
        );
    });
}

fn shared_part(lua: &Lua) -> Result<Table> {
    let redis = lua.create_table_from(LOG_LEVELS.into_iter().zip(0..))?;
    define(lua, &redis, "log", log)?;
    let parts = REDIS_VERSION.split('.').filter_map(|part| part.parse::<u32>().ok());
    redis.raw_set("REDIS_VERSION", REDIS_VERSION)?;
    redis.raw_set("REDIS_VERSION_NUM", parts.fold(0, |number, part| number << 8 | part))?;
    Ok(redis)
}

pub(super) fn single_field(lua: &Lua, name: &str, value: impl IntoLua) -> Result<Table> {
    lua.create_table_from([(name, value)])
}

fn log(arguments: &Arguments) -> Result<()> {
    const MAX_WORD_BYTES: usize = 1024;
    if arguments.count() < 2 {
        return Err(reply_error("ERR redis.log() requires two arguments or more."));
    }
    let level = arguments
        .integer(1)
        .map_err(|_| reply_error("ERR First argument must be a number (log level)."))?;
    let words = (2..=arguments.count()).filter_map(|position| arguments.string(position).ok());
    let one_line = |word: mlua::LuaString| {
        let bytes = word.as_bytes();
        String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_WORD_BYTES)])
            .replace(char::is_control, " ")
    };
    let message = words.map(one_line).collect::<Vec<_>>().join(" ");
    match level {
        0 => tracing::trace!("{message}"),
        1 => tracing::debug!("{message}"),
        2 => tracing::info!("{message}"),
        3 => tracing::warn!("{message}"),
        _ => return Err(reply_error("ERR Invalid debug level.")),
    }
    Ok(())
}

fn set_protocol(arguments: &Arguments) -> Result<()> {
    if arguments.count() != 1 {
        return Err(reply_error("ERR redis.setresp() requires one argument."));
    }
    let protocol = match arguments.integer(1) {
        Ok(2) => Protocol::Resp2,
        Ok(3) => Protocol::Resp3,
        _ => return Err(reply_error("ERR RESP version must be 2 or 3.")),
    };
    with_context(|context| context.reply.protocol = protocol);
    Ok(())
}

fn check_permission(arguments: &Arguments) -> Result<bool> {
    if arguments.count() == 0 {
        return Err(reply_error(NO_WORDS));
    }
    if !arguments.all().all(|word| word.is_string() || as_number(word).is_some()) {
        return Err(reply_error(NOT_A_WORD));
    }
    let strings = (1..=arguments.count())
        .map(|position| Ok(arguments.string(position)?.as_bytes()))
        .collect::<Result<Vec<_>>>()?;
    let words: Vec<&[u8]> = strings.iter().map(|bytes| &**bytes).collect();
    with_context(|context| context.host.may_call(&words)).unwrap_or(Ok(false)).map_err(reply_error)
}

fn sha1_hex(arguments: &Arguments) -> Result<String> {
    if arguments.count() != 1 {
        return Err(reply_error("ERR wrong number of arguments"));
    }
    let sha = arguments.string(1).map_or_else(|_| Sha::of(b""), |text| Sha::of(&text.as_bytes()));
    Ok(sha.to_string())
}

/// The first word is the error's code; a text of one word gets `ERR`.
fn error_reply(arguments: &Arguments) -> Result<Table> {
    let lua = arguments.lua;
    let (1, Value::String(text)) = (arguments.count(), arguments.get(1)) else {
        return single_field(lua, "err", "ERR wrong number or type of arguments");
    };
    let bytes = text.as_bytes();
    let mut text = bytes.strip_prefix(b"-").unwrap_or(&bytes);
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    single_field(lua, "err", lua.create_string([code, text].concat())?)
}
