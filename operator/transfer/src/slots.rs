//! Sets of slots in messages and in a backup's manifest.

use std::fmt;

use slotwise_types::SlotSet;

/// Shows the first few ranges, as `0-4 7`, and counts the rest.
pub struct Abridged<'a>(pub &'a SlotSet);

impl fmt::Display for Abridged<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 8;
        for (index, (first, last)) in self.0.ranges().take(SHOWN).enumerate() {
            write!(f, "{}{first}", if index == 0 { "" } else { " " })?;
            if last != first {
                write!(f, "-{last}")?;
            }
        }
        match self.0.ranges().skip(SHOWN).count() {
            0 => Ok(()),
            more => write!(f, " and {more} more ranges"),
        }
    }
}

/// In JSON, a list of first and last slots: `[[0, 4], [7, 7]]`.
pub mod as_pairs {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};
    use slotwise_types::{Slot, SlotSet};

    pub fn serialize<S: Serializer>(slots: &SlotSet, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(slots.ranges().map(|(first, last)| (first.number(), last.number())))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SlotSet, D::Error> {
        let range = |(first, last): (u16, u16)| match (Slot::new(first), Slot::new(last)) {
            (Some(first), Some(last)) if first <= last => Ok(SlotSet::range(first, last)),
            _ => Err(D::Error::custom(format_args!("{first}-{last} is not a range of slots"))),
        };
        Vec::deserialize(deserializer)?.into_iter().map(range).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn ranges_are_checked_and_merged() {
        let slots = as_pairs::deserialize(json!([[7, 7], [0, 2], [3, 4]])).unwrap();
        assert_eq!(Abridged(&slots).to_string(), "0-4 7");
        let written = as_pairs::serialize(&slots, serde_json::value::Serializer).unwrap();
        assert_eq!(written, json!([[0, 4], [7, 7]]));
        assert!(as_pairs::deserialize(json!([[0, 16_384]])).is_err());
        assert!(as_pairs::deserialize(json!([[5, 4]])).is_err());
    }

    #[test]
    fn a_message_shows_eight_ranges_and_counts_the_rest() {
        let slots = "0,2,4,6,8,10,12,14-15,17,19".parse().unwrap();
        assert_eq!(Abridged(&slots).to_string(), "0 2 4 6 8 10 12 14-15 and 2 more ranges");
    }
}
