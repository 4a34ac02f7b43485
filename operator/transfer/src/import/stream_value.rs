//! Copying a stream. `RESTORE` carries everything, but needs the whole stream in memory, so a
//! large one is rebuilt with commands instead.

use std::io::BufRead;

use anyhow::Result;
use redis::{FromRedisValue, Value};
use slotwise_rdb::{Element, Fields, Group, PayloadWriter, StreamId, StreamSummary, ValueReader};

use super::keys::KeyBuilder;
use super::{ImportRun, quoted};

const LARGEST_RESTORED: usize = 8 * 1024 * 1024;
const OVERHEAD_PER_ENTRY: usize = 128;

pub fn copy(
    import: &ImportRun,
    value: ValueReader<'_, impl BufRead>,
    out: &mut KeyBuilder,
) -> Result<()> {
    let mut entries: Vec<(StreamId, Fields)> = Vec::new();
    let (mut summary, mut groups) = (StreamSummary::default(), Vec::new());
    let mut bytes = 0;
    value.read(|element| {
        match element {
            Element::StreamEntry(id, fields) => {
                bytes +=
                    OVERHEAD_PER_ENTRY + fields.iter().map(|text| text.len() + 8).sum::<usize>();
                entries.push((id, fields.clone()));
                if bytes > LARGEST_RESTORED {
                    entries.drain(..).try_for_each(|(id, fields)| add_entry(out, id, &fields))?;
                }
            }
            Element::StreamSummary(read) => summary = read,
            Element::StreamGroup(group) => groups.push(group),
            _ => {}
        }
        anyhow::Ok(())
    })?;

    let key = out.key;
    if bytes <= LARGEST_RESTORED {
        let mut payload = PayloadWriter::new(false);
        let entries = || entries.iter().map(|(id, fields)| (*id, fields.iter()));
        payload.value().stream(entries, summary, groups.into_iter())?;
        return out.add(&[&b"RESTORE"[..], key, b"0", &payload.finish()?]);
    }
    let StreamSummary { last_id, max_deleted_id, entries_added } = summary;
    let counters = format!("{last_id} ENTRIESADDED {entries_added} MAXDELETEDID {max_deleted_id}");
    out.add(&words(&[b"XSETID", key], &counters))?;
    groups.iter().try_for_each(|group| add_group(import, out, group))
}

fn words<'a>(first: &[&'a [u8]], rest: &'a str) -> Vec<&'a [u8]> {
    first.iter().copied().chain(rest.split(' ').map(str::as_bytes)).collect()
}

fn add_entry(out: &mut KeyBuilder, id: StreamId, fields: &Fields) -> Result<()> {
    let id = id.to_string();
    let mut words = words(&[b"XADD", out.key], &id);
    words.extend(fields.iter());
    out.add(&words)
}

fn add_group(import: &ImportRun, out: &mut KeyBuilder, group: &Group) -> Result<()> {
    let (key, name) = (out.key, &group.name[..]);
    let read = group.entries_read.map_or("-1".to_owned(), |count| count.to_string());
    let position = format!("{} ENTRIESREAD {read}", group.last_delivered);
    out.add(&words(&[b"XGROUP", b"CREATE", key, name], &position))?;
    let mut pending = 0;
    for consumer in &group.consumers {
        out.add(&[b"XGROUP", &b"CREATECONSUMER"[..], key, name, &consumer.name])?;
        for entry in &consumer.pending {
            let (id, time, count) = (entry.id, entry.delivered_at_ms, entry.deliveries);
            let claim = format!("0 {id} TIME {time} RETRYCOUNT {count} FORCE JUSTID");
            out.add(&words(&[b"XCLAIM", key, name, &consumer.name], &claim))?;
            pending += 1;
        }
    }
    // No command makes an entry pending once it has been deleted.
    let (claimed, ..) =
        <(u64, Value, Value, Value)>::from_redis_value(out.query(&[b"XPENDING", key, name])?)?;
    if claimed < pending {
        let (lost, group, key) = (pending - claimed, quoted(name), quoted(key));
        import.unsupported(format_args!(
            "group {group} of the large stream {key} has {lost} pending entries that were deleted"
        ))?;
    }
    Ok(())
}
