//! Connects a running script to the command that started it.
//!
//! `redis.call` is a plain C function for two reasons. `mlua` cannot take the 8,000 arguments that
//! `unpack` can give, and this way a call allocates no handle for each argument and reply.
//!
//! Lua raises errors by `longjmp`. So wherever a Lua function below may raise one, no Rust value
//! with a destructor is alive in the frames that would be skipped.
#![allow(unsafe_code)]

use std::any::Any;
use std::ffi::{CStr, c_int};
use std::panic::{self, AssertUnwindSafe};
use std::ptr::NonNull;

use mlua::ffi::{self, lua_State};
use mlua::{Function, Lua, RegistryKey, Value};
use slotwise_memory::Charge;
use slotwise_resp::{DoubleText, Frame, Protocol, Reply};

use super::{ScriptHost, ScriptInput};
use crate::budget;

pub(super) struct CallContext<'a> {
    pub host: &'a mut dyn ScriptHost,
    /// Holds the reply to the latest call, in the protocol that `redis.setresp` chose.
    pub reply: Reply,
    reply_charge: Option<Charge>,
    /// A command's panic, which must not unwind through Lua. It ends the script, and then resumes.
    panic: Option<Box<dyn Any + Send>>,
}

impl CallContext<'_> {
    pub fn interruption(&mut self) -> Option<&'static str> {
        if self.panic.is_some() { Some("ERR A command failed") } else { self.host.interruption() }
    }
}

slotwise_runtime::thread_cell! {
    /// Empty while someone has borrowed the context, so there is never a second borrow.
    static CONTEXT: Option<NonNull<CallContext<'static>>>;
}

