//! Kubernetes quantities, such as `500m` and `1.5Gi`.

use std::borrow::Cow;
use std::fmt;

use k8s_openapi::apimachinery::pkg::api::resource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Quantity(String);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a quantity such as 500m, 2 or 1Gi")]
pub struct InvalidQuantity(String);

impl Quantity {
    /// The amount in bytes or cores, rounded up.
    pub fn whole_units(&self) -> Result<u64, InvalidQuantity> {
        u64::try_from(self.thousandths()?.div_ceil(1000)).map_err(|_| self.invalid())
    }

    /// The amount in thousandths, rounded up: Kubernetes keeps no finer fraction.
    pub fn thousandths(&self) -> Result<u128, InvalidQuantity> {
        parse_thousandths(&self.0).ok_or_else(|| self.invalid())
    }

    fn invalid(&self) -> InvalidQuantity {
        InvalidQuantity(self.0.clone())
    }
}

fn parse_thousandths(text: &str) -> Option<u128> {
    let number_end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, suffix) = text.split_at(number_end);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let position =
        |units: [&str; 6]| (1u8..).zip(units).find(|(_, u)| *u == suffix).map(|(n, _)| n);
    let (binary_steps, power_of_ten) =
        if let Some(n) = position(["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]) {
            (n, 0)
        } else if let Some(n) = position(["k", "M", "G", "T", "P", "E"]) {
            (0, 3 * i32::from(n))
        } else {
            match suffix {
                "" => (0, 0),
                "m" => (0, -3),
                _ => (0, i32::from(suffix.strip_prefix(['e', 'E'])?.parse::<i8>().ok()?)),
            }
        };
    let amount = digits.checked_mul(1024u128.pow(binary_steps.into()))?;
    let shift = power_of_ten + 3 - i32::try_from(fraction.len()).ok()?;
    let scale = 10u128.checked_pow(shift.unsigned_abs())?;
    if shift >= 0 { amount.checked_mul(scale) } else { Some(amount.div_ceil(scale)) }
}

impl From<&str> for Quantity {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl From<&resource::Quantity> for Quantity {
    fn from(quantity: &resource::Quantity) -> Self {
        Self(quantity.0.clone())
    }
}

impl From<&Quantity> for resource::Quantity {
    fn from(quantity: &Quantity) -> Self {
        Self(quantity.0.clone())
    }
}

impl fmt::Display for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Quantity {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a quantity such as 500m, 2 or 1Gi")]
        enum Written {
            Number(serde_json::Number),
            Text(String),
        }
        Ok(match Written::deserialize(deserializer)? {
            Written::Number(number) => Self(number.to_string()),
            Written::Text(text) => Self(text),
        })
    }
}

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "pattern": r"^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[mkMGTPE]|[eE][+-]?[0-9]+)?$",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_notation_gives_its_amount() {
        for (text, units) in [
            ("1Gi", 1 << 30),
            ("1.5Mi", 3 << 19),
            ("2G", 2_000_000_000),
            ("1E", 10u64.pow(18)),
            ("12e3", 12_000),
            ("1500m", 2),
            (".5", 1),
            ("0", 0),
        ] {
            assert_eq!(Quantity::from(text).whole_units(), Ok(units), "{text}");
        }
        assert_eq!(Quantity::from("0.25").thousandths(), Ok(250));
    }

    #[test]
    fn nonsense_and_overflow_are_errors() {
        for text in ["", "Gi", "1GB", "-1", "1.2.3", "1 Gi", "99Ei", "1e100", "1é"] {
            assert!(Quantity::from(text).whole_units().is_err(), "{text}");
        }
    }
}
