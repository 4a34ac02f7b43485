//! Writes what a script returns as a reply. No metamethod runs, so the script is truly over.

use mlua::{Lua, LuaString, Result, Table, Value};
use slotwise_resp::{Protocol, Reply};

use super::BufferLimit;
use super::arguments::as_number;

/// A table may contain itself.
const MAX_DEPTH: usize = 1000;

/// The fields that make a table something other than an array, in order of precedence.
pub(super) struct Markers([(Marker, LuaString); 7]);

#[derive(Clone, Copy)]
enum Marker {
    Error,
    Status,
    Double,
    BigNumber,
    Verbatim,
    Map,
    Set,
}

impl Markers {
    pub fn new(lua: &Lua) -> Result<Self> {
        Ok(Self([
            (Marker::Error, lua.create_string("err")?),
            (Marker::Status, lua.create_string("ok")?),
            (Marker::Double, lua.create_string("double")?),
            (Marker::BigNumber, lua.create_string("big_number")?),
            (Marker::Verbatim, lua.create_string("verbatim_string")?),
            (Marker::Map, lua.create_string("map")?),
            (Marker::Set, lua.create_string("set")?),
        ]))
    }
}

pub(super) struct ResultWriter<'a> {
    pub out: &'a mut Reply,
    pub markers: &'a Markers,
    pub script_protocol: Protocol,
    pub buffer: &'a mut BufferLimit,
}

impl ResultWriter<'_> {
    pub fn write(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.make_room_for(value)?;
        match value {
            Value::String(text) => self.out.bulk(&*text.as_bytes()),
            Value::Integer(integer) => self.out.integer(*integer),
            Value::Number(number) => self.out.integer(*number as i64),
            Value::Boolean(truth) if self.script_protocol == Protocol::Resp3 => {
                self.out.boolean(*truth);
            }
            Value::Boolean(true) => self.out.integer(1),
            Value::Table(_) if depth == MAX_DEPTH => self.out.error("ERR reached lua stack limit"),
            Value::Table(table) => self.table(table, depth + 1)?,
            _ => self.out.null(),
        }
        Ok(())
    }

    fn make_room_for(&mut self, value: &Value) -> Result<()> {
        let length = value.as_string().map_or(0, |text| text.as_bytes().len());
        self.buffer.grow_to(self.out.len() + length)
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        for (marker, name) in &self.markers.0 {
            let field: Value = table.raw_get(name)?;
            if !field.is_nil() && self.marked(*marker, &field, depth)? {
                return Ok(());
            }
        }
        let (start, mut length) = (self.out.mark(), 0);
        for item in table.sequence_values() {
            self.write(&item?, depth)?;
            length += 1;
        }
        self.out.array_at(start, length);
        Ok(())
    }

    /// Whether `field` has the type that its marker calls for, and was written.
    fn marked(&mut self, marker: Marker, field: &Value, depth: usize) -> Result<bool> {
        self.make_room_for(field)?;
        match (marker, field, as_number(field)) {
            (Marker::Error, Value::String(text), _) => self.out.error(&*text.as_bytes()),
            (Marker::Status, Value::String(text), _) => self.out.simple(&*text.as_bytes()),
            (Marker::Double, _, Some(number)) => self.out.double(number),
            (Marker::BigNumber, Value::String(digits), _) => {
                let flatten = |byte: &u8| if b"\r\n".contains(byte) { b' ' } else { *byte };
                self.out.big_number(&digits.as_bytes().iter().map(flatten).collect::<Vec<_>>());
            }
            (Marker::Verbatim, Value::Table(parts), _) => {
                let (Value::String(name), Value::String(text)) =
                    (parts.raw_get("format")?, parts.raw_get("string")?)
                else {
                    return Ok(false);
                };
                self.buffer.grow_to(self.out.len() + text.as_bytes().len())?;
                let mut format = [b' '; 3];
                format.iter_mut().zip(name.as_bytes().iter()).for_each(|(to, from)| *to = *from);
                self.out.verbatim(format, &text.as_bytes());
            }
            (Marker::Map, Value::Table(pairs), _) => self.entries(pairs, true, depth)?,
            (Marker::Set, Value::Table(members), _) => self.entries(members, false, depth)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn entries(&mut self, table: &Table, with_values: bool, depth: usize) -> Result<()> {
        let (start, mut count) = (self.out.mark(), 0);
        for pair in table.pairs() {
            let (key, value) = pair?;
            self.write(&key, depth)?;
            if with_values {
                self.write(&value, depth)?;
            }
            count += 1;
        }
        self.out.insert_at(start, |out| if with_values { out.map(count) } else { out.set(count) });
        Ok(())
    }
}
