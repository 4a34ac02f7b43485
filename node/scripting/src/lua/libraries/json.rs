//! `cjson`: its functions and its settings.

use std::ops::RangeInclusive;
use std::sync::Arc;

use mlua::{IntoLuaMulti, Lua, MultiValue, Result, Table, Value};
use slotwise_runtime::sync::{Mutex, order};

use super::{MAX_NESTING, json_decode, json_encode};
use crate::lua::arguments::{Arguments, define};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Switch {
    Off,
    On,
    Null,
}

#[derive(Clone, Copy)]
pub(super) struct Settings {
    pub sparse_as_object: Switch,
    pub sparse_ratio: usize,
    pub sparse_safe_length: usize,
    pub encode_max_depth: usize,
    pub decode_max_depth: usize,
    pub number_precision: usize,
    pub encode_invalid_numbers: Switch,
    pub decode_invalid_numbers: Switch,
    /// Only a matter of speed in the original library.
    keep_buffer: Switch,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            sparse_as_object: Switch::Off,
            sparse_ratio: 2,
            sparse_safe_length: 10,
            encode_max_depth: MAX_NESTING,
            decode_max_depth: MAX_NESTING,
            number_precision: 14,
            encode_invalid_numbers: Switch::Off,
            decode_invalid_numbers: Switch::On,
            keep_buffer: Switch::On,
        }
    }
}

#[derive(Clone, Default)]
pub(in crate::lua) struct SharedSettings(Arc<Mutex<Settings, order::LuaVm>>);

impl SharedSettings {
    /// Each worker has its own interpreter, so a setting that outlived its script would reach
    /// only some of the later ones.
    pub fn reset(&self) {
        *self.0.lock() = Settings::default();
    }
}

const ANY_COUNT: RangeInclusive<usize> = 0..=i32::MAX as usize;
const DEPTHS: RangeInclusive<usize> = 1..=i32::MAX as usize;

pub(super) fn library(lua: &Lua, shared: &SharedSettings) -> Result<Table> {
    let library = lua.create_table()?;
    let with_settings = |name, body: fn(&Arguments, &mut Settings) -> Result<MultiValue>| {
        let shared = shared.clone();
        define(lua, &library, name, move |arguments| body(arguments, &mut shared.0.lock()))
    };
    with_settings("encode", |arguments, settings| {
        expect_one(arguments)?;
        json_encode::encode(arguments.lua, arguments.get(1), settings)?
            .into_lua_multi(arguments.lua)
    })?;
    with_settings("decode", |arguments, settings| {
        expect_one(arguments)?;
        let text = arguments.string(1)?;
        json_decode::decode(arguments.lua, &text.as_bytes(), settings)?
            .into_lua_multi(arguments.lua)
    })?;
    with_settings("encode_sparse_array", |arguments, settings| {
        let mut values = switch(arguments, &mut settings.sparse_as_object, false)?;
        values.extend(count(arguments, 2, &mut settings.sparse_ratio, ANY_COUNT)?);
        values.extend(count(arguments, 3, &mut settings.sparse_safe_length, ANY_COUNT)?);
        Ok(values)
    })?;
    with_settings("encode_max_depth", |arguments, settings| {
        count(arguments, 1, &mut settings.encode_max_depth, DEPTHS)
    })?;
    with_settings("decode_max_depth", |arguments, settings| {
        count(arguments, 1, &mut settings.decode_max_depth, DEPTHS)
    })?;
    with_settings("encode_number_precision", |arguments, settings| {
        count(arguments, 1, &mut settings.number_precision, 1..=14)
    })?;
    with_settings("encode_keep_buffer", |arguments, settings| {
        switch(arguments, &mut settings.keep_buffer, false)
    })?;
    with_settings("encode_invalid_numbers", |arguments, settings| {
        switch(arguments, &mut settings.encode_invalid_numbers, true)
    })?;
    with_settings("decode_invalid_numbers", |arguments, settings| {
        switch(arguments, &mut settings.decode_invalid_numbers, false)
    })?;
    define(lua, &library, "new", |arguments| {
        self::library(arguments.lua, &SharedSettings::default())
    })?;
    library.raw_set("null", Value::NULL)?;
    library.raw_set("_NAME", "cjson")?;
    library.raw_set("_VERSION", "2.1.0")?;
    Ok(library)
}

fn expect_one(arguments: &Arguments) -> Result<()> {
    if arguments.count() == 1 { Ok(()) } else { Err(arguments.bad(1, "expected 1 argument")) }
}

/// Changes a setting if an argument is given, and returns its value.
fn count(
    arguments: &Arguments,
    position: usize,
    setting: &mut usize,
    range: RangeInclusive<usize>,
) -> Result<MultiValue> {
    let wanted = usize::try_from(arguments.integer_or(position, *setting as i64)?);
    *setting = wanted.ok().filter(|wanted| range.contains(wanted)).ok_or_else(|| {
        arguments.bad(1, format!("expected integer between {} and {}", range.start(), range.end()))
    })?;
    setting.into_lua_multi(arguments.lua)
}

fn switch(arguments: &Arguments, setting: &mut Switch, allows_null: bool) -> Result<MultiValue> {
    *setting = match arguments.get(1) {
        Value::Nil => *setting,
        Value::Boolean(false) => Switch::Off,
        Value::Boolean(true) => Switch::On,
        _ => match arguments.string(1)?.to_string_lossy().as_str() {
            "off" => Switch::Off,
            "on" => Switch::On,
            "null" if allows_null => Switch::Null,
            other => return Err(arguments.bad(1, format!("invalid option '{other}'"))),
        },
    };
    match setting {
        Switch::Null => "null".into_lua_multi(arguments.lua),
        _ => (*setting == Switch::On).into_lua_multi(arguments.lua),
    }
}
