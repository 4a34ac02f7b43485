//! `struct`: packs values into C structures and back.

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use super::{MAX_RESULTS, Output};
use crate::lua::arguments::{Arguments, as_number, define};

const MAX_INTEGER_SIZE: usize = 32;

pub(super) fn library(lua: &Lua) -> Result<Table> {
    let library = lua.create_table()?;
    define(lua, &library, "pack", pack)?;
    define(lua, &library, "unpack", unpack)?;
    define(lua, &library, "size", size)?;
    Ok(library)
}

#[derive(Clone, Copy)]
enum FieldKind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of zero: a whole string when packing, the previous value's count when unpacking.
    Chars,
    ZeroTerminated,
}

struct Format<'a> {
    arguments: &'a Arguments<'a>,
    rest: &'a [u8],
    big_endian: bool,
    max_alignment: usize,
}

impl<'a> Format<'a> {
    fn new(arguments: &'a Arguments<'a>, text: &'a [u8]) -> Self {
        Self { arguments, rest: text, big_endian: cfg!(target_endian = "big"), max_alignment: 1 }
    }

    fn number_or(&mut self, default: usize) -> Result<usize> {
        let digits;
        (digits, self.rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        if digits.is_empty() {
            return Ok(default);
        }
        let number = String::from_utf8_lossy(digits).parse::<i32>();
        number.map(|n| n as usize).map_err(|_| self.arguments.error("integral size overflow"))
    }

    /// The next field's kind and size.
    fn next_field(&mut self) -> Result<Option<(FieldKind, usize)>> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer =
                if letter.is_ascii_lowercase() { FieldKind::Signed } else { FieldKind::Unsigned };
            return Ok(Some(match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number_or(4)? {
                    size @ ..=MAX_INTEGER_SIZE => (integer, size),
                    size => {
                        return Err(self.arguments.error(format_args!(
                            "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
                        )));
                    }
                },
                b'f' => (FieldKind::Float, 4),
                b'd' => (FieldKind::Float, 8),
                b'x' => (FieldKind::Padding, 1),
                b'c' => (FieldKind::Chars, self.number_or(1)?),
                b's' => (FieldKind::ZeroTerminated, 0),
                control => {
                    self.apply_control(control)?;
                    continue;
                }
            }));
        }
        Ok(None)
    }

    fn apply_control(&mut self, control: u8) -> Result<()> {
        match control {
            b' ' => {}
            b'<' | b'>' => self.big_endian = control == b'>',
            b'!' => {
                let alignment = self.number_or(8)?;
                if !alignment.is_power_of_two() {
                    let message = format!("alignment {alignment} is not a power of 2");
                    return Err(self.arguments.error(message));
                }
                self.max_alignment = alignment;
            }
            other => {
                let message = format!("invalid format option '{}'", other.escape_ascii());
                return Err(self.arguments.bad(1, message));
            }
        }
        Ok(())
    }

    fn padding(&self, offset: usize, kind: FieldKind, size: usize) -> usize {
        if size == 0 || matches!(kind, FieldKind::Chars) {
            return 0;
        }
        let alignment = size.min(self.max_alignment);
        (alignment - (offset & (alignment - 1))) & (alignment - 1)
    }

    /// Converts between little-endian bytes and the format's order.
    fn reorder(&self, bytes: &mut [u8]) {
        if self.big_endian {
            bytes.reverse();
        }
    }
}

