//! Runs scripts with no engine behind them.

use slotwise_resp::{Protocol, Reply};

use super::{Interpreter, ScriptHost, ScriptInput};

/// `RAW bytes` replies with those bytes, `ZEROS` with 4 MiB of them, and `PANIC` panics. Any other
/// command replies with its own words.
struct TestHost;

impl ScriptHost for TestHost {
    fn call(&mut self, words: &[&[u8]], reply: &mut Reply) {
        match words {
            [b"RAW", bytes] => reply.raw(bytes),
            [b"ZEROS"] => reply.bulk(vec![0; 4 << 20]),
            [b"PANIC"] => panic!("a command panicked"),
            _ => reply.bulk(words.join(&b' ')),
        }
    }

    fn may_call(&mut self, _: &[&[u8]]) -> Result<bool, &'static str> {
        Ok(true)
    }

    fn interruption(&mut self) -> Option<&'static str> {
        None
    }
}

pub(super) fn interpreter() -> Interpreter {
    Interpreter::new(2 << 20).unwrap()
}

/// The reply in RESP3, or the error. The script's one key is `key`.
pub(super) fn eval(lua: &mut Interpreter, source: &str, argument: &str) -> Result<String, String> {
    let script = lua.compile_script(source.as_bytes()).unwrap();
    let input = ScriptInput { keys: &[b"key"], arguments: &[argument.as_bytes()] };
    let mut out = Reply::new(Protocol::Resp3);
    lua.run(&script, input, &mut TestHost, &mut out).map_err(|error| error.reason())?;
    Ok(String::from_utf8_lossy(out.as_bytes()).into_owned())
}
