//! The latency monitor, which keeps the recent spikes of each kind of work.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use slotwise_config::Config;
use slotwise_runtime::sync::{Mutex, MutexGuard};

use crate::parse;

const SAMPLES: usize = 160;

#[derive(Default)]
pub struct LatencyHistory {
    /// Unix seconds and milliseconds, at most one for each second.
    pub spikes: VecDeque<(u64, u64)>,
    pub worst: u64,
}

#[derive(Default)]
pub struct LatencyMonitor(Mutex<BTreeMap<&'static str, LatencyHistory>>);

impl LatencyMonitor {
    #[inline]
    pub fn consider(&self, config: &Config, event: &'static str, took: Duration) {
        if !config.latency_monitor_threshold.is_zero() && took >= config.latency_monitor_threshold {
            self.record(event, crate::clock::now() / 1000, took.as_millis() as u64);
        }
    }

    fn record(&self, event: &'static str, second: u64, millis: u64) {
        let mut events = self.0.lock();
        let history = events.entry(event).or_default();
        history.worst = history.worst.max(millis);
        match history.spikes.back_mut() {
            Some((last, worst)) if *last == second => *worst = millis.max(*worst),
            _ => history.spikes.push_back((second, millis)),
        }
        if history.spikes.len() > SAMPLES {
            history.spikes.pop_front();
        }
    }

    pub fn events(&self) -> MutexGuard<'_, BTreeMap<&'static str, LatencyHistory>> {
        self.0.lock()
    }

    pub fn spikes(&self, event: &[u8]) -> VecDeque<(u64, u64)> {
        self.0
            .lock()
            .get(&*parse::shown(event))
            .map(|history| history.spikes.clone())
            .unwrap_or_default()
    }
}
