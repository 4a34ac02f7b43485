//! Streams, checked for everything that a store takes for granted.

use std::collections::{BTreeMap, BTreeSet};
use std::io::BufRead;

use super::input::RdbInput;
use super::value::Blob;
use crate::error::{Corruption, Error};
use crate::format::{stream_flag, value_type};
use crate::model::{Consumer, Element, Fields, Group, PendingEntry, StreamId, StreamSummary};
use crate::packed::listpack::Listpack;
use crate::packed::{Item, Items};

#[derive(Default)]
struct Entries {
    count: u64,
    first: Option<StreamId>,
    last: Option<StreamId>,
}

pub fn read<E: From<Error>>(
    input: &mut RdbInput<impl BufRead>,
    code: u8,
    visit: &mut impl FnMut(Element<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let mut entries = Entries::default();
    let mut fields = Fields::default();
    for _ in 0..input.length()? {
        let blob = Blob { offset: input.offset() };
        let base = input.string()?.try_into().map_err(|_| "a stream node's key is not an ID");
        let base = StreamId::from_bytes(blob.locate(base)?);
        let mut node = blob.locate(StreamNode::new(base, input.string()?))?;
        while let Some(id) = blob.locate(node.next_live_entry(&mut fields))? {
            if entries.last.replace(id).is_some_and(|previous| previous >= id) {
                blob.locate(Err("a stream's entries are out of order"))?;
            }
            entries.first.get_or_insert(id);
            entries.count += 1;
            visit(Element::StreamEntry(id, &fields))?;
        }
    }

    let summary = read_summary(input, code, &entries)?;
    visit(Element::StreamSummary(summary))?;

    let mut names = BTreeSet::new();
    for _ in 0..input.length()? {
        let mut group = read_group(input, code)?;
        if !names.insert(group.name.clone()) {
            return Err(input.corrupt("a stream has two groups of one name").into());
        }
        if code == value_type::STREAM_1 {
            group.entries_read = entries_up_to(group.last_delivered, &entries, &summary);
        }
        visit(Element::StreamGroup(group))?;
    }
    Ok(())
}

/// One listpack of entries. Its header lists field names, which entries may share.
struct StreamNode<'a> {
    items: Listpack<'a>,
    base: StreamId,
    shared_names: Vec<Item<'a>>,
    live_left: u64,
    deleted_left: u64,
}

impl<'a> StreamNode<'a> {
    const MISCOUNTED: Corruption = "a stream node miscounts its entries";

    fn new(base: StreamId, listpack: &'a [u8]) -> Result<Self, Corruption> {
        let mut items = Listpack::new(listpack)?;
        let (live_left, deleted_left) = (count(&mut items)?, count(&mut items)?);
        let shared_names =
            (0..count(&mut items)?).map(|_| items.required()).collect::<Result<_, _>>()?;
        if count(&mut items)? != 0 {
            return Err("a stream node's header does not end");
        }
        Ok(Self { items, base, shared_names, live_left, deleted_left })
    }

    fn next_live_entry(&mut self, fields: &mut Fields) -> Result<Option<StreamId>, Corruption> {
        while let Some(flags) = self.items.next_item()? {
            let flags = flags.integer()?;
            let is_live = flags & stream_flag::DELETED == 0;
            let left = if is_live { &mut self.live_left } else { &mut self.deleted_left };
            *left = left.checked_sub(1).ok_or(Self::MISCOUNTED)?;
            let id = StreamId {
                ms: self.base.ms.wrapping_add_signed(self.items.required()?.integer()?),
                seq: self.base.seq.wrapping_add_signed(self.items.required()?.integer()?),
            };
            fields.clear();
            let mut digits = itoa::Buffer::new();
            self.read_fields(flags, |item| {
                if is_live {
                    fields.push(item.text(&mut digits));
                }
            })?;
            if is_live {
                return Ok(Some(id));
            }
        }
        if self.live_left != 0 || self.deleted_left != 0 {
            return Err(Self::MISCOUNTED);
        }
        Ok(None)
    }

