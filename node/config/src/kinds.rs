//! How options of one word are parsed and printed. The error texts are Redis's.

use std::path::PathBuf;
use std::time::Duration;

use super::values::{Named, Secret};

pub(super) const INT_MAX: i64 = i32::MAX as i64;
pub(super) const LONG_MAX: i64 = i64::MAX;

pub(super) trait OptionKind<T> {
    /// Leaves `value` as it was on an error.
    fn parse(&self, value: &mut T, text: &[u8]) -> Result<(), String>;
    fn print(&self, value: &T) -> Vec<u8>;
}

/// Text ends up in `INFO`, logs and `nodes.conf`, where a control character would start a new line.
pub(super) fn plain_text(text: &[u8]) -> Result<&str, String> {
    std::str::from_utf8(text)
        .ok()
        .filter(|text| !text.contains(char::is_control))
        .ok_or_else(|| "argument must be UTF-8 text without control characters".into())
}

pub(super) fn one_of<'a>(names: impl Iterator<Item = &'a str>) -> String {
    format!("argument(s) must be one of the following: {}", names.collect::<Vec<_>>().join(", "))
}

pub(super) fn integer(text: &[u8]) -> Result<i64, String> {
    std::str::from_utf8(text)
        .ok()
        .and_then(|text| text.parse::<i64>().ok().filter(|number| number.to_string() == text))
        .ok_or_else(|| "argument couldn't be parsed into an integer".into())
}

pub(super) fn byte_count(text: &[u8]) -> Option<u64> {
    let text = std::str::from_utf8(text).ok()?;
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let unit: u64 = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" => 1_000,
        "kb" => 1 << 10,
        "m" => 1_000_000,
        "mb" => 1 << 20,
        "g" => 1_000_000_000,
        "gb" => 1 << 30,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(unit)
}

