//! `cjson.encode`.

use mlua::{Error, Lua, LuaString, Result, Table, Value};

use super::json::{Settings, Switch};
use super::{MAX_NESTING, Output};
use crate::lua::arguments::{as_number, error_at_caller, type_name};

pub(super) fn encode(lua: &Lua, value: &Value, settings: &Settings) -> Result<LuaString> {
    let mut encoder = JsonEncoder { lua, settings, output: Output::new(lua) };
    encoder.value(value, 0)?;
    lua.create_string(encoder.output.bytes)
}

struct JsonEncoder<'a> {
    lua: &'a Lua,
    settings: &'a Settings,
    output: Output,
}

impl JsonEncoder<'_> {
    fn refuse(&self, kind: &str, reason: &str) -> Error {
        error_at_caller(self.lua, format_args!("Cannot serialise {kind}: {reason}"))
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match value {
            Value::Nil => self.output.put("null"),
            _ if value.is_null() => self.output.put("null"),
            Value::Boolean(truth) => self.output.put(if *truth { "true" } else { "false" }),
            Value::Integer(integer) => self.number(*integer as f64),
            Value::Number(number) => self.number(*number),
            Value::String(string) => self.string(&string.as_bytes()),
            Value::Table(table) => self.table(table, depth + 1),
            other => Err(self.refuse(type_name(other), "type not supported")),
        }
    }

    fn number(&mut self, number: f64) -> Result<()> {
        if number.is_finite() {
            return self.output.put(general_format(number, self.settings.number_precision));
        }
        match self.settings.encode_invalid_numbers {
            Switch::Off => Err(self.refuse("number", "must not be NaN or Inf")),
            Switch::On => self.output.put(number.to_string().to_ascii_lowercase()),
            Switch::Null => self.output.put("null"),
        }
    }

    fn string(&mut self, mut text: &[u8]) -> Result<()> {
        let needs_escape = |byte: &u8| matches!(byte, ..0x20 | 0x7f | b'"' | b'\\' | b'/');
        self.output.put("\"")?;
        while let Some(position) = text.iter().position(needs_escape) {
            self.output.put(&text[..position])?;
            match text[position] {
                0x08 => self.output.put("\\b"),
                0x0c => self.output.put("\\f"),
                b'\t' => self.output.put("\\t"),
                b'\n' => self.output.put("\\n"),
                b'\r' => self.output.put("\\r"),
                mark @ (b'"' | b'\\' | b'/') => self.output.put([b'\\', mark]),
                control => self.output.put(format!("\\u{control:04x}")),
            }?;
            text = &text[position + 1..];
        }
        self.output.put(text)?;
        self.output.put("\"")
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if depth > self.settings.encode_max_depth.min(MAX_NESTING) {
            let message = format!("Cannot serialise, excessive nesting ({depth})");
            return Err(error_at_caller(self.lua, message));
        }
        let Some(length) = self.array_length(table)? else { return self.object(table, depth) };
        for index in 1..=length {
            self.output.put(if index == 1 { "[" } else { "," })?;
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.output.put("]")
    }

    /// `None` for a table that is written as an object, which an empty one is.
    fn array_length(&self, table: &Table) -> Result<Option<usize>> {
        let (mut length, mut items) = (0, 0_usize);
        for pair in table.pairs::<Value, Value>() {
            let Value::Integer(index @ 1..) = pair?.0 else { return Ok(None) };
            length = length.max(index as usize);
            items += 1;
        }
        let Settings { sparse_ratio, sparse_safe_length, sparse_as_object, .. } = *self.settings;
        if sparse_ratio == 0 || length <= items.saturating_mul(sparse_ratio).max(sparse_safe_length)
        {
            Ok((length > 0).then_some(length))
        } else if sparse_as_object == Switch::On {
            Ok(None)
        } else {
            Err(self.refuse("table", "excessively sparse array"))
        }
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.output.put("{")?;
        for (position, pair) in table.pairs::<Value, Value>().enumerate() {
            let (key, value) = pair?;
            if position > 0 {
                self.output.put(",")?;
            }
            if let Value::String(name) = &key {
                self.string(&name.as_bytes())?;
            } else if let Some(number) = as_number(&key) {
                self.output.put("\"")?;
                self.number(number)?;
                self.output.put("\"")?;
            } else {
                return Err(self.refuse(type_name(&key), "table key must be a number or string"));
            }
            self.output.put(":")?;
            self.value(&value, depth)?;
        }
        self.output.put("}")
    }
}

/// C's `%.*g` for a finite number.
fn general_format(number: f64, precision: usize) -> String {
    fn without_trailing_zeros(digits: &str) -> &str {
        if digits.contains('.') {
            digits.trim_end_matches('0').trim_end_matches('.')
        } else {
            digits
        }
    }
    if number.fract() == 0.0 && number != 0.0 && number.abs() < 10_f64.powi(precision as i32) {
        return (number as i64).to_string();
    }
    let scientific = format!("{number:.*e}", precision - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let exponent: i32 = exponent.parse().unwrap_or_default();
    if (-4..precision as i32).contains(&exponent) {
        let decimals = (precision as i32 - 1 - exponent) as usize;
        without_trailing_zeros(&format!("{number:.decimals$}")).to_owned()
    } else {
        format!("{}e{exponent:+03}", without_trailing_zeros(mantissa))
    }
}
