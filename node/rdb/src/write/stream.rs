//! Streams, which the format holds only as listpacks.

use std::io::{self, Write};

use super::ValueWriter;
use super::group::{GroupSource, write_group};
use super::output::RdbOutput;
use crate::format::{stream_flag, value_type};
use crate::model::{StreamId, StreamSummary};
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
        groups: impl ExactSizeIterator<Item: GroupSource>,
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
            node.write(out)?;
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
        names(&self.first).for_each(|name| pack_text(listpack, name));
        listpack.integer(0);

        pack_entry(listpack, base, base, &self.first, true);
        for _ in 1..length {
            let id = next(&mut self.current)?;
            let same_names = names(&self.current).eq(names(&self.first));
            pack_entry(listpack, base, id, &self.current, same_names);
        }
        Ok(base)
    }

    fn write(&mut self, out: &mut RdbOutput<impl Write>) -> io::Result<()> {
        let gaps = self.listpack.gaps();
        let too_long = || io::Error::other("a stream entry is over 4 GiB");
        let listpack = self.listpack.finish().ok_or_else(too_long)?;
        if gaps.is_empty() {
            return out.string(listpack);
        }
        // An entry with a long text has the node to itself.
        let texts = names(&self.first).chain(values(&self.first)).filter(|text| is_long(text));
        let (mut parts, mut start) = (Vec::new(), 0);
        for (gap, text) in gaps.into_iter().zip(texts) {
            parts.extend([&listpack[start..gap], text]);
            start = gap;
        }
        parts.push(&listpack[start..]);
        out.long_string(&parts)
    }
}

fn is_long(text: &[u8]) -> bool {
    text.len() > NODE_BYTES
}

fn pack_text(listpack: &mut ListpackBuilder, text: &[u8]) {
    if is_long(text) { listpack.text_with_gap(text.len()) } else { listpack.text(text) }
}

fn values(fields: &[impl AsRef<[u8]>]) -> impl Iterator<Item = &[u8]> {
    fields.iter().skip(1).step_by(2).map(AsRef::as_ref)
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
        values(fields).for_each(|value| pack_text(listpack, value));
        listpack.integer(pairs + 3);
    } else {
        listpack.integer(pairs);
        fields.iter().for_each(|text| listpack.text(text.as_ref()));
        listpack.integer(2 * pairs + 4);
    }
}

pub(super) fn write_id(out: &mut RdbOutput<impl Write>, id: StreamId) -> io::Result<()> {
    out.length(id.ms)?;
    out.length(id.seq)
}
