//! A large stream as commands: its entries, its groups with their pending entries, its counters.

use std::io;
use std::iter::once;

use itertools::{EitherOrBoth, Itertools};
use slotwise_config::Config;
use slotwise_memory as memory;
use slotwise_store::ValueRef;
use slotwise_store::types::{Group, History, Stream, StreamEntry, StreamId};

use super::pieces::{Argument, PieceCommand, PieceIter, exceeds_piece};

pub fn is_large(stream: &Stream) -> bool {
    let fields = stream.log().iter().flat_map(|entry| entry.fields());
    exceeds_piece(fields.map(|(name, text)| name.len() + text.len()).chain(group_lengths(stream)))
}

/// One for each group, consumer and pending entry.
fn group_lengths(stream: &Stream) -> impl Iterator<Item = usize> {
    stream.groups().flat_map(|(name, group)| {
        let consumers = group.consumers().map(|consumer| consumer.name().len());
        once(name.len()).chain(consumers).chain(group.pending().iter().map(|_| 0))
    })
}

pub fn split<'a>(key: &'a [u8], stream: &'a Stream, config: &Config) -> io::Result<PieceIter<'a>> {
    let has_few_readers = !exceeds_piece(group_lengths(stream));
    let contents: PieceIter = if !has_settable_counters(stream) {
        return whole(key, stream, config);
    } else if has_few_readers {
        let entries = stream.log().iter().map(move |entry| add(key, &entry));
        Box::new(once(restore(key, &readers_alone(stream), config)?).chain(entries))
    } else if deleted_pending(stream).all(|id| can_stand_in_for(stream, id)) {
        with_many_readers(key, stream)
    } else {
        return whole(key, stream, config);
    };
    // After the counters, since Redis holds a group's count against the stream's.
    let positions = stream.groups().map(move |(name, group)| position(key, name, group));
    Ok(Box::new(contents.chain([counters(key, stream)]).chain(positions)))
}

/// For a stream that no commands can make.
fn whole<'a>(key: &'a [u8], stream: &Stream, config: &Config) -> io::Result<PieceIter<'a>> {
    let _room = memory::reserve(stream.memory_usage()).ok_or_else(|| {
        io::Error::other("a stream with inconsistent counters has to be sent whole, and the source's memory-limit has no room for that")
    })?;
    Ok(Box::new(once(restore(key, stream, config)?)))
}

fn restore<'a>(key: &'a [u8], stream: &Stream, config: &Config) -> io::Result<PieceCommand<'a>> {
    let payload = slotwise_engine::codec::dump(ValueRef::Stream(stream), config)?;
    Ok(vec![
        Argument::of("RESTORE"),
        Argument::of(key),
        Argument::of("0"),
        Argument::Owned(payload),
    ])
}

/// An empty stream with the same groups. Only a payload can say when a consumer was last seen.
fn readers_alone(stream: &Stream) -> Stream {
    let mut empty = Stream::default();
    for (name, group) in stream.groups() {
        let mut group = group.clone();
        group.entries_read = None;
        empty.add_group(name, group);
    }
    empty
}

/// `XCLAIM` makes only an entry that exists pending. So each deleted entry that is still pending
/// gets a stand-in, which is removed once it has been claimed.
fn with_many_readers<'a>(key: &'a [u8], stream: &'a Stream) -> PieceIter<'a> {
    let on_key = move |verb| vec![Argument::of(verb), Argument::of(key)];
    let groups = stream.groups().flat_map(move |(name, group)| {
        let create =
            extended(on_group("CREATE", key, name), [Argument::of("0"), Argument::of("MKSTREAM")]);
        once(create).chain(group.consumers().map(move |consumer| {
            extended(on_group("CREATECONSUMER", key, name), [Argument::of(consumer.name())])
        }))
    });
    let entries = entries_and_pending(stream).map(move |found| match found {
        EitherOrBoth::Left(entry) | EitherOrBoth::Both(entry, _) => add(key, &entry),
        EitherOrBoth::Right(id) => {
            extended(on_key("XADD"), [word(id), Argument::of(""), Argument::of("")])
        }
    });
    let claims = stream.groups().flat_map(move |(name, group)| claims(key, name, group));
    // Trimming, unlike `XDEL`, leaves the highest deleted id as it is.
    let trim = move |oldest: Option<StreamEntry>| match oldest {
        Some(oldest) => extended(on_key("XTRIM"), [Argument::of("MINID"), word(oldest.id)]),
        None => extended(on_key("XTRIM"), [Argument::of("MAXLEN"), Argument::of("0")]),
    };
    let deletions = deleted_pending(stream)
        .filter(|id| !was_trimmed(stream, *id))
        .map(move |id| extended(on_key("XDEL"), [word(id)]));
    Box::new(
        groups.chain(entries).chain(claims).chain([trim(stream.log().first())]).chain(deletions),
    )
}

