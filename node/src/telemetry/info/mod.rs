//! `INFO`. No section takes a slot's lock, since `/metrics` is made from the same fields.

mod activity;
mod memory;
mod process;

use std::borrow::Cow;
use std::fmt::{Display, Write};

pub use memory::MemoryReport;

use crate::engine::prelude::*;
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
    section("Persistence", crate::persistence::report),
    section("Stats", activity::stats),
    section("Stats", crate::replication::stats),
    section("Replication", crate::replication::info),
    section("CPU", process::cpu),
    section("Modules", |_, _| {}),
    Section { by_default: false, ..section("Commandstats", activity::command_stats) },
    section("Errorstats", activity::error_stats),
    Section { by_default: false, ..section("Latencystats", activity::latency_stats) },
    section("Cluster", |node, fields| {
        fields.flag("cluster_enabled", node.config.load().cluster_enabled)
    }),
    section("Keyspace", activity::keyspace),
];

#[derive(Default)]
pub struct Fields(Vec<(Cow<'static, str>, String)>);

impl Fields {
    pub fn add(&mut self, name: impl Into<Cow<'static, str>>, value: impl Display) {
        // A path or an error's text must not start a line of its own.
        self.0.push((name.into(), value.to_string().replace(['\r', '\n'], " ")));
    }

    /// As 1 or 0.
    pub fn flag(&mut self, name: &'static str, value: bool) {
        self.add(name, u8::from(value));
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(field, _)| *field == name).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }
}

/// As `name:value` lines.
impl Display for Fields {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.iter().try_for_each(|(name, value)| write!(f, "{name}:{value}\r\n"))
    }
}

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
            parts.iter().for_each(|part| (part.fill)(cx.node, &mut fields));
            let gap = if text.is_empty() { "" } else { "\r\n" };
            write!(text, "{gap}# {title}\r\n{fields}").map_err(Error::new)?;
        }
    }
    cx.out.text(text);
    Ok(())
}
