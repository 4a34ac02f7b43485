//! `MEMORY`.

use slotwise_engine::prelude::*;
use slotwise_memory as memory;

/// A key's share of its table, which is between half full and full.
const TABLE_BYTES_PER_KEY: usize = 14;
const BY_SHARD: &[&str] =
    &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "server", categories: Categories::empty(), commands: &[
    Command::container("memory", "Looks at the node's memory."),
    Command::new("memory|doctor", 2, doctor, "Says in words where the memory is.").tips(BY_SHARD),
    Command::new("memory|malloc-stats", 2, doctor, "Says in words where the memory is.").tips(BY_SHARD),
    Command::new("memory|purge", 2, purge, "Gives unused memory back to the system.")
        .tips(&["request_policy:all_shards", "response_policy:all_succeeded"]),
    Command::new("memory|stats", 2, stats, "Returns where the memory is.").tips(BY_SHARD),
    Command::new("memory|usage", -3, usage, "Estimates the bytes of a key and its value.")
        .flags(&[Flags::READONLY]).keys(&[KeySpec::at(2, KeyFlags::RO)]),
]};

fn usage(cx: &mut Context, args: Args) -> Outcome {
    for option in args[3..].chunks(2) {
        if !matches!(option, [name, samples] if name.is("samples") && parse::integer(samples)? >= 0)
        {
            return Err(Error::SYNTAX);
        }
    }
    match cx.db.peek(args[2]) {
        Some(entry) => cx.out.integer(entry.memory_usage() + TABLE_BYTES_PER_KEY),
        None => cx.out.null(),
    }
    Ok(())
}

fn purge(cx: &mut Context, _: Args) -> Outcome {
    cx.engine.workers.flush_allocator_caches();
    memory::jemalloc::purge();
    cx.out.ok();
    Ok(())
}

fn stats(cx: &mut Context, _: Args) -> Outcome {
    let (report, keys) = (cx.engine.memory_report(), cx.engine.keyspace.counts().keys);
    let sizes = [
        ("peak.allocated", memory::peak()),
        ("total.allocated", report.used),
        ("startup.allocated", report.at_start),
        ("replication.backlog", report.log),
        ("clients.normal", report.clients),
        ("overhead.total", report.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", report.dataset().checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", report.dataset()),
    ];
    cx.out.map(sizes.len() + 1);
    for (name, bytes) in sizes {
        cx.out.bulk(name);
        cx.out.integer(bytes);
    }
    cx.out.bulk("fragmentation");
    cx.out.double(report.fragmentation());
    Ok(())
}

fn doctor(cx: &mut Context, _: Args) -> Outcome {
    let report = cx.engine.memory_report();
    cx.out.text(format!(
        "{} bytes are in use: {} for data, {} for the write log, {} for clients, and the rest for \
         snapshots and other buffers. \
         {} bytes are resident; MEMORY PURGE gives back what it can of the difference.\n",
        report.used,
        report.dataset(),
        report.log,
        report.clients,
        report.resident,
    ));
    Ok(())
}
