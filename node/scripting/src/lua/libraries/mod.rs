//! The libraries that Redis gives to scripts besides Lua's own.

mod bit;
mod json;
mod json_decode;
mod json_encode;
mod msgpack;
mod random;
mod structure;

use mlua::{Lua, Result};

use super::BufferLimit;
pub(super) use json::SharedSettings as JsonSettings;

/// Encoders and decoders recurse, so they stop here whatever a script asks for.
const MAX_NESTING: usize = 1000;
/// The size of the Lua stack that a function returns its values on.
const MAX_RESULTS: usize = 8000;

/// Adds the libraries to the real globals, before the sandbox copies them.
pub(super) fn install(lua: &Lua, json_settings: &JsonSettings) -> Result<()> {
    let globals = lua.globals();
    globals.raw_set("bit", bit::library(lua)?)?;
    globals.raw_set("cjson", json::library(lua, json_settings)?)?;
    globals.raw_set("cmsgpack", msgpack::library(lua)?)?;
    globals.raw_set("struct", structure::library(lua)?)?;
    random::install(lua, &globals.raw_get("math")?)
}

/// An encoder's output.
struct Output {
    bytes: Vec<u8>,
    buffer: BufferLimit,
}

impl Output {
    fn new(lua: &Lua) -> Self {
        Self { bytes: Vec::new(), buffer: BufferLimit::for_interpreter(lua) }
    }

    fn room_for(&mut self, length: usize) -> Result<()> {
        self.buffer.grow_to(self.bytes.len().saturating_add(length))
    }

    fn put(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.room_for(bytes.as_ref().len())?;
        self.bytes.extend_from_slice(bytes.as_ref());
        Ok(())
    }
}