fn within<T: TryFrom<i128>>(number: impl Into<i128>, min: i64, max: i64) -> Result<T, String> {
    Some(number.into())
        .filter(|number| (min.into()..=max.into()).contains(number))
        .and_then(|number| T::try_from(number).ok())
        .ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

pub(super) struct YesNo;

impl OptionKind<bool> for YesNo {
    fn parse(&self, value: &mut bool, text: &[u8]) -> Result<(), String> {
        *value = match text.to_ascii_lowercase().as_slice() {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn print(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

pub(super) struct Integer(pub i64, pub i64);
pub(super) const PORT: Integer = Integer(0, 65_535);
pub(super) const COUNT: Integer = Integer(0, INT_MAX);
pub(super) const LONG_COUNT: Integer = Integer(0, LONG_MAX);

impl<T: TryFrom<i128> + ToString> OptionKind<T> for Integer {
    fn parse(&self, value: &mut T, text: &[u8]) -> Result<(), String> {
        *value = within(integer(text)?, self.0, self.1)?;
        Ok(())
    }

    fn print(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A number of bytes, at least the one given, with an optional unit.
pub(super) struct Memory(pub i64);

impl<T: TryFrom<i128> + ToString> OptionKind<T> for Memory {
    fn parse(&self, value: &mut T, text: &[u8]) -> Result<(), String> {
        let bytes = byte_count(text).ok_or("argument must be a memory value")?;
        *value = within(bytes, self.0, LONG_MAX)?;
        Ok(())
    }

    fn print(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// At least the number given. The upper bound keeps sums with an `Instant` from overflowing.
pub(super) struct Seconds(pub i64);

impl OptionKind<Duration> for Seconds {
    fn parse(&self, value: &mut Duration, text: &[u8]) -> Result<(), String> {
        *value = Duration::from_secs(within(integer(text)?, self.0, INT_MAX)?);
        Ok(())
    }

    fn print(&self, value: &Duration) -> Vec<u8> {
        value.as_secs().to_string().into()
    }
}

pub(super) struct Millis(pub i64);

impl OptionKind<Duration> for Millis {
    fn parse(&self, value: &mut Duration, text: &[u8]) -> Result<(), String> {
        *value = Duration::from_millis(within(integer(text)?, self.0, INT_MAX * 1_000)?);
        Ok(())
    }

    fn print(&self, value: &Duration) -> Vec<u8> {
        value.as_millis().to_string().into()
    }
}

/// Microseconds, or -1 for never.
pub(super) struct MicrosOrNever;

impl OptionKind<Option<Duration>> for MicrosOrNever {
    fn parse(&self, value: &mut Option<Duration>, text: &[u8]) -> Result<(), String> {
        let micros: i64 = within(integer(text)?, -1, LONG_MAX)?;
        *value = u64::try_from(micros).ok().map(Duration::from_micros);
        Ok(())
    }

    fn print(&self, value: &Option<Duration>) -> Vec<u8> {
        value.map_or("-1".into(), |duration| duration.as_micros().to_string()).into()
    }
}

pub(super) struct FileMode;

impl OptionKind<u32> for FileMode {
    fn parse(&self, value: &mut u32, text: &[u8]) -> Result<(), String> {
        *value = u32::from_str_radix(plain_text(text)?, 8)
            .ok()
            .filter(|mode| *mode <= 0o777)
            .ok_or("argument must be an octal number between 0 and 777")?;
        Ok(())
    }

    fn print(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

pub(super) struct Choice;

impl<T: Named> OptionKind<T> for Choice {
    fn parse(&self, value: &mut T, text: &[u8]) -> Result<(), String> {
        let found = T::NAMES.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(text));
        *value = found.ok_or_else(|| one_of(T::NAMES.iter().map(|(name, _)| *name)))?.1;
        Ok(())
    }

    fn print(&self, value: &T) -> Vec<u8> {
        T::NAMES.iter().find(|(_, named)| named == value).map_or("", |(name, _)| name).into()
    }
}

/// A choice that no code reads, so it needs no enum.
pub(super) struct Word(pub &'static [&'static str]);

impl OptionKind<String> for Word {
    fn parse(&self, value: &mut String, text: &[u8]) -> Result<(), String> {
        let found = self.0.iter().find(|word| word.as_bytes().eq_ignore_ascii_case(text));
        *value = found.ok_or_else(|| one_of(self.0.iter().copied()))?.to_string();
        Ok(())
    }

    fn print(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

pub(super) struct Text;

impl OptionKind<String> for Text {
    fn parse(&self, value: &mut String, text: &[u8]) -> Result<(), String> {
        *value = plain_text(text)?.into();
        Ok(())
    }

    fn print(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

impl OptionKind<PathBuf> for Text {
    fn parse(&self, value: &mut PathBuf, text: &[u8]) -> Result<(), String> {
        if text.is_empty() {
            return Err("argument can't be empty".into());
        }
        *value = plain_text(text)?.into();
        Ok(())
    }

    fn print(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_encoded_bytes().into()
    }
}

impl OptionKind<Secret> for Text {
    fn parse(&self, value: &mut Secret, text: &[u8]) -> Result<(), String> {
        *value = Secret::new(text);
        Ok(())
    }

    fn print(&self, value: &Secret) -> Vec<u8> {
        value.expose().into()
    }
}

/// The empty string stands for `None`.
pub(super) struct Optional<K>(pub K);

impl<T: Default, K: OptionKind<T>> OptionKind<Option<T>> for Optional<K> {
    fn parse(&self, value: &mut Option<T>, text: &[u8]) -> Result<(), String> {
        *value = if text.is_empty() {
            None
        } else {
            let mut inner = T::default();
            self.0.parse(&mut inner, text)?;
            Some(inner)
        };
        Ok(())
    }

    fn print(&self, value: &Option<T>) -> Vec<u8> {
        value.as_ref().map(|inner| self.0.print(inner)).unwrap_or_default()
    }
}

/// A name inside `dir`.
pub(super) struct FileName;

impl OptionKind<String> for FileName {
    fn parse(&self, value: &mut String, text: &[u8]) -> Result<(), String> {
        let name = plain_text(text)?;
        if matches!(name, "" | "." | "..") || name.contains(['/', '\\']) {
            return Err("argument can't be a path, just a filename".into());
        }
        *value = name.into();
        Ok(())
    }

    fn print(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

/// A name or an address that is announced to others, in formats that use spaces and commas.
pub(super) struct Host {
    pub max_length: usize,
    pub punctuation: &'static str,
}
pub(super) const HOSTNAME: Host = Host { max_length: 255, punctuation: "-." };
pub(super) const NAME_OR_ADDRESS: Host = Host { max_length: 255, punctuation: "-._:%" };
/// The bus has a field of 46 bytes for it.
pub(super) const BUS_ADDRESS: Host = Host { max_length: 45, ..NAME_OR_ADDRESS };

impl OptionKind<String> for Host {
    fn parse(&self, value: &mut String, text: &[u8]) -> Result<(), String> {
        let name = plain_text(text)?;
        if name.len() > self.max_length {
            return Err(format!("Hostnames must be less than {} characters", self.max_length + 1));
        }
        if !name.chars().all(|c| c.is_ascii_alphanumeric() || self.punctuation.contains(c)) {
            return Err(
                "Hostnames may only contain alphanumeric characters, hyphens or dots".into()
            );
        }
        *value = name.into();
        Ok(())
    }

    fn print(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}
