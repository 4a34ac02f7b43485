//! How the records that are not commands are spelled in the replication stream and the AOF.
//!
//! Redis, Valkey and release 0.1.0 read those bytes, and count offsets by them. They stop at a
//! command that they do not know, so the staged slots are spelled as a `PING` with an argument,
//! which Redis and Valkey ignore. None of these spellings may change.

use slotwise_resp::{Args, encode_request};
use slotwise_types::SlotSet;

pub const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
pub const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
const STAGED_PREFIX: &str = "slotwise-importing:";

pub fn encode_staged_slots(out: &mut Vec<u8>, slots: &SlotSet) {
    encode_request(out, &["PING", &format!("{STAGED_PREFIX}{slots}")]);
}

/// What a request in a master's stream or in an AOF stands for.
#[derive(Debug, PartialEq, Eq)]
pub enum Decoded {
    Command,
    BeginTransaction,
    EndTransaction,
    StagedSlots(SlotSet),
}

#[inline]
pub fn decode(args: Args) -> Decoded {
    match args {
        [word] if word.eq_ignore_ascii_case(b"multi") => Decoded::BeginTransaction,
        [word] if word.eq_ignore_ascii_case(b"exec") => Decoded::EndTransaction,
        [b"PING", argument] => {
            staged_slots(argument).map_or(Decoded::Command, Decoded::StagedSlots)
        }
        _ => Decoded::Command,
    }
}

fn staged_slots(argument: &[u8]) -> Option<SlotSet> {
    str::from_utf8(argument).ok()?.strip_prefix(STAGED_PREFIX)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use slotwise_types::Slot;

    use super::*;

    #[test]
    fn staged_slots_are_spelled_as_the_first_release_spells_them() {
        let some: SlotSet = [0, 1, 2, 16_383].into_iter().filter_map(Slot::new).collect();
        for (slots, golden) in [
            (some, "*2\r\n$4\r\nPING\r\n$28\r\nslotwise-importing:0-2,16383\r\n"),
            (SlotSet::new(), "*2\r\n$4\r\nPING\r\n$19\r\nslotwise-importing:\r\n"),
        ] {
            let mut bytes = Vec::new();
            encode_staged_slots(&mut bytes, &slots);
            assert_eq!(str::from_utf8(&bytes), Ok(golden));
            let words: Vec<_> = golden.lines().skip(2).step_by(2).map(str::as_bytes).collect();
            assert_eq!(decode(&words), Decoded::StagedSlots(slots));
        }
    }

    #[test]
    fn any_other_ping_is_a_command() {
        assert_eq!(decode(&[b"PING"]), Decoded::Command);
        assert_eq!(decode(&[b"PING", b"0-2"]), Decoded::Command);
        assert_eq!(decode(&[b"PING", b"slotwise-importing:x"]), Decoded::Command);
    }
}