fn pack(arguments: &Arguments) -> Result<LuaString> {
    let text = arguments.string(1)?.as_bytes();
    let mut format = Format::new(arguments, &text);
    let mut output = Output::new(arguments.lua);
    let mut position = 1;
    while let Some((kind, size)) = format.next_field()? {
        let mut bytes = [0; MAX_INTEGER_SIZE];
        output.put(&bytes[..format.padding(output.bytes.len(), kind, size)])?;
        position += usize::from(!matches!(kind, FieldKind::Padding));
        let bits = match kind {
            FieldKind::Chars | FieldKind::ZeroTerminated => {
                let string = arguments.string(position)?.as_bytes();
                let taken = string.get(..if size == 0 { string.len() } else { size });
                output
                    .put(taken.ok_or_else(|| arguments.bad(position + 1, "string too short"))?)?;
                if let FieldKind::ZeroTerminated = kind {
                    output.put([0])?;
                }
                continue;
            }
            FieldKind::Padding => 0,
            FieldKind::Float if size == 4 => (arguments.number(position)? as f32).to_bits().into(),
            FieldKind::Float => arguments.number(position)?.to_bits(),
            FieldKind::Signed | FieldKind::Unsigned => arguments.number(position)? as i128 as u64,
        };
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        format.reorder(&mut bytes[..size]);
        output.put(&bytes[..size])?;
    }
    arguments.lua.create_string(output.bytes)
}

fn unpack(arguments: &Arguments) -> Result<MultiValue> {
    let (text, data) = (arguments.string(1)?.as_bytes(), arguments.string(2)?.as_bytes());
    let mut offset = match arguments.integer_or(3, 1)? {
        start @ 1.. => start as usize - 1,
        _ => return Err(arguments.bad(3, "offset must be 1 or greater")),
    };
    let too_short = || arguments.bad(2, "data string too short");
    let mut format = Format::new(arguments, &text);
    let mut values = MultiValue::new();
    while let Some((kind, mut size)) = format.next_field()? {
        if values.len() == MAX_RESULTS {
            return Err(arguments.error("stack overflow (too many results)"));
        }
        offset += format.padding(offset, kind, size);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        match kind {
            FieldKind::Chars if size == 0 => {
                let count = values.pop_back().as_ref().and_then(as_number);
                size = count.ok_or_else(|| arguments.error("format 'c0' needs a previous size"))?
                    as usize;
            }
            FieldKind::ZeroTerminated => {
                size = memchr::memchr(0, rest)
                    .ok_or_else(|| arguments.error("unfinished string in data"))?;
                offset += 1;
            }
            _ => {}
        }
        let field = rest.get(..size).ok_or_else(too_short)?;
        offset += size;
        values.push_back(match kind {
            FieldKind::Padding => continue,
            FieldKind::Chars | FieldKind::ZeroTerminated => {
                Value::String(arguments.lua.create_string(field)?)
            }
            _ => Value::Number(read_number(&format, kind, field)),
        });
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn read_number(format: &Format, kind: FieldKind, field: &[u8]) -> f64 {
    let mut bytes = [0; MAX_INTEGER_SIZE];
    bytes[..field.len()].copy_from_slice(field);
    format.reorder(&mut bytes[..field.len()]);
    let bits = bytes[..8].iter().rfold(0, |bits, byte| bits << 8 | u64::from(*byte));
    match kind {
        FieldKind::Float if field.len() == 4 => f32::from_bits(bits as u32).into(),
        FieldKind::Float => f64::from_bits(bits),
        FieldKind::Signed => {
            let unused_bits = 64 - 8 * field.len().clamp(1, 8);
            ((bits << unused_bits) as i64 >> unused_bits) as f64
        }
        _ => bits as f64,
    }
}

fn size(arguments: &Arguments) -> Result<usize> {
    let text = arguments.string(1)?.as_bytes();
    let mut format = Format::new(arguments, &text);
    let mut total = 0;
    while let Some((kind, size)) = format.next_field()? {
        match (kind, size) {
            (FieldKind::ZeroTerminated, _) => {
                return Err(arguments.bad(1, "option 's' has no fixed size"));
            }
            (FieldKind::Chars, 0) => return Err(arguments.bad(1, "option 'c0' has no fixed size")),
            _ => total += format.padding(total, kind, size) + size,
        }
    }
    Ok(total)
}