struct RestoreContext(Option<NonNull<CallContext<'static>>>);

impl Drop for RestoreContext {
    fn drop(&mut self) {
        CONTEXT.set(self.0);
    }
}

/// Lends `host` to the Lua code that `run` calls. Also returns the protocol that it ended with.
pub(super) fn lend<R>(host: &mut dyn ScriptHost, run: impl FnOnce() -> R) -> (R, Protocol) {
    let mut context =
        CallContext { host, reply: Reply::default(), reply_charge: None, panic: None };
    let restore = RestoreContext(CONTEXT.replace(Some(NonNull::from(&mut context).cast())));
    let result = run();
    drop(restore);
    if let Some(payload) = context.panic {
        panic::resume_unwind(payload);
    }
    (result, context.reply.protocol)
}

/// `None` when no script is running on this thread.
pub(super) fn with_context<R>(act: impl FnOnce(&mut CallContext<'_>) -> R) -> Option<R> {
    let borrowed = RestoreContext(CONTEXT.take());
    // SAFETY: the pointer is present only inside `lend`, which does not touch the context
    // meanwhile, and it is out of the cell until `act` returns. `act` works for any lifetime, so
    // it can neither keep a reference nor store a shorter one.
    borrowed.0.map(|mut context| act(unsafe { context.as_mut() }))
}

/// Calls `runner(function, keys, arguments)`. `mlua` would make a protected call for each word.
pub(super) fn start(
    lua: &Lua,
    runner: &Function,
    function: &RegistryKey,
    input: &ScriptInput,
) -> mlua::Result<(bool, Value)> {
    // SAFETY: the closure runs protected, holds only references, and uses three of the 20 free
    // slots. No panic crosses Lua: `mlua` and `call_command` catch those of their callbacks.
    unsafe {
        lua.exec_raw((runner, function), |state| {
            for words in [input.keys, input.arguments] {
                ffi::lua_createtable(state, words.len().try_into().unwrap_or(0), 0);
                for (index, word) in (1..c_int::MAX).zip(words) {
                    ffi::lua_pushlstring(state, word.as_ptr().cast(), word.len());
                    ffi::lua_rawseti_(state, -2, index);
                }
            }
            ffi::lua_call(state, 3, 2);
        })
    }
}

/// `redis.call` and `redis.pcall`.
pub(super) fn call_functions(lua: &Lua) -> mlua::Result<(Function, Function)> {
    // SAFETY: both follow Lua's calling convention, as `call_command` explains.
    unsafe {
        Ok((
            lua.create_c_function(call_command::<true>)?,
            lua.create_c_function(call_command::<false>)?,
        ))
    }
}

unsafe extern "C-unwind" fn call_command<const RAISES: bool>(state: *mut lua_State) -> c_int {
    // SAFETY: Lua calls this with a valid state and 20 free slots, of which two are used. Only
    // `lua_pushcfunction` and `lua_error` can raise, and no destructor is pending at either.
    unsafe {
        let count = ffi::lua_gettop(state);
        ffi::lua_pushcfunction(state, push_reply);
        let raise = with_context(|context| {
            let called = panic::catch_unwind(AssertUnwindSafe(|| execute(state, count, context)));
            context.panic = context.panic.take().or(called.err());
            let frame = match Frame::parse(context.reply.as_bytes()) {
                Ok((frame, _)) if context.panic.is_none() => frame,
                _ => Frame::Error(b"ERR The command's reply cannot be given to a script"),
            };
            ffi::lua_pushlightuserdata(state, (&raw const frame).cast_mut().cast());
            let pushed = ffi::lua_pcall(state, 1, 1, 0) == ffi::LUA_OK;
            !pushed || context.panic.is_some() || (RAISES && matches!(frame, Frame::Error(_)))
        });
        if raise.unwrap_or(true) { ffi::lua_error(state) } else { 1 }
    }
}

/// # Safety
/// The stack of `state` must hold at least `count` values.
unsafe fn execute(state: *mut lua_State, count: c_int, context: &mut CallContext) {
    context.reply.clear();
    if context.panic.is_some() {
        return;
    }
    // SAFETY: the indexes are on the stack, and none of these functions raises or converts a
    // value in place. A string's bytes stay put while it is on the stack, which outlasts the call.
    unsafe {
        let numbers: Vec<NumberText> = (1..=count)
            .filter(|index| ffi::lua_type(state, *index) == ffi::LUA_TNUMBER)
            .map(|index| NumberText::new(ffi::lua_tonumber(state, index)))
            .collect();
        let mut numbers = numbers.iter();
        let mut words = Vec::with_capacity(count as usize);
        for index in 1..=count {
            match ffi::lua_type(state, index) {
                ffi::LUA_TNUMBER => words.extend(numbers.next().map(NumberText::as_bytes)),
                ffi::LUA_TSTRING => {
                    let mut length = 0;
                    let start = ffi::lua_tolstring(state, index, &raw mut length);
                    words.push(std::slice::from_raw_parts(start.cast::<u8>(), length));
                }
                _ => return context.reply.error(NOT_A_WORD),
            }
        }
        if words.is_empty() {
            return context.reply.error(NO_WORDS);
        }
        context.host.call(&words, &mut context.reply);
    }
    context.reply_charge = Some(budget::charge_for(&mut context.reply));
}

pub(super) const NO_WORDS: &str =
    "ERR Please specify at least one argument for this redis lib call";
pub(super) const NOT_A_WORD: &str =
    "ERR Lua redis lib command arguments must be strings or integers";

/// A whole number never gets an exponent, so that commands take it as an integer.
enum NumberText {
    Whole { digits: [u8; 20], length: usize },
    Other(DoubleText),
}

impl NumberText {
    fn new(number: f64) -> Self {
        if number.fract() != 0.0 || number.abs() >= i64::MAX as f64 {
            return Self::Other(DoubleText::new(number));
        }
        let (mut buffer, mut digits) = (itoa::Buffer::new(), [0; 20]);
        let text = buffer.format(number as i64);
        digits[..text.len()].copy_from_slice(text.as_bytes());
        Self::Whole { digits, length: text.len() }
    }

    fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Whole { digits, length } => &digits[..*length],
            Self::Other(text) => text,
        }
    }
}

/// Runs under `lua_pcall`, so running out of memory here skips only frames that own nothing.
unsafe extern "C-unwind" fn push_reply(state: *mut lua_State) -> c_int {
    // SAFETY: only `call_command` holds this function, and passes a frame that outlives the call.
    unsafe { push_frame(state, &*ffi::lua_touserdata(state, 1).cast::<Frame>()) };
    1
}

