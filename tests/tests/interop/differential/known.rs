//! The known differences from Valkey. docs/data-types.md lists them too.

use super::normal::blank_field;
use super::wire::Frame;

/// Requests that are not sent. `type_of` gives a key's type.
pub fn is_avoided(args: &[&[u8]], type_of: impl FnOnce(&[u8]) -> Vec<u8>) -> bool {
    let has = |word: &[u8]| args.contains(&word);
    let value_of = |option: &[u8]| args.iter().skip_while(|arg| **arg != option).nth(1).copied();
    let Some(key) = args.get(1) else { return false };
    match args[0] {
        // Valkey takes a start without an end.
        b"BITCOUNT" => args.len() == 3,
        // Valkey refuses a type that it does not know, where Redis 7.2 finds no key.
        b"SCAN" => value_of(b"TYPE").is_some_and(|name| !TYPES.contains(&name)),
        // Valkey cannot sort an empty element as a number; for Redis 7.2 it is zero.
        b"LPUSH" | b"RPUSH" | b"LPUSHX" | b"RPUSHX" | b"LINSERT" | b"SADD" | b"ZADD"
        | b"ZINCRBY" | b"GEOADD" => has(b""),
        // Valkey also takes the lowest and highest 64-bit indexes for ones that are in range.
        b"LSET" | b"LINDEX" => {
            has(b"") || has(b"-9223372036854775808") || has(b"9223372036854775807")
        }
        // The two differ in whether they check the key or the other arguments first.
        b"GETEX" => type_of(key) != b"string",
        b"GEORADIUSBYMEMBER" | b"GEORADIUSBYMEMBER_RO" => type_of(key) == b"none",
        // Valkey ignores what follows the consumer; Slotwise refuses it.
        b"XPENDING" => args.len() > if has(b"IDLE") { 9 } else { 7 },
        // A negative offset gives nothing in Redis 7.2; Valkey counts it from the other end.
        [b'Z', ..] => value_of(b"LIMIT").is_some_and(|offset| offset.starts_with(b"-")),
        _ => false,
    }
}

const TYPES: [&[u8]; 4] = [b"string", b"list", b"zset", b"stream"];

/// Evens out the parts of replies that differ.
pub fn excuse(args: &[&[u8]], reply: &mut Frame) {
    // Both keep the sign of a zero score only in a large set, and they differ in what stays large.
    if args[0].starts_with(b"Z") || args[0].starts_with(b"BZ") {
        reply.for_each_scalar(&mut |_, text| {
            if text == b"-0" {
                text.remove(0);
            }
        });
    }
    match args[0] {
        // Valkey prints a large set's scores here, and only here, with 17 digits.
        b"ZSCAN" if !reply.is_error() => {
            for [_, score] in reply.items()[1].items().as_chunks_mut().0 {
                score.for_each_scalar(&mut |_, text| {
                    *text =
                        str::from_utf8(text).unwrap().parse::<f64>().unwrap().to_string().into();
                });
            }
        }
        // Valkey counts entries that were trimmed unread; Slotwise counts those that can be read.
        b"XINFO" => blank_field(reply, "lag"),
        _ => {}
    }
}
