//! A stream's consumer groups.

use std::io::{self, Write};

use super::output::RdbOutput;
use super::stream::write_id;
use crate::model::{Group, PendingEntry, StreamId};

/// A consumer group as the writer reads it, so that its pending entries need not be copied.
pub trait GroupSource {
    fn name(&self) -> &[u8];
    fn last_delivered(&self) -> StreamId;
    fn entries_read(&self) -> Option<u64>;
    /// Those of all consumers, in order of ID.
    fn pending(&self) -> impl Iterator<Item = PendingEntry>;
    fn consumers(
        &self,
    ) -> impl ExactSizeIterator<Item = ConsumerSource<'_, impl Iterator<Item = StreamId>>>;
}

pub struct ConsumerSource<'a, Ids> {
    pub name: &'a [u8],
    pub seen_at_ms: i64,
    pub pending_count: usize,
    pub pending: Ids,
}

impl GroupSource for Group {
    fn name(&self) -> &[u8] {
        &self.name
    }

    fn last_delivered(&self) -> StreamId {
        self.last_delivered
    }

    fn entries_read(&self) -> Option<u64> {
        self.entries_read
    }

    fn pending(&self) -> impl Iterator<Item = PendingEntry> {
        let mut pending: Vec<_> = self.consumers.iter().flat_map(|owner| &owner.pending).collect();
        pending.sort_by_key(|entry| entry.id);
        pending.into_iter().copied()
    }

    fn consumers(
        &self,
    ) -> impl ExactSizeIterator<Item = ConsumerSource<'_, impl Iterator<Item = StreamId>>> {
        self.consumers.iter().map(|consumer| ConsumerSource {
            name: &consumer.name,
            seen_at_ms: consumer.seen_at_ms,
            pending_count: consumer.pending.len(),
            pending: consumer.pending.iter().map(|entry| entry.id),
        })
    }
}

pub(super) fn write_group(
    out: &mut RdbOutput<impl Write>,
    group: &impl GroupSource,
) -> io::Result<()> {
    out.string(group.name())?;
    write_id(out, group.last_delivered())?;
    out.length(group.entries_read().unwrap_or(u64::MAX))?;

    out.length(group.consumers().map(|consumer| consumer.pending_count as u64).sum())?;
    for entry in group.pending() {
        out.raw(&entry.id.to_bytes())?;
        out.raw(&entry.delivered_at_ms.to_le_bytes())?;
        out.length(entry.deliveries)?;
    }

    out.length(group.consumers().len() as u64)?;
    for mut consumer in group.consumers() {
        out.string(consumer.name)?;
        out.raw(&consumer.seen_at_ms.to_le_bytes())?;
        out.length(consumer.pending_count as u64)?;
        consumer.pending.try_for_each(|id| out.raw(&id.to_bytes()))?;
    }
    Ok(())
}
