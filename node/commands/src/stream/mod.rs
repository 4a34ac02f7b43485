//! Commands on streams and their consumer groups.

mod claim;
mod delivery;
mod entries;
mod groups;
mod id;
mod info;
mod read;
mod trim;

use slotwise_engine::prelude::*;
use slotwise_store::types::{StreamEntry, StreamId};

use self::id::IdText;

const READ: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS)];
const UPDATE: &[KeySpec] = &[KeySpec::at(1, KeyFlags::UPDATES)];
const DELETE: &[KeySpec] = &[KeySpec::at(1, KeyFlags::DELETES)];
const INSPECT: &[KeySpec] = &[KeySpec::at(2, KeyFlags::READS)];
const VARYING: &[&str] = &["nondeterministic_output"];

pub const COMMANDS: Family = Family {
    group: "stream",
    categories: Categories::STREAM,
    commands: &[
        Command::new("xadd", -5, entries::xadd, "Appends an entry to a stream.")
            .flags(&[Flags::GROWS, Flags::FAST])
            .keys(UPDATE)
            .tips(VARYING),
        Command::new("xdel", -3, entries::xdel, "Removes entries.")
            .flags(&[Flags::WRITE, Flags::FAST])
            .keys(DELETE),
        Command::new("xtrim", -4, trim::xtrim, "Removes the oldest entries.")
            .flags(&[Flags::WRITE])
            .keys(DELETE)
            .tips(VARYING),
        Command::new("xsetid", -3, entries::xsetid, "Sets a stream's last id and its counters.")
            .flags(&[Flags::GROWS, Flags::FAST])
            .keys(UPDATE),
        Command::new("xlen", 2, entries::xlen, "Counts a stream's entries.")
            .flags(&[Flags::READONLY, Flags::FAST])
            .keys(&[KeySpec::at(1, KeyFlags::RO)]),
        Command::new("xrange", -4, entries::xrange, "Returns a range of entries.")
            .flags(&[Flags::READONLY])
            .keys(READ),
        Command::new(
            "xrevrange",
            -4,
            entries::xrevrange,
            "Returns a range of entries, newest first.",
        )
        .flags(&[Flags::READONLY])
        .keys(READ),
        Command::new(
            "xread",
            -4,
            read::xread,
            "Returns the entries after given ids, or waits for some.",
        )
        .flags(&[Flags::READONLY, Flags::BLOCKING])
        .keys(&[KeySpec::after("STREAMS", 1, KeyFlags::READS).range(-1, 1, 2)])
        .find_keys(read::find_keys),
        Command::new("xreadgroup", -7, read::xreadgroup, "Delivers entries to a group's consumer.")
            .flags(&[Flags::WRITE, Flags::BLOCKING])
            .keys(&[KeySpec::after("STREAMS", 4, KeyFlags::READS).range(-1, 1, 2)])
            .find_keys(read::find_keys),
        Command::new("xack", -4, groups::xack, "Marks delivered entries as done.")
            .flags(&[Flags::WRITE, Flags::FAST])
            .keys(UPDATE),
        Command::new(
            "xpending",
            -3,
            info::xpending,
            "Lists the entries delivered and not yet done.",
        )
        .flags(&[Flags::READONLY])
        .keys(READ)
        .tips(VARYING),
        Command::new("xclaim", -6, claim::xclaim, "Gives pending entries to another consumer.")
            .flags(&[Flags::WRITE, Flags::FAST])
            .keys(UPDATE)
            .tips(VARYING),
        Command::new(
            "xautoclaim",
            -6,
            claim::xautoclaim,
            "Gives idle entries to another consumer.",
        )
        .flags(&[Flags::WRITE, Flags::FAST])
        .keys(DELETE)
        .tips(VARYING),
        Command::container("xgroup", "Manages consumer groups."),
        Command::new("xgroup|create", -5, groups::create, "Creates a consumer group.")
            .flags(&[Flags::GROWS])
            .keys(&[KeySpec::at(2, KeyFlags::INSERTS)]),
        Command::new("xgroup|setid", -5, groups::setid, "Sets how far a group has read.")
            .flags(&[Flags::WRITE])
            .keys(&[KeySpec::at(2, KeyFlags::UPDATES)]),
        Command::new("xgroup|destroy", 4, groups::destroy, "Removes a consumer group.")
            .flags(&[Flags::WRITE])
            .keys(&[KeySpec::at(2, KeyFlags::DELETES)]),
        Command::new(
            "xgroup|createconsumer",
            5,
            groups::createconsumer,
            "Adds a consumer to a group.",
        )
        .flags(&[Flags::GROWS])
        .keys(&[KeySpec::at(2, KeyFlags::INSERTS)]),
        Command::new(
            "xgroup|delconsumer",
            5,
            groups::delconsumer,
            "Removes a consumer from a group.",
        )
        .flags(&[Flags::WRITE])
        .keys(&[KeySpec::at(2, KeyFlags::DELETES)]),
        Command::container("xinfo", "Describes streams, groups and consumers."),
        Command::new("xinfo|stream", -3, info::stream, "Describes a stream.")
            .flags(&[Flags::READONLY])
            .keys(INSPECT),
        Command::new("xinfo|groups", 3, info::groups, "Describes a stream's groups.")
            .flags(&[Flags::READONLY])
            .keys(INSPECT),
        Command::new("xinfo|consumers", 4, info::consumers, "Describes a group's consumers.")
            .flags(&[Flags::READONLY])
            .keys(INSPECT)
            .tips(VARYING),
    ],
};

fn write_id(out: &mut Reply, id: StreamId) {
    out.bulk(IdText::new(id));
}

fn write_entry(out: &mut Reply, entry: &StreamEntry) {
    out.array(2);
    write_id(out, entry.id);
    out.array(2 * entry.field_count());
    for (name, value) in entry.fields() {
        out.bulk(name);
        out.bulk(value);
    }
}

fn write_entries<'a>(out: &mut Reply, entries: impl Iterator<Item = StreamEntry<'a>>) {
    let mark = out.mark();
    let count = entries.map(|entry| write_entry(out, &entry)).count();
    out.array_at(mark, count);
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (parse::shown(key), parse::shown(group));
    Error::coded(format!("NOGROUP No such key '{key}' or consumer group '{group}'"))
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (parse::shown(key), parse::shown(group));
    Error::coded(format!("NOGROUP No such consumer group '{group}' for key name '{key}'"))
}
