//! `BITFIELD`: integers of any width at any offset of a string.

use slotwise_engine::prelude::*;
use slotwise_resp::parse_integer;

use super::bits;

#[derive(Clone, Copy)]
enum OverflowPolicy {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
struct BitField {
    is_signed: bool,
    width: u32,
    offset: u64,
}

#[derive(Clone, Copy)]
enum FieldChange {
    Set(i64),
    Increment(i64),
}

struct FieldOperation {
    field: BitField,
    change: Option<(FieldChange, OverflowPolicy)>,
}

impl BitField {
    fn parse(cx: &Context, kind: &[u8], offset: &[u8]) -> Result<Self, Error> {
        let (is_signed, width) = match (kind.first(), kind.get(1..).and_then(parse_integer)) {
            (Some(b'i' | b'I'), Some(width @ 1..=64)) => (true, width as u32),
            (Some(b'u' | b'U'), Some(width @ 1..=63)) => (false, width as u32),
            _ => {
                return Err(Error::fixed(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not \
                     supported but i64 is.",
                ));
            }
        };
        let offset = match offset {
            [b'#', index @ ..] => super::parse_offset(cx, index, width)?,
            _ => super::parse_offset(cx, offset, 1)?,
        };
        Ok(Self { is_signed, width, offset })
    }

    /// The value of the low `width` bits.
    fn wrap(self, bits: u64) -> i64 {
        let unused = 64 - self.width;
        match self.is_signed {
            true => (bits << unused).cast_signed() >> unused,
            false => (bits << unused >> unused).cast_signed(),
        }
    }

    fn read(self, bytes: &[u8]) -> i64 {
        self.wrap(bits::read(bytes, self.offset, self.width))
    }

    /// `None` if the result does not fit and may not be made to.
    fn changed(self, old: i64, change: FieldChange, overflow: OverflowPolicy) -> Option<i64> {
        let exact = match change {
            FieldChange::Set(value) if self.is_signed => value.into(),
            // Redis takes a negative value for a very large one.
            FieldChange::Set(value) => value.cast_unsigned().into(),
            FieldChange::Increment(increment) => i128::from(old) + i128::from(increment),
        };
        let max = (1i128 << (self.width - u32::from(self.is_signed))) - 1;
        let min = if self.is_signed { -max - 1 } else { 0 };
        match overflow {
            OverflowPolicy::Wrap => Some(self.wrap(exact as u64)),
            OverflowPolicy::Saturate => Some(exact.clamp(min, max) as i64),
            OverflowPolicy::Fail => (min..=max).contains(&exact).then_some(exact as i64),
        }
    }
}

fn parse_operations(cx: &Context, mut args: Args) -> Result<Vec<FieldOperation>, Error> {
    let (mut operations, mut overflow) = (Vec::new(), OverflowPolicy::Wrap);
    while !args.is_empty() {
        args = match args {
            [name, kind, offset, rest @ ..] if name.is("get") => {
                operations.push(FieldOperation {
                    field: BitField::parse(cx, kind, offset)?,
                    change: None,
                });
                rest
            }
            [name, kind, offset, value, rest @ ..] if name.is("set") || name.is("incrby") => {
                let (field, value) = (BitField::parse(cx, kind, offset)?, parse::integer(value)?);
                let change = if name.is("set") {
                    FieldChange::Set(value)
                } else {
                    FieldChange::Increment(value)
                };
                operations.push(FieldOperation { field, change: Some((change, overflow)) });
                rest
            }
            [name, policy, rest @ ..] if name.is("overflow") => {
                overflow = match policy {
                    _ if policy.is("wrap") => OverflowPolicy::Wrap,
                    _ if policy.is("sat") => OverflowPolicy::Saturate,
                    _ if policy.is("fail") => OverflowPolicy::Fail,
                    _ => return Err(Error::fixed("ERR Invalid OVERFLOW type specified")),
                };
                rest
            }
            _ => return Err(Error::SYNTAX),
        };
    }
    Ok(operations)
}

/// A request that only reads needs only the right to read.
pub fn find_key(args: Args, found: &mut dyn FnMut(usize, KeyFlags)) {
    let writes = args.iter().skip(2).any(|word| word.is("set") || word.is("incrby"));
    found(1, if writes { KeyFlags::READS_AND_UPDATES } else { KeyFlags::READS });
}

pub fn bitfield(cx: &mut Context, args: Args) -> Outcome {
    let (key, operations) = (args[1], parse_operations(cx, &args[2..])?);
    let written = operations.iter().filter(|operation| operation.change.is_some());
    let needed = written.map(|one| bits::bytes_needed(one.field.offset, one.field.width)).max();
    cx.out.array(operations.len());
    let Some(needed) = needed else {
        let bytes = cx.db.string(key)?.unwrap_or_default();
        operations.iter().for_each(|operation| cx.out.integer(operation.field.read(bytes)));
        return Ok(());
    };
    if cx.command.flags.contains(Flags::READONLY) {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    let _room = super::reserve_to_grow(cx, key, needed)?;
    let bytes = cx.db.string_mut(key)?;
    let mut is_changed = super::pad(bytes, needed);
    for FieldOperation { field, change } in operations {
        let old = field.read(bytes);
        let Some((change, overflow)) = change else {
            cx.out.integer(old);
            continue;
        };
        let Some(new) = field.changed(old, change, overflow) else {
            cx.out.null();
            continue;
        };
        bits::write(bytes, field.offset, field.width, new.cast_unsigned());
        is_changed |= new != old;
        cx.out.integer(if matches!(change, FieldChange::Set(_)) { old } else { new });
    }
    if is_changed {
        cx.db.changed(key, EventClass::STRING, "setbit");
    }
    Ok(())
}
