//! `cjson.decode`. Strings are bytes, and scripts may match on the messages, which are lua-cjson's.

use mlua::{Error, Lua, Result, Value};

use super::MAX_NESTING;
use super::json::{Settings, Switch};
use crate::lua::arguments::error_at_caller;

pub(super) fn decode(lua: &Lua, text: &[u8], settings: &Settings) -> Result<Value> {
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err(error_at_caller(lua, "JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder =
        JsonDecoder { lua, settings, text, position: 0, token_start: 0, string: Vec::new() };
    let first = decoder.token();
    let value = decoder.value(first, 0)?;
    match decoder.token() {
        Token::End => Ok(value),
        token => Err(decoder.unexpected(token, "the end")),
    }
}

#[derive(Clone, Copy)]
enum Token {
    Mark(u8),
    /// Its text is in [`JsonDecoder::string`].
    String,
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct JsonDecoder<'a> {
    lua: &'a Lua,
    settings: &'a Settings,
    text: &'a [u8],
    position: usize,
    token_start: usize,
    string: Vec<u8>,
}

impl JsonDecoder<'_> {
    fn value(&mut self, token: Token, depth: usize) -> Result<Value> {
        match token {
            Token::String => self.lua.create_string(&self.string).map(Value::String),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::Boolean(truth) => Ok(Value::Boolean(truth)),
            Token::Null => Ok(Value::NULL),
            Token::Mark(b'[') => self.container(b']', depth + 1),
            Token::Mark(b'{') => self.container(b'}', depth + 1),
            _ => Err(self.unexpected(token, "value")),
        }
    }

    fn container(&mut self, closer: u8, depth: usize) -> Result<Value> {
        if depth > self.settings.decode_max_depth.min(MAX_NESTING) {
            let at = self.position;
            let message =
                format!("Found too many nested data structures ({depth}) at character {at}");
            return Err(error_at_caller(self.lua, message));
        }
        let table = self.lua.create_table()?;
        let mut token = self.token();
        if matches!(token, Token::Mark(mark) if mark == closer) {
            return Ok(Value::Table(table));
        }
        for index in 1.. {
            if closer == b']' {
                table.raw_seti(index, self.value(token, depth)?)?;
            } else {
                let key = self.key(token)?;
                token = self.token();
                table.raw_set(key, self.value(token, depth)?)?;
            }
            token = match self.token() {
                Token::Mark(b',') => self.token(),
                Token::Mark(mark) if mark == closer => break,
                other if closer == b']' => return Err(self.unexpected(other, "comma or array end")),
                other => return Err(self.unexpected(other, "comma or object end")),
            };
        }
        Ok(Value::Table(table))
    }

    fn key(&mut self, token: Token) -> Result<Value> {
        let Token::String = token else { return Err(self.unexpected(token, "object key string")) };
        let key = self.value(token, 0)?;
        match self.token() {
            Token::Mark(b':') => Ok(key),
            other => Err(self.unexpected(other, "colon")),
        }
    }

    fn unexpected(&self, token: Token, expected: &str) -> Error {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        };
        let at = 1 + if let Token::Invalid(_) = token { self.position } else { self.token_start };
        error_at_caller(
            self.lua,
            format!("Expected {expected} but found {found} at character {at}"),
        )
    }

    fn token(&mut self) -> Token {
        while let Some(b' ' | b'\t' | b'\n' | b'\r') = self.text.get(self.position) {
            self.position += 1;
        }
        self.token_start = self.position;
        let (token, length) = match &self.text[self.position..] {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string_token(),
            rest if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            rest if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            rest if rest.starts_with(b"null") => (Token::Null, 4),
            rest => number_token(rest, self.settings.decode_invalid_numbers == Switch::On),
        };
        self.position += length;
        token
    }

    fn string_token(&mut self) -> Token {
        self.string.clear();
        self.position += 1;
        loop {
            let rest = &self.text[self.position..];
            let plain = memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len());
            self.string.extend_from_slice(&rest[..plain]);
            self.position += plain;
            let (character, length) = match &rest[plain..] {
                [b'"', ..] => break,
                escape @ [b'\\', b'u', ..] => match unicode_escape(escape) {
                    Some(decoded) => decoded,
                    None => return Token::Invalid("invalid unicode escape code"),
                },
                [b'\\', mark @ (b'"' | b'\\' | b'/'), ..] => (char::from(*mark), 2),
                [b'\\', b'b', ..] => ('\x08', 2),
                [b'\\', b'f', ..] => ('\x0c', 2),
                [b'\\', b'n', ..] => ('\n', 2),
                [b'\\', b'r', ..] => ('\r', 2),
                [b'\\', b't', ..] => ('\t', 2),
                [b'\\', ..] => return Token::Invalid("invalid escape code"),
                _ => return Token::Invalid("unexpected end of string"),
            };
            self.string.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.position += length;
        }
        self.position += 1;
        Token::String
    }
}

/// Decodes one `\uXXXX`, or the two of a surrogate pair.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let mut unit = [0; 2];
        hex::decode_to_slice(escape.strip_prefix(b"\\u")?, &mut unit).ok()?;
        Some(u16::from_be_bytes(unit))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, character.len_utf16() * 6))
}

/// `lenient` also allows what C's `strtod` does: `+1`, `01`, `0x1`, `inf` and `nan`.
fn number_token(text: &[u8], lenient: bool) -> (Token, usize) {
    let run = |from: usize, accepts: fn(&u8) -> bool| {
        from + text[from..].iter().take_while(|byte| accepts(byte)).count()
    };
    let sign = usize::from(matches!(text, [b'-' | b'+', ..]));
    let has = |word: &str| {
        text.get(sign..sign + word.len())
            .is_some_and(|own| own.eq_ignore_ascii_case(word.as_bytes()))
    };
    let word = ["infinity", "inf", "nan"].into_iter().find(|word| has(word));
    let invalid = match text {
        [b'-' | b'0'..=b'9', ..] => Token::Invalid("invalid number"),
        [b'+', ..] if lenient => Token::Invalid("invalid number"),
        _ if lenient && word.is_some() => Token::Invalid("invalid number"),
        _ => return (Token::Invalid("invalid token"), 0),
    };
    if !lenient && (word.is_some() || matches!(text[sign..], [b'0', b'x' | b'X' | b'0'..=b'9', ..]))
    {
        return (invalid, 0);
    }
    if has("0x") && text.get(sign + 2).is_some_and(u8::is_ascii_hexdigit) {
        let end = run(sign + 2, u8::is_ascii_hexdigit);
        let digits = text[sign + 2..end].iter().filter_map(|digit| char::from(*digit).to_digit(16));
        let magnitude = digits.fold(0.0, |sum, digit| sum * 16.0 + f64::from(digit));
        return (Token::Number(if text[0] == b'-' { -magnitude } else { magnitude }), end);
    }

    let mut end = run(sign, u8::is_ascii_digit);
    if text.get(end) == Some(&b'.') {
        end = run(end + 1, u8::is_ascii_digit);
    }
    if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] =
        text[end..]
    {
        end = run(end + 2, u8::is_ascii_digit);
    }
    let end = word.map_or(end, |word| sign + word.len());
    match std::str::from_utf8(&text[..end]).ok().and_then(|number| number.parse().ok()) {
        Some(number) => (Token::Number(number), end),
        None => (invalid, 0),
    }
}
