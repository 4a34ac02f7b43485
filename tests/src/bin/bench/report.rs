//! Prints the figures as a Markdown table, each as soon as it is known.

use anyhow::Result;
use slotwise_tests::Server;

pub const SERVERS: [Server; 2] = [Server::Slotwise, Server::Valkey];

#[derive(Default)]
pub struct Figure {
    pub value: f64,
    pub detail: String,
}

impl From<f64> for Figure {
    fn from(value: f64) -> Self {
        Self { value, ..Self::default() }
    }
}

pub struct Ratio {
    pub name: String,
    pub ratio: f64,
    pub target: Option<f64>,
}

pub struct Report {
    pub ratios: Vec<Ratio>,
}

impl Report {
    pub fn start() -> Self {
        println!(
            "| Measure | Slotwise | Valkey | Ratio | Target |\n| --- | --- | --- | --- | --- |"
        );
        Self { ratios: Vec::new() }
    }

    /// Lower is better, and `target` is the highest ratio that counts as met.
    pub fn compare(
        &mut self,
        name: &str,
        unit: &str,
        target: Option<f64>,
        [ours, theirs]: [Figure; 2],
    ) {
        let ratio = ours.value / theirs.value;
        let verdict = target.map(|target| verdict(ratio, target, ""));
        let [ours, theirs] = [ours, theirs].map(|figure| cell(&figure, unit));
        println!("| {name} | {ours} | {theirs} | {ratio:.2} | {} |", verdict.unwrap_or_default());
        self.ratios.push(Ratio { name: name.into(), ratio, target });
    }

    /// A figure that has no counterpart in Valkey.
    pub fn state(&mut self, name: &str, unit: &str, figure: impl Into<Figure>) {
        println!("| {name} | {} | | | |", cell(&figure.into(), unit));
    }

    /// The same, for a figure that should not exceed `limit`.
    pub fn bound(&mut self, name: &str, unit: &str, limit: f64, figure: impl Into<Figure>) {
        let figure = figure.into();
        println!(
            "| {name} | {} | | | {} |",
            cell(&figure, unit),
            verdict(figure.value, limit, unit)
        );
    }
}

fn verdict(value: f64, limit: f64, unit: &str) -> String {
    let target = format!("{limit} {unit}");
    format!("{}{}", target.trim_end(), if value <= limit { "" } else { ", missed" })
}

fn cell(figure: &Figure, unit: &str) -> String {
    let decimals =
        [100.0, 10.0].into_iter().take_while(|bound| figure.value.abs() < *bound).count();
    let detail =
        if figure.detail.is_empty() { String::new() } else { format!(" ({})", figure.detail) };
    format!("{:.decimals$} {unit}{detail}", figure.value)
}

pub fn for_both<T>(mut measure: impl FnMut(Server) -> Result<T>) -> Result<[T; 2]> {
    Ok([measure(SERVERS[0])?, measure(SERVERS[1])?])
}

/// Each side's median. The sides take turns, so that a slow spell of the machine hits both.
pub fn medians(
    rounds: usize,
    mut measure: impl FnMut(usize) -> Result<Figure>,
) -> Result<[Figure; 2]> {
    let mut sides = [Vec::new(), Vec::new()];
    for _ in 0..rounds {
        for (side, figures) in sides.iter_mut().enumerate() {
            figures.push(measure(side)?);
        }
    }
    Ok(sides.map(|mut figures| {
        figures.sort_by(|a, b| a.value.total_cmp(&b.value));
        figures.swap_remove(rounds / 2)
    }))
}
