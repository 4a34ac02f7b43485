//! One consumer's turn at a group: what it changes, and how that is logged.
//!
//! Reads and claims depend on the clock, so they are logged as their results.

use slotwise_engine::prelude::*;
use slotwise_memory::Reservation;
use slotwise_store::Collection;
use slotwise_store::types::{Group, Stream, StreamId, StreamLog};

use super::id::IdText;
use super::no_key_or_group;

#[derive(Clone, Copy)]
pub struct GroupReader<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

enum GroupChange {
    Assigned { id: StreamId, delivered_at: u64, deliveries: u64 },
    Dropped(StreamId),
}

pub struct Delivery<'a> {
    pub group: &'a mut Group,
    pub log: &'a StreamLog,
    pub consumer: &'a [u8],
    pub now: u64,
    changes: Vec<GroupChange>,
}

impl Delivery<'_> {
    /// Makes an entry that exists pending for this consumer.
    pub fn assign(&mut self, id: StreamId, delivered_at: u64, deliveries: u64) {
        self.group.assign(id, self.consumer, delivered_at, deliveries);
        self.changes.push(GroupChange::Assigned { id, delivered_at, deliveries });
    }

    /// Forgets a pending entry that has been deleted from the stream.
    pub fn drop_deleted(&mut self, id: StreamId) {
        if self.group.acknowledge(id) {
            self.changes.push(GroupChange::Dropped(id));
        }
    }

    pub fn mark_active(&mut self) {
        if let Some(consumer) = self.group.consumer_mut(self.consumer) {
            consumer.active_at = Some(self.now);
        }
    }
}

/// Room for a turn that asks for `count` entries. `available` counts those that it could get, up
/// to `count`, and is only called if that many would matter.
pub fn reserve_for_turn(
    cx: &mut Context,
    reader: GroupReader,
    count: usize,
    available: impl FnOnce(&Group, &StreamLog) -> usize,
) -> Result<Reservation, Error> {
    const SMALL_REPLY: usize = 64 * 1024;
    /// What a reply adds to an entry: its ID, and the headers of a few fields.
    const FRAMING: usize = 64;
    /// An `XCLAIM` in the log, without its names.
    const LOGGED_SIZE: usize = 160;
    let stream = cx.db.peek(reader.key).and_then(|entry| Stream::of(entry.value()));
    let in_reply = stream.map_or(0, |stream| FRAMING + stream.memory_usage() / stream.len().max(1));
    if count.saturating_mul(in_reply) < SMALL_REPLY {
        return Ok(Reservation::default());
    }
    let found = stream.and_then(|stream| Some((stream.group(reader.group)?, stream.log())));
    let entries = found.map_or(0, |(group, log)| available(group, log));
    let names = reader.key.len() + reader.group.len() + reader.consumer.len();
    let logged = if cx.db.is_logged() { LOGGED_SIZE + names } else { 0 };
    let kept = Group::PENDING_ENTRY_SIZE + size_of::<GroupChange>() + logged;
    // The reply asks for its own room as it grows, but by then entries have been delivered.
    cx.reserver().incremental().expect(entries.saturating_mul(kept + in_reply / 2 * 3))?;
    cx.reserve(entries.saturating_mul(kept))
}

/// Runs `work` for the reader, whose consumer is created if need be, and logs what it did.
pub fn take_turn<R>(
    cx: &mut Context,
    reader: GroupReader,
    work: impl FnOnce(&mut Delivery, &mut Reply) -> R,
) -> Result<R, Error> {
    let (GroupReader { key, group: name, consumer }, now) = (reader, cx.db.now());
    let found = cx.db.write::<Stream>(key)?.and_then(|stream| stream.group_mut(name));
    let (group, log) = found.ok_or_else(|| no_key_or_group(key, name))?;
    let is_new = group.add_consumer(consumer, now, None);
    group.consumer_mut(consumer).into_iter().for_each(|consumer| consumer.seen_at = now);
    let old_position = group.last_delivered;

    let mut turn = Delivery { group, log, consumer, now, changes: Vec::new() };
    let result = work(&mut turn, cx.out);
    let Delivery { group: &mut Group { last_delivered, entries_read, .. }, changes, .. } = turn;

    let has_moved = last_delivered != old_position;
    if is_new || has_moved || !changes.is_empty() {
        cx.db.mark_dirty();
    }
    if is_new {
        cx.db.notify(EventClass::STREAM, "xgroup-createconsumer", key);
        cx.db.propagate(&[b"XGROUP", &b"CREATECONSUMER"[..], key, name, consumer]);
    }
    if cx.db.is_logged() {
        changes.into_iter().for_each(|change| log_change(cx, reader, change));
    }
    if has_moved {
        let (id, mut digits) = (IdText::new(last_delivered), itoa::Buffer::new());
        let read = entries_read.map_or("-1", |read| digits.format(read.min(i64::MAX as u64)));
        let position = [id.as_ref(), b"ENTRIESREAD", read.as_bytes()];
        cx.db.propagate(&[&[b"XGROUP", &b"SETID"[..], key, name][..], &position].concat());
    }
    Ok(result)
}

fn log_change(
    cx: &mut Context,
    GroupReader { key, group, consumer }: GroupReader,
    change: GroupChange,
) {
    match change {
        GroupChange::Dropped(id) => {
            cx.db.propagate(&[b"XACK", key, group, IdText::new(id).as_ref()])
        }
        GroupChange::Assigned { id, delivered_at, deliveries } => cx.db.propagate(&[
            b"XCLAIM",
            key,
            group,
            consumer,
            b"0",
            IdText::new(id).as_ref(),
            b"TIME",
            itoa::Buffer::new().format(delivered_at).as_bytes(),
            b"RETRYCOUNT",
            itoa::Buffer::new().format(deliveries).as_bytes(),
            b"FORCE",
            b"JUSTID",
        ]),
    }
}

/// One more delivery. The count stays within what `RETRYCOUNT` can say.
pub fn counted_again(deliveries: u64) -> u64 {
    deliveries.saturating_add(1).min(i64::MAX as u64)
}
