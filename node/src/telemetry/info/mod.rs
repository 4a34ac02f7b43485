//! `INFO`. No section takes a slot's lock, since `/metrics` is made from the same fields.

mod activity;
mod memory;
mod process;

use std::fmt::Write;

use slotwise_engine::prelude::*;
use slotwise_engine::stats::Fields;

use crate::node::Node;

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "server", categories: Categories::DANGEROUS, commands: &[
    Command::new("info", -1, info, "Returns facts and statistics about the node.")
        .flags(&[Flags::ANYTIME]).tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"]),
]};

pub struct Section {
    pub title: &'static str,
    pub by_default: bool,
    pub fill: fn(&'static Node, &mut Fields),
}

const fn section(title: &'static str, fill: fn(&'static Node, &mut Fields)) -> Section {
    Section { title, by_default: true, fill }
}

/// Rows with the same title continue one section.
pub const SECTIONS: &[Section] = &[
    section("Server", process::server),
    section("Clients", activity::clients),
    section("Memory", memory::memory),
    section("Persistence", |node, fields| node.persistence.info(fields)),
    section("Stats", activity::stats),
    section("Stats", |node, fields| slotwise_replication::stats(node.replication, fields)),
    section("Replication", |node, fields| slotwise_replication::info(node.replication, fields)),
    section("CPU", process::cpu),
    section("Modules", |_, _| {}),
    Section { by_default: false, ..section("Commandstats", activity::command_stats) },
    section("Errorstats", activity::error_stats),
    Section { by_default: false, ..section("Latencystats", activity::latency_stats) },
    section("Cluster", |node, fields| {
        fields.flag("cluster_enabled", node.engine.config.load().cluster_enabled)
    }),
    section("Keyspace", activity::keyspace),
];

fn info(cx: &mut Context, args: Args) -> Outcome {
    let asks_for = |word| args[1..].iter().any(|arg| arg.is(word));
    let (all, defaults) =
        (asks_for("all") || asks_for("everything"), args.len() == 1 || asks_for("default"));
    cx.db.refresh_summaries();
    let mut text = String::new();
    for parts in SECTIONS.chunk_by(|a, b| a.title == b.title) {
        let Section { title, by_default, .. } = parts[0];
        if all || (defaults && by_default) || asks_for(title) {
            let mut fields = Fields::default();
            parts.iter().for_each(|part| (part.fill)(Node::of(cx.engine), &mut fields));
            let gap = if text.is_empty() { "" } else { "\r\n" };
            write!(text, "{gap}# {title}\r\n{fields}").map_err(Error::new)?;
        }
    }
    cx.out.text(text);
    Ok(())
}
