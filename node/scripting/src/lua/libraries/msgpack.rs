//! `cmsgpack`: MessagePack, with the choices of form that Redis's library makes.

use mlua::{Error, Lua, MultiValue, Result, Table, Value};

use super::{MAX_NESTING, Output};
use crate::lua::arguments::{Arguments, define, error_at_caller};

/// Deeper tables are packed as nil, which is how the library ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;
const NIL: u8 = 0xc0;

pub(super) fn library(lua: &Lua) -> Result<Table> {
    let library = lua.create_table()?;
    define(lua, &library, "pack", |arguments| {
        if arguments.count() == 0 {
            return Err(arguments.bad(0, "MessagePack pack needs input."));
        }
        let mut output = Output::new(arguments.lua);
        arguments.all().try_for_each(|value| pack(&mut output, value, 0))?;
        arguments.lua.create_string(output.bytes)
    })?;
    define(lua, &library, "unpack", |arguments| unpack(arguments, 0, 0))?;
    define(lua, &library, "unpack_one", |arguments| {
        unpack(arguments, 1, arguments.integer_or(2, 0)?)
    })?;
    define(lua, &library, "unpack_limit", |arguments| {
        unpack(arguments, arguments.integer(2)?, arguments.integer_or(3, 0)?)
    })?;
    library.raw_set("_NAME", "cmsgpack")?;
    library.raw_set("_VERSION", "lua-cmsgpack 0.4.0")?;
    Ok(library)
}

fn tagged(output: &mut Output, tag: u8, value: u64, width: usize) -> Result<()> {
    output.put([tag])?;
    output.put(&value.to_be_bytes()[8 - width..])
}

fn pack(output: &mut Output, value: &Value, depth: usize) -> Result<()> {
    match value {
        Value::Boolean(truth) => output.put([0xc2 + u8::from(*truth)]),
        Value::Integer(integer) => pack_integer(output, *integer),
        Value::Number(number) if *number == 0.0 => pack_integer(output, 0),
        Value::Number(number) if f64::from(*number as f32) == *number => {
            tagged(output, 0xca, (*number as f32).to_bits().into(), 4)
        }
        Value::Number(number) => tagged(output, 0xcb, number.to_bits(), 8),
        Value::String(string) => {
            let bytes = string.as_bytes();
            match bytes.len() as u64 {
                length @ ..32 => output.put([0xa0 | length as u8]),
                length @ ..0x100 => tagged(output, 0xd9, length, 1),
                length @ ..0x1_0000 => tagged(output, 0xda, length, 2),
                length => tagged(output, 0xdb, length, 4),
            }?;
            output.put(&*bytes)
        }
        Value::Table(table) if depth < MAX_PACKED_DEPTH => pack_table(output, table, depth + 1),
        _ => output.put([NIL]),
    }
}

