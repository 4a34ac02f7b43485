//! Commands on the bits of strings.

mod bits;
mod field;

use std::ops::Range;

use slotwise_engine::clients::Origin;
use slotwise_engine::prelude::*;
use slotwise_resp::parse_integer;
use slotwise_store::Entry;

use super::string::{pad, reserve_to_grow};

const READ: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS)];

pub const COMMANDS: Family = Family {
    group: "bitmap",
    categories: Categories::BITMAP,
    commands: &[
        Command::new("setbit", 4, setbit, "Sets or clears one bit.")
            .flags(&[Flags::GROWS])
            .keys(&[KeySpec::at(1, KeyFlags::READS_AND_UPDATES)]),
        Command::new("getbit", 3, getbit, "Returns one bit.")
            .flags(&[Flags::READONLY, Flags::FAST])
            .keys(READ),
        Command::new("bitcount", -2, bitcount, "Counts the bits that are set.")
            .flags(&[Flags::READONLY])
            .keys(READ),
        Command::new("bitpos", -3, bitpos, "Finds the first bit that is set, or clear.")
            .flags(&[Flags::READONLY])
            .keys(READ),
        Command::new("bitop", -4, bitop, "Stores the AND, OR, XOR or NOT of strings.")
            .flags(&[Flags::GROWS])
            .keys(&[KeySpec::at(2, KeyFlags::OVERWRITES), KeySpec::from(3, KeyFlags::READS)]),
        Command::new("bitfield", -2, field::bitfield, "Reads and changes integers of any width.")
            .flags(&[Flags::GROWS])
            .keys(&[KeySpec::at(1, KeyFlags::READS_AND_UPDATES.union(KeyFlags::VARIABLE_FLAGS))])
            .find_keys(field::find_key),
        Command::new("bitfield_ro", -2, field::bitfield, "Reads integers of any width.")
            .flags(&[Flags::READONLY, Flags::FAST])
            .keys(READ),
    ],
};

