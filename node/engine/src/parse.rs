//! Reads commands' arguments, with Redis's error for each kind.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::time::Duration;

use slotwise_resp::{parse_double, parse_integer};

use crate::error::Error;

pub trait Keyword {
    /// Whether this argument is `word`, in any case.
    fn is(&self, word: &str) -> bool;
}

impl Keyword for [u8] {
    #[inline]
    fn is(&self, word: &str) -> bool {
        self.eq_ignore_ascii_case(word.as_bytes())
    }
}

/// The start of an argument, to quote in an error.
pub fn shown(arg: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&arg[..arg.len().min(128)])
}

#[inline]
pub fn integer(arg: &[u8]) -> Result<i64, Error> {
    parse_integer(arg).ok_or(Error::NOT_INTEGER)
}

pub fn integer_in(arg: &[u8], range: RangeInclusive<i64>) -> Result<i64, Error> {
    Some(integer(arg)?).filter(|value| range.contains(value)).ok_or_else(|| {
        let (min, max) = range.into_inner();
        Error::new(format_args!("value is out of range, value must between {min} and {max}"))
    })
}

/// Fails with `message`, whether the argument is no integer or is out of range.
pub fn integer_or(arg: &[u8], range: RangeInclusive<i64>, message: &str) -> Result<i64, Error> {
    parse_integer(arg).filter(|value| range.contains(value)).ok_or_else(|| Error::new(message))
}

/// Zero or more.
pub fn count(arg: &[u8]) -> Result<usize, Error> {
    Ok(integer_or(arg, 0..=i64::MAX, "value is out of range, must be positive")? as usize)
}

#[inline]
pub fn double(arg: &[u8]) -> Result<f64, Error> {
    parse_double(arg).ok_or(Error::NOT_FLOAT)
}

/// A timeout in seconds, with a fraction. Zero, which is `None`, waits for ever.
pub fn timeout_seconds(arg: &[u8]) -> Result<Option<Duration>, Error> {
    let seconds =
        parse_double(arg).ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
    timeout((seconds * 1000.0).ceil() as i64)
}

pub fn timeout_millis(arg: &[u8]) -> Result<Option<Duration>, Error> {
    timeout(
        parse_integer(arg).ok_or(Error::fixed("ERR timeout is not an integer or out of range"))?,
    )
}

fn timeout(millis: i64) -> Result<Option<Duration>, Error> {
    match millis {
        ..0 => Err(Error::fixed("ERR timeout is negative")),
        0 => Ok(None),
        _ if millis.checked_add_unsigned(crate::clock::now()).is_none() => {
            Err(Error::fixed("ERR timeout is out of range"))
        }
        _ => Ok(Some(Duration::from_millis(millis as u64))),
    }
}

/// The cursor and options of `SCAN`, `HSCAN`, `SSCAN` and `ZSCAN`.
pub struct Scan<'a> {
    pub cursor: u64,
    pub count: usize,
    pub pattern: Option<&'a [u8]>,
    pub type_name: Option<&'a [u8]>,
}

impl<'a> Scan<'a> {
    pub fn cursor(arg: &[u8]) -> Result<u64, Error> {
        let cursor = str::from_utf8(arg).ok().and_then(|text| text.parse().ok());
        cursor.ok_or(Error::fixed("ERR invalid cursor"))
    }

    pub fn new(cursor: u64, options: &[&'a [u8]], allow_type: bool) -> Result<Self, Error> {
        let mut scan = Self { cursor, count: 10, pattern: None, type_name: None };
        for option in options.chunks(2) {
            match *option {
                [name, value] if name.is("count") => {
                    let count = usize::try_from(integer(value)?).ok().filter(|count| *count > 0);
                    scan.count = count.ok_or(Error::SYNTAX)?;
                }
                [name, value] if name.is("match") => {
                    scan.pattern = (value != b"*").then_some(value)
                }
                [name, value] if name.is("type") && allow_type => scan.type_name = Some(value),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(scan)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| slotwise_types::glob::matches(pattern, name))
    }
}
