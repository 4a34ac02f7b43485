//! Commands that count distinct elements approximately.

mod estimate;
mod sketch;
mod sparse;

use slotwise_engine::clients::Origin;
use slotwise_engine::prelude::*;

use self::sketch::{Corrupt, HEADER, REGISTERS, Registers};

pub const COMMANDS: Family = Family {
    group: "hyperloglog",
    categories: Categories::HYPERLOGLOG,
    commands: &[
        Command::new("pfadd", -2, pfadd, "Adds elements to a HyperLogLog.")
            .flags(&[Flags::GROWS, Flags::FAST])
            .keys(&[KeySpec::at(1, KeyFlags::INSERTS)]),
        Command::new("pfcount", -2, pfcount, "Estimates how many distinct elements were added.")
            .flags(&[Flags::READONLY, Flags::MAY_REPLICATE])
            .keys(&[KeySpec::from(1, KeyFlags::RW.union(KeyFlags::ACCESS))]),
        Command::new("pfmerge", -2, pfmerge, "Adds HyperLogLogs to another.")
            .flags(&[Flags::GROWS])
            .keys(&[
                KeySpec::at(1, KeyFlags::INSERTS.union(KeyFlags::ACCESS)),
                KeySpec::from(2, KeyFlags::READS),
            ]),
        Command::new("pfdebug", 3, pfdebug, "Shows a HyperLogLog's registers or encoding.")
            .flags(&[Flags::GROWS, Flags::ADMIN])
            .keys(&[KeySpec::at(2, KeyFlags::RW.union(KeyFlags::ACCESS))]),
        Command::new("pfselftest", 1, pfselftest, "Checks the estimates on random elements.")
            .flags(&[Flags::ADMIN]),
    ],
};

impl From<Corrupt> for Error {
    fn from(_: Corrupt) -> Self {
        Self::fixed("INVALIDOBJ Corrupted HLL object detected")
    }
}