/// An offset of `unit` bits each.
fn parse_offset(cx: &Context, arg: &[u8], unit: u32) -> Result<u64, Error> {
    /// A master's own limit may be above ours, but a damaged log must not ask for any size at all.
    const MAX_COPIED_LEN: u64 = 4 << 30;
    let floor = if cx.client.origin == Origin::Socket { 0 } else { MAX_COPIED_LEN };
    let max_len = floor.max(cx.config.proto_max_bulk_len as u64);
    let is_allowed = |&offset: &i64| offset >= 0 && offset as u64 / 8 < max_len;
    let offset = parse_integer(arg).and_then(|units| units.checked_mul(unit.into()));
    let offset = offset.filter(is_allowed).map(i64::cast_unsigned);
    offset.ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

fn setbit(cx: &mut Context, args: Args) -> Outcome {
    let offset = parse_offset(cx, args[2], 1)?;
    let bit = parse::integer_or(args[3], 0..=1, "bit is not an integer or out of range")? == 1;
    let needed = bits::bytes_needed(offset, 1);
    let _room = reserve_to_grow(cx, args[1], needed)?;
    let bytes = cx.db.string_mut(args[1])?;
    let grew = pad(bytes, needed);
    let old = bits::get(bytes, offset);
    if old != bit {
        bytes[(offset / 8) as usize] ^= 0x80 >> (offset % 8);
    }
    if grew || old != bit {
        cx.db.changed(args[1], EventClass::STRING, "setbit");
    }
    cx.out.flag(old);
    Ok(())
}

fn getbit(cx: &mut Context, args: Args) -> Outcome {
    let offset = parse_offset(cx, args[2], 1)?;
    cx.out.flag(bits::get(cx.db.string(args[1])?.unwrap_or_default(), offset));
    Ok(())
}

/// Inclusive indexes of bytes or bits. Negative ones count from the end.
struct Span {
    start: i64,
    end: i64,
    bits_per_index: u64,
}

impl Span {
    fn parse(args: Args) -> Result<Self, Error> {
        let index =
            |at: usize, default| args.get(at).map_or(Ok(default), |arg| parse::integer(arg));
        let bits_per_index = match args.get(2..).unwrap_or_default() {
            [] => 8,
            [unit] if unit.is("byte") => 8,
            [unit] if unit.is("bit") => 1,
            _ => return Err(Error::SYNTAX),
        };
        Ok(Self { start: index(0, 0)?, end: index(1, -1)?, bits_per_index })
    }

    /// Unlike in a list, an end before the first index means the first index.
    fn bits(&self, bytes: &[u8]) -> Range<u64> {
        let len = (bytes.len() as u64 * 8 / self.bits_per_index) as i64;
        let from_start = |index: i64| if index < 0 { (index + len).max(0) } else { index };
        let end = from_start(self.end).saturating_add(1).min(len) as u64;
        (from_start(self.start) as u64).min(end) * self.bits_per_index..end * self.bits_per_index
    }
}

fn bitcount(cx: &mut Context, args: Args) -> Outcome {
    if args.len() == 3 {
        return Err(Error::SYNTAX);
    }
    let span = Span::parse(&args[2..])?;
    let bytes = cx.db.string(args[1])?.unwrap_or_default();
    let is_backwards = span.end < span.start && span.start < 0;
    cx.out.integer(if is_backwards { 0 } else { bits::count_ones(bytes, span.bits(bytes)) });
    Ok(())
}

fn bitpos(cx: &mut Context, args: Args) -> Outcome {
    let wanted = match parse::integer(args[2])? {
        0 => false,
        1 => true,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let span = Span::parse(&args[3..])?;
    let found = cx.db.string(args[1])?.map_or((!wanted).then_some(0), |bytes| {
        let bits = span.bits(bytes);
        // With no end given, zeros follow the string.
        let padding = (!wanted && args.len() < 5 && !bits.is_empty()).then_some(bits.end);
        bits::find(bytes, bits, wanted).or(padding)
    });
    cx.out.integer(found.map_or(-1, u64::cast_signed));
    Ok(())
}

fn bitop(cx: &mut Context, args: Args) -> Outcome {
    let (operator, destination, keys) = (args[1], args[2], &args[3..]);
    let compute: fn(&[&[u8]]) -> Vec<u8> = match operator {
        _ if operator.is("and") => |sources| fold_bytes(sources, |a, b| a & b),
        _ if operator.is("or") => |sources| fold_bytes(sources, |a, b| a | b),
        _ if operator.is("xor") => |sources| fold_bytes(sources, |a, b| a ^ b),
        _ if !operator.is("not") => return Err(Error::SYNTAX),
        _ if keys.len() == 1 => |sources| sources[0].iter().map(|byte| !byte).collect(),
        _ => return Err(Error::fixed("ERR BITOP NOT must be called with a single source key.")),
    };
    let reserver = cx.reserver();
    let sources: Vec<_> = cx.db.strings(keys)?.into_iter().map(Option::unwrap_or_default).collect();
    let longest = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let _room = reserver.reserve(longest).map_err(|error| error.of_which_data(longest))?;
    let result = compute(&sources);
    cx.out.integer(result.len());
    if !result.is_empty() {
        cx.db.put(Entry::new(destination, result, None));
        cx.db.changed(destination, EventClass::STRING, "set");
    } else if cx.db.remove(destination) {
        cx.db.changed(destination, EventClass::GENERIC, "del");
    }
    Ok(())
}

/// Shorter sources are padded with zeros.
fn fold_bytes(sources: &[&[u8]], operator: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let mut result = vec![0; sources.iter().map(|source| source.len()).max().unwrap_or(0)];
    result[..sources[0].len()].copy_from_slice(sources[0]);
    for source in &sources[1..] {
        let (covered, beyond) = result.split_at_mut(source.len());
        covered.iter_mut().zip(*source).for_each(|(byte, other)| *byte = operator(*byte, *other));
        beyond.iter_mut().for_each(|byte| *byte = operator(*byte, 0));
    }
    result
}
