//! The IDs of 40 hexadecimal digits.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("an ID is 40 hexadecimal digits")]
pub struct InvalidId;

macro_rules! hex_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub [u8; 20]);

        impl $name {
            pub fn random(rng: &mut fastrand::Rng) -> Self {
                let mut bytes = [0; 20];
                rng.fill(&mut bytes);
                Self(bytes)
            }

            pub fn from_hex(digits: &[u8]) -> Result<Self, InvalidId> {
                let mut bytes = [0; 20];
                hex::decode_to_slice(digits, &mut bytes).map_err(|_| InvalidId)?;
                Ok(Self(bytes))
            }
        }

        impl FromStr for $name {
            type Err = InvalidId;

            fn from_str(digits: &str) -> Result<Self, InvalidId> {
                Self::from_hex(digits.as_bytes())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{self:.6}")
            }
        }
    };
}

hex_id! {
    /// A node's identity, which outlives its address.
    NodeId
}
hex_id! {
    /// Shared by a master and its replicas, across failovers.
    ShardId
}
hex_id! {
    /// Names one atomic slot migration.
    TransferId
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_survives_its_text_form() {
        let id = NodeId::random(&mut fastrand::Rng::with_seed(1));
        assert_eq!(id.to_string().len(), 40);
        assert_eq!(id.to_string().parse(), Ok(id));
    }

    #[test]
    fn text_of_the_wrong_length_or_alphabet_is_no_id() {
        assert_eq!("abc".parse::<NodeId>(), Err(InvalidId));
        assert_eq!("g".repeat(40).parse::<NodeId>(), Err(InvalidId));
    }
}
