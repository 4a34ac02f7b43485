//! Takes out of a reply what two correct servers need not share: order, chance and the clock.

use super::wire::{BULK, Frame};

/// A step of a scan has no one right answer, nor has an unsorted set, nor a range of names among
/// differing scores.
pub fn has_one_answer(args: &[&[u8]]) -> bool {
    let is_about_lex_keys = args.iter().any(|arg| arg.starts_with(b"lex"));
    match args[0] {
        name if name.ends_with(b"SCAN") => {
            args.windows(3).any(|words| words == [&b"0"[..], b"COUNT", b"100000"])
        }
        b"SORT" if args.contains(&&b"BY"[..]) => {
            args[1].starts_with(b"list") || args[1].starts_with(b"zset")
        }
        b"ZADD" if is_about_lex_keys => args.iter().skip(2).step_by(2).all(|score| *score == b"0"),
        _ => {
            is_about_lex_keys
                || !args.iter().any(|arg| arg.ends_with(b"LEX") || *arg == b"ZLEXCOUNT")
        }
    }
}

pub fn normalise(args: &[&[u8]], reply: &mut Frame) {
    if let Frame::Scalar(b'-', text) = reply {
        return text.truncate(text.iter().position(|&byte| byte == b' ').unwrap_or(text.len()));
    }
    match args[0] {
        b"KEYS" | b"HKEYS" | b"HVALS" | b"SMEMBERS" | b"SINTER" | b"SUNION" | b"SDIFF" => {
            reply.items().sort();
        }
        b"HGETALL" => sort_pairs(reply),
        b"SCAN" | b"SSCAN" => reply.items()[1].items().sort(),
        b"HSCAN" | b"ZSCAN" => sort_pairs(&mut reply.items()[1]),
        b"SPOP" | b"SRANDMEMBER" | b"HRANDFIELD" | b"ZRANDMEMBER" => {
            reply.for_each_scalar(&mut |marker, text| {
                if matches!(marker, BULK | b',') {
                    text.clear();
                }
            });
        }
        b"TTL" | b"PTTL" => blank_integers_within(reply, 1..i64::MAX),
        // Times in the year 2100 were given as such; earlier ones were counted from now.
        b"EXPIRETIME" => blank_integers_within(reply, 1..4_000_000_000),
        b"PEXPIRETIME" => blank_integers_within(reply, 1..4_000_000_000_000),
        b"XPENDING" if args.len() > 3 => {
            reply.items().iter_mut().for_each(|pending| blank(&mut pending.items()[2]));
        }
        b"XINFO" => {
            blank_integers_within(reply, 1_000_000_000_000..4_000_000_000_000);
            for name in ["idle", "inactive", "radix-tree-keys", "radix-tree-nodes"] {
                blank_field(reply, name);
            }
        }
        _ => {}
    }
}

fn sort_pairs(reply: &mut Frame) {
    reply.items().as_chunks_mut::<2>().0.sort();
}

fn blank(frame: &mut Frame) {
    frame.for_each_scalar(&mut |_, text| text.clear());
}

fn blank_integers_within(reply: &mut Frame, range: std::ops::Range<i64>) {
    reply.for_each_scalar(&mut |marker, text| {
        if marker == b':' && range.contains(&str::from_utf8(text).unwrap().parse().unwrap()) {
            text.clear();
        }
    });
}

/// At any depth.
pub fn blank_field(reply: &mut Frame, name: &str) {
    let mut is_value = false;
    for item in reply.items() {
        if std::mem::replace(&mut is_value, item.text() == name.as_bytes()) {
            *item = Frame::Scalar(b'?', Vec::new());
        }
        blank_field(item, name);
    }
}