fn pack_integer(output: &mut Output, integer: i64) -> Result<()> {
    let (tag, width) = match integer {
        -32..0x80 => return output.put([integer as u8]),
        0x80..0x100 => (0xcc, 1),
        0x100..0x1_0000 => (0xcd, 2),
        0x1_0000..0x1_0000_0000 => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..-32 => (0xd0, 1),
        -0x8000..-0x80 => (0xd1, 2),
        -0x8000_0000..-0x8000 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    tagged(output, tag, integer as u64, width)
}

fn pack_table(output: &mut Output, table: &Table, depth: usize) -> Result<()> {
    let (mut count, mut highest_index) = (0, 0);
    table.for_each(|key: Value, _: Value| {
        count += 1;
        let index = if let Value::Integer(index @ 1..) = key { index as u64 } else { u64::MAX };
        highest_index = highest_index.max(index);
        Ok(())
    })?;
    let is_array = highest_index == count;
    let (short_tag, long_tag) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
    match count {
        ..16 => output.put([short_tag | count as u8]),
        16..0x1_0000 => tagged(output, long_tag, count, 2),
        _ => tagged(output, long_tag + 1, count, 4),
    }?;
    if is_array {
        return (1..=count).try_for_each(|index| pack(output, &table.raw_get(index)?, depth));
    }
    table.for_each(|key: Value, value: Value| {
        pack(output, &key, depth)?;
        pack(output, &value, depth)
    })
}

/// With a limit or an offset, the values follow the next offset, which is -1 at the end.
fn unpack(arguments: &Arguments, limit: i64, offset: i64) -> Result<MultiValue> {
    let input = arguments.string(1)?.as_bytes();
    let length = input.len();
    if limit < 0 || offset < 0 {
        return Err(arguments.error(format_args!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        )));
    }
    let rest = input.get(offset as usize..).ok_or_else(|| {
        arguments.error(format_args!("Start offset {offset} greater than input length {length}."))
    })?;
    let everything = limit == 0 && offset == 0;
    let mut unpacker = Unpacker { lua: arguments.lua, rest };
    let mut values = MultiValue::new();
    while !unpacker.rest.is_empty() && (everything || (values.len() as i64) < limit) {
        if values.len() == super::MAX_RESULTS {
            return Err(arguments.error(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            ));
        }
        values.push_back(unpacker.value(0)?);
    }
    if !everything {
        let left = unpacker.rest.len();
        values.push_front(Value::Integer(if left == 0 { -1 } else { (length - left) as i64 }));
    }
    Ok(values)
}

struct Unpacker<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn error(&self, message: &str) -> Error {
        error_at_caller(self.lua, message)
    }

    fn take(&mut self, length: u64) -> Result<&'a [u8]> {
        self.rest.split_off(..length as usize).ok_or_else(|| self.error("Missing bytes in input."))
    }

    fn unsigned(&mut self, width: u64) -> Result<u64> {
        Ok(self.take(width)?.iter().fold(0, |value, byte| value << 8 | u64::from(*byte)))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        let tag = self.unsigned(1)?;
        let length = match tag {
            0x80..=0x9f => tag & 0x0f,
            0xa0..=0xbf => tag & 0x1f,
            0xd9 => self.unsigned(1)?,
            0xda | 0xdc | 0xde => self.unsigned(2)?,
            0xdb | 0xdd | 0xdf => self.unsigned(4)?,
            _ => return self.scalar(tag),
        };
        if let 0xa0..=0xbf | 0xd9..=0xdb = tag {
            return self.lua.create_string(self.take(length)?).map(Value::String);
        }
        if depth == MAX_NESTING {
            return Err(self.error("Too many nested data structures in input."));
        }
        let table = self.lua.create_table()?;
        for index in 1..=length {
            if let 0x90..=0x9f | 0xdc | 0xdd = tag {
                table.raw_seti(index as usize, self.value(depth + 1)?)?;
            } else {
                table.raw_set(self.value(depth + 1)?, self.value(depth + 1)?)?;
            }
        }
        Ok(Value::Table(table))
    }

    fn scalar(&mut self, tag: u64) -> Result<Value> {
        Ok(Value::Number(match tag {
            0xc0 => return Ok(Value::Nil),
            0xc2 | 0xc3 => return Ok(Value::Boolean(tag == 0xc3)),
            ..=0x7f | 0xe0.. => f64::from(tag as i8),
            0xca => f32::from_bits(self.unsigned(4)? as u32).into(),
            0xcb => f64::from_bits(self.unsigned(8)?),
            0xcc..=0xcf => self.unsigned(1 << (tag - 0xcc))? as f64,
            0xd0..=0xd3 => {
                let width = 1 << (tag - 0xd0);
                let unused_bits = 64 - 8 * width;
                ((self.unsigned(width)? << unused_bits) as i64 >> unused_bits) as f64
            }
            _ => return Err(self.error("Bad data format in input.")),
        }))
    }
}
