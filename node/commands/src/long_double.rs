//! `INCRBYFLOAT`'s arithmetic. Redis adds in x87's 80 bits and prints 17 decimals, which is why
//! its 0.1 + 0.2 is 0.3.

use rustc_apfloat::Float;
use rustc_apfloat::ieee::X87DoubleExtended;
use slotwise_engine::Error;

const MAX_TEXT: usize = 5 * 1024;
const DECIMALS: u32 = 17;

#[derive(Clone, Copy, Debug)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    /// Accepts `inf`, but neither `nan` nor a finite number that does not fit.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT)?;
        // Rust's parser checks the syntax; only the precision and range differ.
        let rough: f64 = text.parse().ok()?;
        if !text.bytes().any(|byte| byte.is_ascii_digit()) {
            let infinity = if rough < 0.0 {
                -X87DoubleExtended::INFINITY
            } else {
                X87DoubleExtended::INFINITY
            };
            return rough.is_infinite().then_some(Self(infinity));
        }
        let parsed =
            X87DoubleExtended::from_str_r(text, rustc_apfloat::Round::NearestTiesToEven).ok()?;
        let lost = parsed.value.is_zero() && parsed.status != rustc_apfloat::Status::OK;
        (parsed.value.is_finite() && !lost).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The text of the sum, without an exponent or trailing zeros.
    pub fn sum_as_text(self, other: Self) -> Result<String, Error> {
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return Err(Error::fixed("ERR increment would produce NaN or Infinity"));
        }
        let bits = sum.to_bits();
        let (significand, exponent) = (bits as u64, (bits >> 64) as i32 & 0x7fff);
        let magnitude = match exponent - 16383 - 63 {
            doublings @ 0.. => whole_number(significand, doublings),
            halvings => with_fraction(significand, halvings.unsigned_abs()),
        };
        Ok(if sum.is_negative() && magnitude != "0" { format!("-{magnitude}") } else { magnitude })
    }
}

fn whole_number(significand: u64, doublings: i32) -> String {
    const BASE: u128 = 10u128.pow(20);
    let mut limbs = vec![u128::from(significand)];
    for step in (0..doublings).step_by(32) {
        let mut carry = 0;
        for limb in &mut limbs {
            let shifted = (*limb << (doublings - step).min(32)) + carry;
            (carry, *limb) = (shifted / BASE, shifted % BASE);
        }
        limbs.extend((carry > 0).then_some(carry));
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:020}")).collect();
    digits.trim_start_matches('0').to_owned()
}

fn with_fraction(significand: u64, halvings: u32) -> String {
    const SCALE: u128 = 10u128.pow(DECIMALS);
    let (scaled, halvings) = (u128::from(significand) * SCALE, halvings.min(127));
    let (floor, rest, half) =
        (scaled >> halvings, scaled & ((1 << halvings) - 1), 1 << (halvings - 1));
    let rounded = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
    let text = format!("{}.{:017}", rounded / SCALE, rounded % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_read_as_they_do_in_redis() {
        for (a, b, sum) in [
            ("0.1", "0.2", "0.3"),
            ("5.0e3", "2.0e2", "5200"),
            ("17179869184", "1.5", "17179869185.5"),
            ("-1e-30", "0", "0"),
            ("-.5", "+0.", "-0.5"),
            ("1e30", "0", "1000000000000000000024696061952"),
        ] {
            let [a, b] = [a, b].map(|text| LongDouble::parse(text.as_bytes()).unwrap());
            assert_eq!(a.sum_as_text(b).unwrap(), sum);
        }
    }

    #[test]
    fn what_is_no_number_is_refused() {
        for text in
            ["", " 1", "1 ", "nan", "1e5000", "1e-5000", "1e99999999999999999999", "e", "0x"]
        {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text}");
        }
        assert!(
            LongDouble::parse(b"inf")
                .unwrap()
                .sum_as_text(LongDouble(X87DoubleExtended::ZERO))
                .is_err()
        );
    }
}
