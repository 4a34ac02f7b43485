//! `slotwise-sim SEEDS`: runs each seed in a process of its own, since a run leaks its nodes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::process::{Command, ExitCode, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Parser;
use clap::builder::PossibleValuesParser;
use slotwise_sim::{FAULTS, Options};

/// A run that takes this long is in a loop in which no virtual time passes.
const TIME_LIMIT: Duration = Duration::from_secs(300);

/// Runs clusters of real nodes in a deterministic simulation, amid faults.
#[derive(Parser)]
struct Arguments {
    /// A range such as 0..1000, or one seed.
    #[arg(value_parser = parse_seeds)]
    seeds: Range<u64>,
    /// Print the nodes' logs and the injected faults. For one seed.
    #[arg(long)]
    trace: bool,
    /// Put back a fault that the node once had.
    #[arg(long, value_parser = PossibleValuesParser::new(FAULTS))]
    fault: Option<String>,
    /// How many seeds run at once. By default, one for each processor.
    #[arg(long)]
    jobs: Option<std::num::NonZero<usize>>,
}

fn parse_seeds(text: &str) -> Result<Range<u64>> {
    let seeds = match text.split_once("..") {
        Some((first, end)) => first.parse()?..end.parse()?,
        None => text.parse().map(|seed: u64| seed..seed.saturating_add(1))?,
    };
    anyhow::ensure!(!seeds.is_empty(), "the range is empty");
    Ok(seeds)
}

fn main() -> Result<ExitCode> {
    let arguments = Arguments::parse();
    let is_one = arguments.seeds.end - arguments.seeds.start == 1;
    anyhow::ensure!(is_one || !arguments.trace, "--trace takes one seed");
    let has_passed = if is_one { run_one(&arguments) } else { run_many(&arguments)? };
    Ok(if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Prints lines of a number and what it counts, and the digest.
fn run_one(arguments: &Arguments) -> bool {
    let seed = arguments.seeds.start;
    std::thread::spawn(move || {
        std::thread::sleep(TIME_LIMIT);
        eprintln!("seed {seed} failed: it has not ended within {TIME_LIMIT:?}");
        std::process::exit(1);
    });
    let fault = FAULTS.into_iter().find(|fault| Some(*fault) == arguments.fault.as_deref());
    let outcome = slotwise_sim::run(seed, Options { trace: arguments.trace, fault });
    let totals = [("step", outcome.steps), ("simulated second", outcome.time.as_secs())];
    for (what, count) in outcome.result.iter().flatten().map(|(k, v)| (*k, *v)).chain(totals) {
        println!("{count:>12} {what}");
    }
    println!("digest {:016x}", outcome.digest);
    let report =
        |failure: &String| eprintln!("seed {seed} failed at {:.3?}: {failure}", outcome.time);
    outcome.result.as_ref().map_err(report).is_ok()
}

#[derive(Default)]
struct Totals {
    counts: BTreeMap<String, u64>,
    failed: Vec<u64>,
}

fn run_many(arguments: &Arguments) -> Result<bool> {
    let jobs = arguments.jobs.map_or_else(std::thread::available_parallelism, Ok)?;
    let (seeds, totals) = (Mutex::new(arguments.seeds.clone()), Mutex::new(Totals::default()));
    let (program, began) = (std::env::current_exe()?, Instant::now());
    let work = || -> Result<()> {
        while let Some(seed) = seeds.lock().ok().and_then(|mut seeds| seeds.next()) {
            let fault = arguments.fault.iter().flat_map(|fault| ["--fault", fault]);
            let mut child = Command::new(&program);
            child.arg(seed.to_string()).args(fault).stderr(Stdio::inherit());
            let output = child.output().context("cannot start a run")?;
            let mut totals = totals.lock().expect("no thread panics");
            for line in String::from_utf8_lossy(&output.stdout).lines() {
                if let Some((count, what)) = line.trim_start().split_once(' ')
                    && let Ok(count) = count.parse::<u64>()
                {
                    *totals.counts.entry(what.to_owned()).or_default() += count;
                }
            }
            totals.failed.extend((!output.status.success()).then_some(seed));
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs.get()).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("no thread panics"))
    })?;

    let Totals { counts, mut failed } = totals.into_inner()?;
    counts.iter().for_each(|(what, count)| println!("{count:>12} {what}"));
    failed.sort_unstable();
    println!(
        "seeds {:?} took {:.1?}; {} failed: {failed:?}",
        arguments.seeds,
        began.elapsed(),
        failed.len()
    );
    Ok(failed.is_empty())
}
