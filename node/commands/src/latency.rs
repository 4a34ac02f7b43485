//! `LATENCY`.

use slotwise_engine::prelude::*;
use slotwise_engine::stats::LatencyHistory;

const ADMIN: &[Flags] = &[Flags::ADMIN, Flags::NOSCRIPT, Flags::ANYTIME];

pub const COMMANDS: Family = Family {
    group: "server",
    categories: Categories::empty(),
    commands: &[
        Command::container("latency", "Reads the latency monitor."),
        Command::new("latency|doctor", 2, doctor, "Sums up the spikes in words.").flags(ADMIN),
        Command::new("latency|graph", 3, graph, "Draws an event's spikes as text.").flags(ADMIN),
        Command::new(
            "latency|histogram",
            -2,
            histogram,
            "Returns commands' latency distributions.",
        )
        .flags(ADMIN),
        Command::new("latency|history", 3, history, "Returns an event's spikes.").flags(ADMIN),
        Command::new("latency|latest", 2, latest, "Returns each event's last spike.").flags(ADMIN),
        Command::new("latency|reset", -2, reset, "Forgets spikes.").flags(ADMIN),
    ],
};

fn latest(cx: &mut Context, _: Args) -> Outcome {
    let events = cx.engine.latency.events();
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
    let spikes = cx.engine.latency.spikes(args[2]);
    cx.out.array(spikes.len());
    for (second, millis) in spikes {
        cx.out.array(2);
        cx.out.integer(second);
        cx.out.integer(millis);
    }
    Ok(())
}

fn reset(cx: &mut Context, args: Args) -> Outcome {
    let mut events = cx.engine.latency.events();
    let before = events.len();
    events.retain(|event, _| args.len() > 2 && !args[2..].contains(&event.as_bytes()));
    cx.out.integer(before - events.len());
    Ok(())
}

fn graph(cx: &mut Context, args: Args) -> Outcome {
    const WIDTH: u64 = 60;
    let (event, spikes) = (parse::shown(args[2]), cx.engine.latency.spikes(args[2]));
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
    let describe = |(event, history): (&&str, &LatencyHistory)| {
        let (count, worst) = (history.spikes.len() as u64, history.worst);
        let mean = history.spikes.iter().map(|(_, millis)| millis).sum::<u64>() / count.max(1);
        format!("{event}: {count} spikes, {mean} ms on average, {worst} ms at worst.\n")
    };
    let report: String = cx.engine.latency.events().iter().map(describe).collect();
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
    let named = |command: &CommandSpec| {
        let parent = command.name.split('|').next().unwrap_or_default();
        args.len() == 2 || args[2..].iter().any(|name| name.is(&command.name) || name.is(parent))
    };
    let chosen = cx.engine.table().all().iter().filter(|command| named(command));
    let totals = chosen.map(|command| (command.name, cx.engine.stats.of_command(command)));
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
