//! How busy the node was between the last two samples.

use std::cmp::Reverse;

use slotwise_runtime::sync::Mutex;
use slotwise_runtime::time::Instant;
use slotwise_types::Slot;

use super::{AllStats, Counter};
use crate::keyspace::Keyspace;

const BUSIEST: usize = 10;

/// All for each second.
#[derive(Clone, Default)]
pub struct Rates {
    pub commands: f64,
    pub input_bytes: f64,
    pub output_bytes: f64,
    pub busiest_slots: Vec<(Slot, f64)>,
}

#[derive(Default)]
pub struct RateSampler(Mutex<Sample>);

#[derive(Default)]
struct Sample {
    taken: Option<Instant>,
    totals: [u64; 3],
    slot_commands: Vec<u64>,
    rates: Rates,
}

impl RateSampler {
    pub fn latest(&self) -> Rates {
        self.0.lock().rates.clone()
    }

    pub fn sample(&self, stats: &AllStats, keyspace: &Keyspace, started: Instant) {
        let mut last = self.0.lock();
        let seconds = last.taken.replace(Instant::now()).unwrap_or(started).elapsed().as_secs_f64();
        let totals = [
            stats.total_calls(),
            stats.total(Counter::InputBytes),
            stats.total(Counter::OutputBytes),
        ];
        let before = std::mem::replace(&mut last.totals, totals);
        let [commands, input_bytes, output_bytes] =
            [0, 1, 2].map(|n| totals[n].saturating_sub(before[n]) as f64 / seconds);

        let mut slots = Vec::new();
        if commands > 0.0 {
            last.slot_commands.resize(Slot::COUNT, 0);
            for (id, before) in Slot::all().zip(&mut last.slot_commands) {
                let total = keyspace.summary(id).commands();
                let count = total - std::mem::replace(before, total);
                slots.extend((count > 0).then_some((id, count)));
            }
            slots.sort_unstable_by_key(|(_, count)| Reverse(*count));
        }
        let busiest_slots =
            slots.iter().take(BUSIEST).map(|(id, count)| (*id, *count as f64 / seconds)).collect();
        last.rates = Rates { commands, input_bytes, output_bytes, busiest_slots };
    }
}
