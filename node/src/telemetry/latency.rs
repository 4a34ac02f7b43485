//! The latency monitor, which keeps the recent spikes of each kind of work, and its command.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;

use crate::config::Config;
use crate::engine::commands;
use crate::engine::prelude::*;

const SAMPLES: usize = 160;
const ADMIN: &[Flags] = &[Flags::ADMIN, Flags::NOSCRIPT, Flags::ANYTIME];

#[derive(Default)]
struct History {
    /// Unix seconds and milliseconds, at most one for each second.
    spikes: VecDeque<(u64, u64)>,
    worst: u64,
}

#[derive(Default)]
pub struct LatencyMonitor(Mutex<BTreeMap<&'static str, History>>);

impl LatencyMonitor {
    pub const COMMANDS: Family = Family {
        group: "server",
        categories: Categories::empty(),
        commands: &[
            Command::container("latency", "Reads the latency monitor."),
            Command::new("latency|doctor", 2, doctor, "Sums up the spikes in words.").flags(ADMIN),
            Command::new("latency|graph", 3, graph, "Draws an event's spikes as text.")
                .flags(ADMIN),
            Command::new(
                "latency|histogram",
                -2,
                histogram,
                "Returns commands' latency distributions.",
            )
            .flags(ADMIN),
            Command::new("latency|history", 3, history, "Returns an event's spikes.").flags(ADMIN),
            Command::new("latency|latest", 2, latest, "Returns each event's last spike.")
                .flags(ADMIN),
            Command::new("latency|reset", -2, reset, "Forgets spikes.").flags(ADMIN),
        ],
    };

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

    fn spikes(&self, event: &[u8]) -> VecDeque<(u64, u64)> {
        self.0
            .lock()
            .get(&*parse::shown(event))
            .map(|history| history.spikes.clone())
            .unwrap_or_default()
    }
}

fn latest(cx: &mut Context, _: Args) -> Outcome {
    let events = cx.node.latency.0.lock();
    cx.out.array(events.len());
    for (event, history) in events.iter() {
        let (second, millis) = history.spikes.back().copied().unwrap_or_default();
        cx.out.array(4);
        cx.out.bulk(event);
        [second, millis, history.worst].into_iter().for_each(|number| cx.out.integer(number));
    }
    Ok(())
}

fn history(cx: &mut Context, args: Args) -> Outcome {
    let spikes = cx.node.latency.spikes(args[2]);
    cx.out.array(spikes.len());
    for (second, millis) in spikes {
        cx.out.array(2);
        cx.out.integer(second);
        cx.out.integer(millis);
    }
    Ok(())
}

fn reset(cx: &mut Context, args: Args) -> Outcome {
    let mut events = cx.node.latency.0.lock();
    let before = events.len();
    events.retain(|event, _| args.len() > 2 && !args[2..].contains(&event.as_bytes()));
    cx.out.integer(before - events.len());
    Ok(())
}

fn graph(cx: &mut Context, args: Args) -> Outcome {
    const WIDTH: u64 = 60;
    let (event, spikes) = (parse::shown(args[2]), cx.node.latency.spikes(args[2]));
    let millis = || spikes.iter().map(|(_, millis)| *millis);
    let (Some(high), Some(low)) = (millis().max(), millis().min()) else {
        return Err(Error::new(format_args!("No samples available for event '{event}'")));
    };
    let mut text = format!("{event} - high {high} ms, low {low} ms\n");
    for (second, millis) in &spikes {
        let bar = "#".repeat((millis * WIDTH).div_ceil(high.max(1)) as usize);
        text += &format!(
            "{:>7}s ago {bar} {millis} ms\n",
            (cx.db.now() / 1000).saturating_sub(*second)
        );
    }
    cx.out.text(text);
    Ok(())
}

fn doctor(cx: &mut Context, _: Args) -> Outcome {
    let describe = |(event, history): (&&str, &History)| {
        let (count, worst) = (history.spikes.len() as u64, history.worst);
        let mean = history.spikes.iter().map(|(_, millis)| millis).sum::<u64>() / count.max(1);
        format!("{event}: {count} spikes, {mean} ms on average, {worst} ms at worst.\n")
    };
    let report: String = cx.node.latency.0.lock().iter().map(describe).collect();
    cx.out.text(match (report.is_empty(), cx.config.latency_monitor_threshold.is_zero()) {
        (false, _) => &report,
        (true, true) => {
            "The latency monitor is off. Set latency-monitor-threshold to turn it on.\n"
        }
        (true, false) => "No latency spike is on record.\n",
    });
    Ok(())
}

fn histogram(cx: &mut Context, args: Args) -> Outcome {
    let named = |command: &Command| {
        let parent = command.name.split('|').next().unwrap_or_default();
        args.len() == 2 || args[2..].iter().any(|name| name.is(command.name) || name.is(parent))
    };
    let chosen = commands().all().iter().filter(|command| named(command));
    let totals = chosen.map(|command| (command.name, cx.node.stats.of_command(command)));
    let totals: Vec<_> = totals.filter(|(_, totals)| totals.timed_calls() > 0).collect();
    cx.out.map(totals.len());
    for (name, totals) in totals {
        let mut buckets: Vec<_> = totals.cumulative().filter(|(_, calls)| *calls > 0).collect();
        buckets.dedup_by_key(|(_, calls)| *calls);
        cx.out.bulk(name);
        cx.out.map(2);
        cx.out.bulk("calls");
        cx.out.integer(totals.timed_calls());
        cx.out.bulk("histogram_usec");
        cx.out.map(buckets.len());
        buckets.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| cx.out.integer(number));
    }
    Ok(())
}
