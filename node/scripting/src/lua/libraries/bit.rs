//! `bit`: LuaBitOp's operations on 32-bit integers.

use mlua::{Lua, Result, Table};

use crate::lua::arguments::{Arguments, define};

pub(super) fn library(lua: &Lua) -> Result<Table> {
    let library = lua.create_table()?;
    let unary = |name, operation: fn(i32) -> i32| {
        define(lua, &library, name, move |arguments| bits(arguments, 1).map(operation))
    };
    unary("tobit", |bits| bits)?;
    unary("bnot", |bits| !bits)?;
    unary("bswap", i32::swap_bytes)?;

    let fold = |name, operation: fn(i32, i32) -> i32| {
        define(lua, &library, name, move |arguments| {
            (2..=arguments.count()).try_fold(bits(arguments, 1)?, |result, position| {
                Ok(operation(result, bits(arguments, position)?))
            })
        })
    };
    fold("band", |a, b| a & b)?;
    fold("bor", |a, b| a | b)?;
    fold("bxor", |a, b| a ^ b)?;

    let shift = |name, operation: fn(i32, u32) -> i32| {
        define(lua, &library, name, move |arguments| {
            Ok(operation(bits(arguments, 1)?, bits(arguments, 2)? as u32 % 32))
        })
    };
    shift("lshift", |bits, by| bits << by)?;
    shift("rshift", |bits, by| (bits as u32 >> by) as i32)?;
    shift("arshift", |bits, by| bits >> by)?;
    shift("rol", i32::rotate_left)?;
    shift("ror", i32::rotate_right)?;

    define(lua, &library, "tohex", to_hex)?;
    Ok(library)
}

/// Rounds to the nearest integer and keeps its low 32 bits.
fn bits(arguments: &Arguments, position: usize) -> Result<i32> {
    Ok(arguments.number(position)?.round_ties_even() as i64 as i32)
}

/// A negative width asks for capitals.
fn to_hex(arguments: &Arguments) -> Result<String> {
    let value = bits(arguments, 1)?;
    let width = if arguments.count() < 2 { 8 } else { bits(arguments, 2)? };
    let mut digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    Ok(digits.split_off(8 - width.unsigned_abs().min(8) as usize))
}