/// # Safety
/// `state` must be inside a protected call.
unsafe fn push_frame(state: *mut lua_State, frame: &Frame) {
    // SAFETY: each level first reserves the slots that it uses, and leaves exactly one value.
    // The closures and iterators here hold only references.
    unsafe {
        ffi::luaL_checkstack(state, 5, c"nested reply".as_ptr());
        let push_bytes = |bytes: &[u8]| {
            ffi::lua_pushlstring(state, bytes.as_ptr().cast(), bytes.len());
        };
        let wrap_in = |field: &CStr| {
            ffi::lua_createtable(state, 0, 1);
            ffi::lua_insert(state, -2);
            ffi::lua_setfield(state, -2, field.as_ptr());
        };
        let wrap_bytes = |field: &CStr, bytes: &[u8]| {
            push_bytes(bytes);
            wrap_in(field);
        };
        match frame {
            Frame::Bulk(bytes) => push_bytes(bytes),
            Frame::Integer(integer) => ffi::lua_pushnumber(state, *integer as f64),
            Frame::Nil => ffi::lua_pushboolean(state, 0),
            Frame::Null => ffi::lua_pushnil(state),
            Frame::Boolean(truth) => ffi::lua_pushboolean(state, c_int::from(*truth)),
            Frame::Simple(text) => wrap_bytes(c"ok", text),
            Frame::Error(text) => wrap_bytes(c"err", text),
            Frame::BigNumber(digits) => wrap_bytes(c"big_number", digits),
            Frame::Double(number) => {
                ffi::lua_pushnumber(state, *number);
                wrap_in(c"double");
            }
            Frame::Verbatim { format, text } => {
                wrap_bytes(c"string", text);
                push_bytes(format);
                ffi::lua_setfield(state, -2, c"format".as_ptr());
                wrap_in(c"verbatim_string");
            }
            Frame::Array(items) | Frame::Push(items) => {
                ffi::lua_createtable(state, items.len().try_into().unwrap_or(0), 0);
                for (index, item) in (1..c_int::MAX).zip(items) {
                    push_frame(state, item);
                    ffi::lua_rawseti_(state, -2, index);
                }
            }
            Frame::Set(members) => {
                ffi::lua_createtable(state, 0, 0);
                for member in members {
                    push_frame(state, member);
                    ffi::lua_pushboolean(state, 1);
                    ffi::lua_rawset(state, -3);
                }
                wrap_in(c"set");
            }
            Frame::Map(pairs) => {
                ffi::lua_createtable(state, 0, 0);
                for (key, value) in pairs {
                    push_frame(state, key);
                    push_frame(state, value);
                    ffi::lua_rawset(state, -3);
                }
                wrap_in(c"map");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lua::test_host::{eval, interpreter};

    #[test]
    fn every_kind_of_reply_reaches_the_script() {
        let lua = &mut interpreter();
        let echo = "redis.setresp(3) return redis.pcall('RAW', ARGV[1])";
        let nested = "*1\r\n".repeat(20) + ":1\r\n";
        let replies = [
            "$2\r\nhi\r\n",
            ":-7\r\n",
            "_\r\n",
            "#t\r\n",
            "+OK\r\n",
            "-ERR no\r\n",
            "(123\r\n",
            ",1.5\r\n",
            "=6\r\ntxt:hi\r\n",
            "~1\r\n$1\r\nm\r\n",
            "%1\r\n$1\r\nk\r\n:1\r\n",
            &nested,
        ];
        for reply in replies {
            assert_eq!(eval(lua, echo, reply).as_deref(), Ok(reply));
        }
        let is_false = "return redis.call('RAW', ARGV[1]) == false and 1";
        assert_eq!(eval(lua, is_false, "$-1\r\n").as_deref(), Ok(":1\r\n"));
    }

    #[test]
    fn strings_and_numbers_reach_the_command() {
        let lua = &mut interpreter();
        let few = eval(lua, "return redis.call(KEYS[1], ARGV[1], 12, 0.5)", "arg");
        assert_eq!(few.as_deref(), Ok("$14\r\nkey arg 12 0.5\r\n"));
        let many =
            "local t = {} for i = 1, 7000 do t[i] = i % 10 end return #redis.call(unpack(t))";
        assert_eq!(eval(lua, many, "").as_deref(), Ok(":13999\r\n"));
    }

    #[test]
    fn a_failed_call_ends_the_script_and_leaves_the_interpreter_usable() {
        let lua = &mut interpreter();
        for (call, error) in [
            ("redis.call()", "at least one argument"),
            ("redis.call('GET', 1, {})", "must be strings or integers"),
            (r"redis.call('RAW', '-ERR refused\r\n')", "refused"),
            ("redis.call('RAW', '*2')", "cannot be given to a script"),
            ("redis.call('ZEROS')", "not enough memory"),
        ] {
            let failure = eval(lua, call, "").unwrap_err();
            assert!(failure.contains(error), "{call}: {failure}");
            assert_eq!(eval(lua, "return #redis.call('ab')", "").as_deref(), Ok(":2\r\n"));
        }
    }

    #[test]
    fn a_commands_panic_resumes_outside_lua_even_if_the_script_catches_errors() {
        let run = || eval(&mut interpreter(), "pcall(redis.call, 'PANIC') return 1", "");
        let payload = panic::catch_unwind(run).unwrap_err();
        assert_eq!(payload.downcast_ref(), Some(&"a command panicked"));
        assert!(with_context(|_| ()).is_none());
    }
}