fn checked(string: Option<&[u8]>) -> Result<Option<&[u8]>, Error> {
    match string {
        Some(bytes) if !sketch::has_valid_header(bytes) => {
            Err(Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value."))
        }
        _ => Ok(string),
    }
}

/// Applies `change`, which says whether it changed anything, to a sketch that is made if need be.
/// Only a sparse one can turn out to be corrupt midway, so that is changed in a copy.
fn update(
    cx: &mut Context,
    key: &[u8],
    change: impl FnOnce(&mut Vec<u8>) -> Result<bool, Corrupt>,
) -> Result<bool, Error> {
    let old = checked(cx.db.string_for_write(key)?)?;
    let is_changed = if old.is_none_or(sketch::is_sparse) {
        let mut copy = old.map_or_else(sketch::empty, <[u8]>::to_vec);
        let is_changed = change(&mut copy)? || old.is_none();
        if is_changed {
            copy.shrink_to_fit();
            *cx.db.string_mut(key)? = copy;
        }
        is_changed
    } else {
        change(cx.db.string_mut(key)?)?
    };
    if is_changed {
        sketch::forget_count(cx.db.string_mut(key)?);
        cx.db.changed(key, EventClass::STRING, "pfadd");
    }
    Ok(is_changed)
}

fn pfadd(cx: &mut Context, args: Args) -> Outcome {
    let max_sparse_size = cx.config.hll_sparse_max_bytes;
    let is_changed = update(cx, args[1], |sketch| {
        args[2..].iter().try_fold(false, |is_changed, element| {
            let (index, value) = estimate::observe(element);
            Ok(sketch::raise(sketch, index, value, max_sparse_size)? || is_changed)
        })
    })?;
    cx.out.flag(is_changed);
    Ok(())
}

/// The highest of each register, and whether every sketch was sparse.
fn merge(cx: &mut Context, keys: Args) -> Result<(Box<Registers>, bool), Error> {
    let (mut registers, mut all_sparse) = (Box::new([0; REGISTERS]), true);
    for key in keys {
        if let Some(sketch) = checked(cx.db.string(key)?)? {
            sketch::merge_into(sketch, &mut registers)?;
            all_sparse &= sketch::is_sparse(sketch);
        }
    }
    Ok((registers, all_sparse))
}

fn pfcount(cx: &mut Context, args: Args) -> Outcome {
    let count = match args[1..] {
        [key] => count_and_cache(cx, key)?,
        _ => sketch::count_registers(&merge(cx, &args[1..])?.0),
    };
    cx.out.integer(count);
    Ok(())
}

fn count_and_cache(cx: &mut Context, key: &[u8]) -> Result<u64, Error> {
    let Some(sketch) = checked(cx.db.string(key)?)? else { return Ok(0) };
    if let Some(count) = sketch::cached_count(sketch) {
        return Ok(count);
    }
    let count = sketch::count(sketch)?;
    // The cache is part of the value, and a replica's readers must not make it differ.
    if cx.client.origin != Origin::Socket || !cx.engine.status.is_replica() {
        sketch::cache_count(cx.db.string_mut(key)?, count);
        cx.db.changed_quietly(key);
    }
    Ok(count)
}

fn pfmerge(cx: &mut Context, args: Args) -> Outcome {
    let (registers, all_sparse) = merge(cx, &args[1..])?;
    let max_sparse_size = cx.config.hll_sparse_max_bytes;
    update(cx, args[1], |sketch| {
        if !all_sparse {
            sketch::write_dense(sketch, &registers);
            return Ok(true);
        }
        for (index, &value) in registers.iter().enumerate().filter(|(_, value)| **value > 0) {
            sketch::raise(sketch, index, value, max_sparse_size)?;
        }
        Ok(true)
    })?;
    cx.out.ok();
    Ok(())
}

fn pfdebug(cx: &mut Context, args: Args) -> Outcome {
    let (action, key) = (args[1], args[2]);
    let sketch = checked(cx.db.string_for_write(key)?)?;
    let sketch = sketch.ok_or(Error::fixed("ERR The specified key does not exist"))?;
    let was_sparse = sketch::is_sparse(sketch);
    match action {
        _ if action.is("encoding") => cx.out.simple(if was_sparse { "sparse" } else { "dense" }),
        _ if action.is("decode") && was_sparse => cx.out.bulk(sparse::describe(&sketch[HEADER..])),
        _ if action.is("decode") => return Err(Error::fixed("ERR HLL encoding is not sparse")),
        _ if action.is("todense") => cx.out.flag(was_sparse),
        _ if action.is("getreg") => {
            let mut registers = [0; REGISTERS];
            sketch::merge_into(sketch, &mut registers)?;
            cx.out.array(REGISTERS);
            registers.into_iter().for_each(|value| cx.out.integer(value));
        }
        _ => {
            let action = parse::shown(action);
            return Err(Error::new(format_args!("Unknown PFDEBUG subcommand '{action}'")));
        }
    }
    if was_sparse && (action.is("todense") || action.is("getreg")) {
        sketch::make_dense(cx.db.string_mut(key)?)?;
        cx.db.changed_quietly(key);
    }
    Ok(())
}

/// A sketch that starts sparse and one that starts dense must agree, within six standard errors.
fn pfselftest(cx: &mut Context, _: Args) -> Outcome {
    let mut sketches = [(sketch::empty(), cx.config.hll_sparse_max_bytes), (sketch::empty(), 0)];
    let mut added = 0;
    for total in [1, 100, 1000, 100_000u64] {
        for _ in added..total {
            let (index, value) = estimate::observe(&fastrand::u64(..).to_le_bytes());
            for (sketch, max_sparse_size) in &mut sketches {
                sketch::raise(sketch, index, value, *max_sparse_size)?;
            }
        }
        added = total;
        let (count, dense_count) = (sketch::count(&sketches[0].0)?, sketch::count(&sketches[1].0)?);
        if count != dense_count || count.abs_diff(total) > total / 20 + 2 {
            return Err(Error::new(format_args!(
                "TESTFAILED {total} elements were counted as {count} and {dense_count}"
            )));
        }
    }
    cx.out.ok();
    Ok(())
}
