//! Streams, which the format holds only as listpacks.

use std::io::{self, Write};

use super::ValueWriter;
use super::output::Output;
use crate::format::{stream_flag, value_type};
use crate::model::{Group, StreamId, StreamSummary};
use crate::packed::listpack::ListpackBuilder;

// Redis adopts the nodes as they are, so they keep to its default limits.
const NODE_ENTRIES: usize = 100;
const NODE_BYTES: usize = 4096;

impl<W: Write> ValueWriter<'_, W> {
    /// `entries` gives each ID with its names and values, alternating. It is called twice,
    /// because the number of nodes is written before the first of them.
    pub fn stream<I, F>(
        mut self,
        entries: impl Fn() -> I,
        summary: StreamSummary,
        groups: impl ExactSizeIterator<Item = Group>,
    ) -> io::Result<()>
    where
        I: Iterator<Item = (StreamId, F)>,
        F: Iterator<Item: AsRef<[u8]>>,
    {
        self.begin(value_type::STREAM_2)?;
        let out = self.output;
        let node_lengths = plan_nodes(entries());
        out.length(node_lengths.len() as u64)?;

        let mut entries = entries();
        let mut node = NodeBuilder::new();
        let mut first_id = None;
        for &length in &node_lengths {
            let base = node.fill(length, &mut entries)?;
            first_id.get_or_insert(base);
            out.string(&base.to_bytes())?;
            let listpack = node.listpack.finish();
            out.string(listpack.ok_or_else(|| io::Error::other("a stream entry is over 4 GiB"))?)?;
        }

        out.length(node_lengths.iter().sum::<usize>() as u64)?;
        for id in [summary.last_id, first_id.unwrap_or_default(), summary.max_deleted_id] {
            write_id(out, id)?;
        }
        out.length(summary.entries_added)?;
        out.length(groups.len() as u64)?;
        groups.into_iter().try_for_each(|group| write_group(out, &group))
    }
}

fn plan_nodes<F>(entries: impl Iterator<Item = (StreamId, F)>) -> Vec<usize>
where
    F: Iterator<Item: AsRef<[u8]>>,
{
    let mut lengths = Vec::new();
    let mut node_bytes = 0;
    for (_, fields) in entries {
        let bytes: usize = fields.map(|text| text.as_ref().len() + 2).sum();
        match lengths.last_mut() {
            Some(length) if *length < NODE_ENTRIES && node_bytes + bytes <= NODE_BYTES => {
                *length += 1;
                node_bytes += bytes;
            }
            _ => {
                lengths.push(1);
                node_bytes = bytes;
            }
        }
    }
    lengths
}

struct NodeBuilder<T> {
    listpack: ListpackBuilder,
    first: Vec<T>,
    current: Vec<T>,
}

impl<T: AsRef<[u8]>> NodeBuilder<T> {
    fn new() -> Self {
        Self { listpack: ListpackBuilder::new(), first: Vec::new(), current: Vec::new() }
    }

    /// Packs the next `length` entries, and gives the ID of the first.
    fn fill(
        &mut self,
        length: usize,
        entries: &mut impl Iterator<Item = (StreamId, impl Iterator<Item = T>)>,
    ) -> io::Result<StreamId> {
        let mut next = |into: &mut Vec<T>| {
            let (id, fields) =
                entries.next().ok_or_else(|| io::Error::other("a stream shrank while saved"))?;
            into.clear();
            into.extend(fields);
            io::Result::Ok(id)
        };
        let base = next(&mut self.first)?;
        let listpack = &mut self.listpack;
        listpack.clear();
        listpack.integer(length as i64);
        listpack.integer(0);
        listpack.integer(self.first.len() as i64 / 2);
        names(&self.first).for_each(|name| listpack.text(name));
        listpack.integer(0);

        pack_entry(listpack, base, base, &self.first, true);
        for _ in 1..length {
            let id = next(&mut self.current)?;
            let same_names = names(&self.current).eq(names(&self.first));
            pack_entry(listpack, base, id, &self.current, same_names);
        }
        Ok(base)
    }
}

fn names(fields: &[impl AsRef<[u8]>]) -> impl Iterator<Item = &[u8]> {
    fields.iter().step_by(2).map(AsRef::as_ref)
}

fn pack_entry(
    listpack: &mut ListpackBuilder,
    base: StreamId,
    id: StreamId,
    fields: &[impl AsRef<[u8]>],
    same_names: bool,
) {
    let pairs = fields.len() as i64 / 2;
    listpack.integer(if same_names { stream_flag::SAME_FIELDS } else { 0 });
    listpack.integer(id.ms.wrapping_sub(base.ms) as i64);
    listpack.integer(id.seq.wrapping_sub(base.seq) as i64);
    if same_names {
        fields.iter().skip(1).step_by(2).for_each(|value| listpack.text(value.as_ref()));
        listpack.integer(pairs + 3);
    } else {
        listpack.integer(pairs);
        fields.iter().for_each(|text| listpack.text(text.as_ref()));
        listpack.integer(2 * pairs + 4);
    }
}

fn write_id(out: &mut Output<impl Write>, id: StreamId) -> io::Result<()> {
    out.length(id.ms)?;
    out.length(id.seq)
}

fn write_group(out: &mut Output<impl Write>, group: &Group) -> io::Result<()> {
    out.string(&group.name)?;
    write_id(out, group.last_delivered)?;
    out.length(group.entries_read.unwrap_or(u64::MAX))?;

    let mut pending: Vec<_> = group.consumers.iter().flat_map(|owner| &owner.pending).collect();
    pending.sort_by_key(|entry| entry.id);
    out.length(pending.len() as u64)?;
    for entry in pending {
        out.raw(&entry.id.to_bytes())?;
        out.raw(&entry.delivered_at_ms.to_le_bytes())?;
        out.length(entry.deliveries)?;
    }

    out.length(group.consumers.len() as u64)?;
    for consumer in &group.consumers {
        out.string(&consumer.name)?;
        out.raw(&consumer.seen_at_ms.to_le_bytes())?;
        out.length(consumer.pending.len() as u64)?;
        consumer.pending.iter().try_for_each(|entry| out.raw(&entry.id.to_bytes()))?;
    }
    Ok(())
}
