//! Prints the figures as a Markdown table, each as soon as it is known.

use std::collections::BTreeMap;

use anyhow::Result;

use crate::subject::Subject;

pub type Each<T> = BTreeMap<Subject, T>;

#[derive(Clone, Default)]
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
        let has_baseline = Subject::builds().contains(&Subject::Baseline);
        let baseline = if has_baseline { " Baseline | Against it |" } else { "" };
        let head = format!("| Measure | Slotwise |{baseline} Valkey | Redis | Ratio | Target |");
        println!("{head}\n|{}", " --- |".repeat(head.matches('|').count() - 1));
        Self { ratios: Vec::new() }
    }

    /// Against the better peer. Lower is better, and `target` is the highest ratio that counts as met.
    pub fn compare(&mut self, name: &str, unit: &str, target: Option<f64>, figures: Each<Figure>) {
        let ratio = against_better_peer(&figures);
        let verdict = target.map(|target| verdict(ratio, target, ""));
        print_row(name, unit, &figures, &format!("{ratio:.2}"), &verdict.unwrap_or_default());
        self.ratios.push(Ratio { name: name.into(), ratio, target });
    }

    /// Figures that are not judged.
    pub fn state(&mut self, name: &str, unit: &str, figures: Each<Figure>) {
        print_row(name, unit, &figures, "", "");
    }

    /// Figures of which Slotwise's should not exceed `limit`.
    pub fn bound(&mut self, name: &str, unit: &str, limit: f64, figures: Each<Figure>) {
        let verdict = verdict(figures[&Subject::Slotwise].value, limit, unit);
        print_row(name, unit, &figures, "", &verdict);
    }
}

fn against_better_peer(figures: &Each<Figure>) -> f64 {
    let [valkey, redis] = Subject::PEERS.map(|peer| figures[&peer].value);
    figures[&Subject::Slotwise].value / valkey.min(redis)
}

fn print_row(name: &str, unit: &str, figures: &Each<Figure>, ratio: &str, verdict: &str) {
    let mut cells = Vec::new();
    for subject in Subject::all() {
        cells.push(figures.get(&subject).map(|figure| cell(figure, unit)).unwrap_or_default());
        if subject == Subject::Baseline {
            let change = figures[&Subject::Slotwise].value / figures[&subject].value;
            cells.push(format!("{change:.2}"));
        }
    }
    println!("| {name} | {} | {ratio} | {verdict} |", cells.join(" | "));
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

pub fn for_each<T>(
    subjects: Vec<Subject>,
    mut measure: impl FnMut(Subject) -> Result<T>,
) -> Result<Each<T>> {
    subjects.into_iter().map(|subject| Ok((subject, measure(subject)?))).collect()
}

pub fn for_all<T>(measure: impl FnMut(Subject) -> Result<T>) -> Result<Each<T>> {
    for_each(Subject::all(), measure)
}

/// One row, from a measurement that gave several.
pub fn pick<T, F: Into<Figure>>(results: &Each<T>, part: impl Fn(&T) -> F) -> Each<Figure> {
    results.iter().map(|(subject, result)| (*subject, part(result).into())).collect()
}

/// Each subject's median. They take turns, so that a slow spell of the machine hits them all.
pub fn medians(
    rounds: usize,
    mut measure: impl FnMut(Subject) -> Result<Figure>,
) -> Result<Each<Figure>> {
    let rounds = (0..rounds).map(|_| for_all(&mut measure)).collect::<Result<Vec<_>>>()?;
    for_all(|subject| {
        let mut figures: Vec<_> = rounds.iter().map(|round| &round[&subject]).collect();
        figures.sort_by(|a, b| a.value.total_cmp(&b.value));
        Ok(figures[figures.len() / 2].clone())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ratio_is_to_whichever_peer_did_better() {
        for (valkey, redis) in [(4.0, 8.0), (8.0, 4.0)] {
            let values = [
                (Subject::Slotwise, 2.0),
                (Subject::Baseline, 1.0),
                (Subject::Valkey, valkey),
                (Subject::Redis, redis),
            ];
            assert_eq!(against_better_peer(&pick(&values.into(), |value| *value)), 0.5);
        }
    }
}