/// Every id that is an entry's or is pending in some group, in order.
fn entries_and_pending(
    stream: &Stream,
) -> impl Iterator<Item = EitherOrBoth<StreamEntry<'_>, StreamId>> {
    let pending = stream.groups().map(|(_, group)| group.pending().iter().map(|(id, _)| *id));
    stream.log().iter().merge_join_by(pending.kmerge().dedup(), |entry, id| entry.id.cmp(id))
}

fn deleted_pending(stream: &Stream) -> impl Iterator<Item = StreamId> {
    entries_and_pending(stream).filter_map(EitherOrBoth::just_right)
}

fn was_trimmed(stream: &Stream, id: StreamId) -> bool {
    stream.is_empty() || id < stream.log().first_id()
}

/// False only where `XSETID` has moved a counter back, or a payload was made by hand.
fn can_stand_in_for(stream: &Stream, id: StreamId) -> bool {
    id != StreamId::MIN && (was_trimmed(stream, id) || id <= stream.log().history().max_deleted_id)
}

/// What `XSETID` insists on, and `RESTORE` does not.
fn has_settable_counters(stream: &Stream) -> bool {
    let History { last_id, max_deleted_id, entries_added } = stream.log().history();
    max_deleted_id <= last_id && (stream.len() as u64..=i64::MAX as u64).contains(&entries_added)
}

fn add<'a>(key: &'a [u8], entry: &StreamEntry<'a>) -> PieceCommand<'a> {
    let fields = entry.fields().flat_map(|pair| <[_; 2]>::from(pair).map(Argument::Element));
    extended(vec![Argument::of("XADD"), Argument::of(key), word(entry.id)], fields)
}

fn claims<'a>(
    key: &'a [u8],
    name: &'a [u8],
    group: &'a Group,
) -> impl Iterator<Item = PieceCommand<'a>> {
    group.pending().iter().map(move |(id, pending)| {
        vec![
            Argument::of("XCLAIM"),
            Argument::of(key),
            Argument::of(name),
            Argument::of(&*pending.consumer),
            Argument::of("0"),
            word(*id),
            Argument::of("TIME"),
            count(pending.delivered_at),
            Argument::of("RETRYCOUNT"),
            count(pending.deliveries),
            Argument::of("FORCE"),
            Argument::of("JUSTID"),
        ]
    })
}

fn counters<'a>(key: &'a [u8], stream: &Stream) -> PieceCommand<'a> {
    let History { last_id, max_deleted_id, entries_added } = stream.log().history();
    vec![
        Argument::of("XSETID"),
        Argument::of(key),
        word(last_id),
        Argument::of("ENTRIESADDED"),
        count(entries_added),
        Argument::of("MAXDELETEDID"),
        word(max_deleted_id),
    ]
}

fn position<'a>(key: &'a [u8], name: &'a [u8], group: &Group) -> PieceCommand<'a> {
    let read = group.entries_read.map_or(Argument::of("-1"), count);
    let position = [word(group.last_delivered), Argument::of("ENTRIESREAD"), read];
    extended(on_group("SETID", key, name), position)
}

fn on_group<'a>(subcommand: &'static str, key: &'a [u8], name: &'a [u8]) -> PieceCommand<'a> {
    vec![Argument::of("XGROUP"), Argument::of(subcommand), Argument::of(key), Argument::of(name)]
}

fn extended<'a>(
    mut command: PieceCommand<'a>,
    more: impl IntoIterator<Item = Argument<'a>>,
) -> PieceCommand<'a> {
    command.extend(more);
    command
}

fn word<'a>(StreamId { ms, seq }: StreamId) -> Argument<'a> {
    Argument::shown(format_args!("{ms}-{seq}"))
}

fn count<'a>(number: u64) -> Argument<'a> {
    Argument::shown(number.min(i64::MAX as u64))
}
