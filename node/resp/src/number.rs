//! Numbers as Redis reads and prints them.

use std::io::Write;
use std::ops::Deref;

/// Accepts only the text that printing the number would give: no `+`, space or leading zero.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', b'1'..=b'9', ..] => (true, &text[1..]),
        [b'1'..=b'9', ..] => (false, text),
        _ => return None,
    };
    if digits.len() > 19 {
        return None;
    }
    let mut magnitude = 0u64;
    for digit in digits {
        let digit = digit.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Accepts `inf`, but neither `nan` nor a finite number that a double cannot hold.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let value: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let mut significand = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let out_of_range = (value.is_infinite() || value == 0.0)
        && significand.any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// The shortest text that reads back as the same double, laid out as Redis 7.2 does.
pub struct DoubleText {
    bytes: [u8; 32],
    len: usize,
}

impl DoubleText {
    pub fn new(value: f64) -> Self {
        let mut text = Self { bytes: [0; 32], len: 0 };
        if value.is_nan() {
            text.push(b"nan");
            return text;
        }
        if value.is_sign_negative() {
            text.push(b"-");
        }
        let magnitude = value.abs();
        if magnitude.is_infinite() {
            text.push(b"inf");
        } else if magnitude <= (1u64 << 62) as f64 && magnitude.fract() == 0.0 {
            text.push(itoa::Buffer::new().format(magnitude as u64).as_bytes());
        } else {
            let (digits, exponent) = decompose(magnitude);
            text.lay_out(itoa::Buffer::new().format(digits).as_bytes(), exponent);
        }
        text
    }

    fn lay_out(&mut self, digits: &[u8], exponent: i32) {
        const ZEROS: &[u8] = &[b'0'; 8];
        let whole = digits.len() as i32 + exponent;
        let scientific = whole - 1;
        if (0..8).contains(&exponent) {
            self.push(digits);
            self.push(&ZEROS[..exponent as usize]);
        } else if exponent < 0 && (exponent > -7 || scientific.abs() < 4) {
            let (before, after) = digits.split_at(whole.max(0) as usize);
            self.push(if before.is_empty() { b"0" } else { before });
            self.push(b".");
            self.push(&ZEROS[..(-whole).max(0) as usize]);
            self.push(after);
        } else {
            self.push(&digits[..1]);
            if digits.len() > 1 {
                self.push(b".");
                self.push(&digits[1..]);
            }
            self.push(if scientific < 0 { b"e-" } else { b"e+" });
            self.push(itoa::Buffer::new().format(scientific.abs()).as_bytes());
        }
    }

    fn push(&mut self, bytes: &[u8]) {
        self.len += (&mut self.bytes[self.len..]).write(bytes).unwrap_or(0);
    }
}

impl Deref for DoubleText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// A positive finite value as `digits × 10^exponent`, with no trailing zero in the digits.
fn decompose(value: f64) -> (u64, i32) {
    let mut buffer = ryu::Buffer::new();
    let text = buffer.format_finite(value);
    let (significand, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let (whole, fraction) = significand.split_once('.').unwrap_or((significand, ""));
    let mut exponent = exponent.parse().unwrap_or(0) - fraction.len() as i32;
    let mut digits =
        whole.bytes().chain(fraction.bytes()).fold(0, |n, digit| n * 10 + u64::from(digit - b'0'));
    while digits != 0 && digits % 10 == 0 {
        digits /= 10;
        exponent += 1;
    }
    (digits, exponent)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_canonical_integers_parse() {
        assert_eq!(parse_integer(b"-9223372036854775808"), Some(i64::MIN));
        assert_eq!(parse_integer(b"9223372036854775807"), Some(i64::MAX));
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_that_do_not_fit_are_refused() {
        assert_eq!(parse_double(b"+inf"), Some(f64::INFINITY));
        assert_eq!(parse_double(b"0e10"), Some(0.0));
        for text in ["", "nan", "1e400", "1e-400", " 1", "1x"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_print_as_redis_prints_them() {
        for (value, text) in [
            (-0.0, "-0"),
            (3.0, "3"),
            (0.1, "0.1"),
            (0.000015, "0.000015"),
            (1e-7, "1e-7"),
            (1e30, "1e+30"),
            (1234.5678, "1234.5678"),
            (f64::MIN, "-1.7976931348623157e+308"),
        ] {
            assert_eq!(&*DoubleText::new(value), text.as_bytes());
        }
    }

    #[test]
    fn every_double_reads_back_as_itself() {
        let mut bits = 1u64;
        for _ in 0..50_000 {
            bits = bits.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            for value in [f64::from_bits(bits), (bits >> 20) as f64 / 1e6] {
                let expected = (!value.is_nan()).then_some(value);
                assert_eq!(parse_double(&DoubleText::new(value)), expected);
            }
        }
    }
}