    fn read_fields(
        &mut self,
        flags: i64,
        mut keep: impl FnMut(Item<'_>),
    ) -> Result<(), Corruption> {
        let items = &mut self.items;
        let (pairs, elements) = if flags & stream_flag::SAME_FIELDS != 0 {
            for &name in &self.shared_names {
                keep(name);
                keep(items.required()?);
            }
            let pairs = self.shared_names.len() as u64;
            (pairs, pairs + 3)
        } else {
            let pairs = count(items)?;
            for _ in 0..pairs {
                keep(items.required()?);
                keep(items.required()?);
            }
            (pairs, 2 * pairs + 4)
        };
        if pairs == 0 || count(items)? != elements {
            return Err("a stream entry miscounts its fields");
        }
        Ok(())
    }
}

fn count(items: &mut Listpack<'_>) -> Result<u64, Corruption> {
    u64::try_from(items.required()?.integer()?).map_err(|_| "a stream node has a negative count")
}

fn read_id(input: &mut RdbInput<impl BufRead>) -> Result<StreamId, Error> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}

fn read_summary(
    input: &mut RdbInput<impl BufRead>,
    code: u8,
    entries: &Entries,
) -> Result<StreamSummary, Error> {
    // The entries are counted, because real files state lengths that count deleted entries.
    let _stated_length = input.length()?;
    let mut summary = StreamSummary {
        last_id: read_id(input)?,
        max_deleted_id: StreamId::default(),
        entries_added: entries.count,
    };
    if code != value_type::STREAM_1 {
        let _first_id = read_id(input)?;
        summary.max_deleted_id = read_id(input)?;
        summary.entries_added = input.length()?;
    }
    if entries.last > Some(summary.last_id) || summary.entries_added < entries.count {
        return Err(input.corrupt("a stream's counters are behind its entries"));
    }
    Ok(summary)
}

/// The first stream format lacks a group's read counter. It is known only at the stream's ends.
fn entries_up_to(id: StreamId, entries: &Entries, summary: &StreamSummary) -> Option<u64> {
    match entries.first {
        None => Some(0),
        Some(_) if id == summary.last_id => Some(entries.count),
        Some(first) if id <= first => Some((id == first).into()),
        Some(_) => None,
    }
}

fn read_group(input: &mut RdbInput<impl BufRead>, code: u8) -> Result<Group, Error> {
    let name = input.string()?.to_vec();
    let last_delivered = read_id(input)?;
    let entries_read = match code {
        value_type::STREAM_1 => None,
        _ => Some(input.length()?).filter(|&count| i64::try_from(count).is_ok()),
    };

    let mut unowned = BTreeMap::new();
    for _ in 0..input.length()? {
        let entry = PendingEntry {
            id: StreamId::from_bytes(input.array()?),
            delivered_at_ms: input.milliseconds()?,
            deliveries: input.length()?,
        };
        if unowned.insert(entry.id, entry).is_some() {
            return Err(input.corrupt("an entry is pending twice in one group"));
        }
    }

    let mut consumers = Vec::new();
    for _ in 0..input.length()? {
        consumers.push(read_consumer(input, code, &mut unowned)?);
    }
    if !unowned.is_empty() {
        return Err(input.corrupt("a pending entry has no consumer"));
    }
    let names: BTreeSet<_> = consumers.iter().map(|consumer| &consumer.name).collect();
    if names.len() != consumers.len() {
        return Err(input.corrupt("a group has two consumers of one name"));
    }
    Ok(Group { name, last_delivered, entries_read, consumers })
}

fn read_consumer(
    input: &mut RdbInput<impl BufRead>,
    code: u8,
    unowned: &mut BTreeMap<StreamId, PendingEntry>,
) -> Result<Consumer, Error> {
    let name = input.string()?.to_vec();
    let seen_at_ms = input.milliseconds()?;
    let active_at_ms = match code {
        value_type::STREAM_3 => Some(input.milliseconds()?).filter(|&time| time != -1),
        _ => Some(seen_at_ms),
    };
    let mut pending = Vec::new();
    for _ in 0..input.length()? {
        let entry = unowned.remove(&StreamId::from_bytes(input.array()?));
        pending.push(entry.ok_or_else(|| input.corrupt("a consumer's entry is not its group's"))?);
    }
    pending.sort_unstable_by_key(|entry| entry.id);
    Ok(Consumer { name, seen_at_ms, active_at_ms, pending })
}
