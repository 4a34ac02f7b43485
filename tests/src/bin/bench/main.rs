//! Runs Slotwise, Valkey and Redis 8 in turn, and prints each figure with Slotwise's ratio to the
//! better of the two.
//!
//! `bench [GROUP…]` runs only those groups. `BENCH_CHART=file.svg` also draws the ratios, and
//! `BENCH_BASELINE=path/to/slotwise-node` adds a column for that build.

mod chart;
mod complexity;
mod durability;
mod failover;
mod load;
mod memory;
mod pauses;
mod peaks;
mod report;
mod requests;
mod subject;
mod transfers;

use anyhow::{Result, ensure};
use report::Report;

type Measurement = fn(&mut Report) -> Result<()>;

const GROUPS: &[(&str, Measurement)] = &[
    ("strings", requests::strings),
    ("collections", requests::collections),
    ("complexity", complexity::measure),
    ("memory", memory::per_key),
    ("snapshot", memory::during_snapshot),
    ("peaks", peaks::measure),
    ("idle", memory::idle),
    ("migration", transfers::migration),
    ("sync", transfers::sync_and_start),
    ("pauses", pauses::measure),
    ("failover", failover::measure),
    ("durability", durability::measure),
];

fn main() -> Result<()> {
    let chosen: Vec<_> = std::env::args().skip(1).collect();
    let names: Vec<_> = GROUPS.iter().map(|(name, _)| *name).collect();
    for name in &chosen {
        ensure!(
            names.contains(&name.as_str()),
            "there is no group '{name}'; there are {}",
            names.join(", ")
        );
    }
    subject::Subject::check_programs()?;
    let mut report = Report::start();
    for (_, run) in
        GROUPS.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|own| own == name))
    {
        run(&mut report)?;
    }
    if let Some(path) = std::env::var_os("BENCH_CHART") {
        std::fs::write(path, chart::draw(&report.ratios))?;
    }
    Ok(())
}
