//! Runs clusters of real nodes in a deterministic simulation, amid faults, and checks what their
//! clients saw against the promises of `docs/guarantees.md`. See `docs/simulator.md`.
//!
//! All of it is blocking code on simulated threads. A check that fails panics, which ends the run.

mod audit;
mod choices;
mod cluster;
mod connection;
mod copies;
mod epochs;
mod faults;
mod health;
mod history;
mod logging;
mod monitor;
mod moves;
mod reshaping;
mod runs;
#[cfg(test)]
mod scenarios;
mod settings;
mod workload;

pub use monitor::Counts;
use slotwise_runtime::sim::{self, Outcome};

/// Faults that the node once had, and that `probe::fault` puts back.
pub const FAULTS: [&str; 4] = [
    "blank files count as a copy",
    "a confirmation does not wait for the AOF",
    "a listing in a script is not held",
    "a sync is reported only while its link is up",
];

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Prints the nodes' logs and the injected faults. The run stays the same.
    pub trace: bool,
    /// One of [`FAULTS`].
    pub fault: Option<&'static str>,
}

/// One random run. Its nodes are leaked, so many runs need a process each.
pub fn run(seed: u64, options: Options) -> Outcome<Counts> {
    simulate(seed, options, runs::random)
}

fn simulate<R: Send + 'static>(seed: u64, options: Options, script: fn() -> R) -> Outcome<R> {
    sim::run(seed, move || {
        let _logging = logging::install(options.trace);
        options.fault.into_iter().for_each(sim::put_back);
        script()
    })
}
