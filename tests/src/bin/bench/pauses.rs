//! Whether cost stays flat with ten million keys, and the longest that a client waits.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use slotwise_tests::{Node, wait_eq};

use crate::load::{MILLION, Workload, fill, key};
use crate::report::{Figure, Report, for_each, pick};
use crate::requests::cost;
use crate::subject::{Subject, single_node_cluster, standalone};

const MAX_PAUSE_MS: f64 = 10.0;
const KEYS: usize = 10 * MILLION;
/// Small, so that the filling itself makes no other client wait.
const BATCH: usize = 200;

/// The longest wait, in milliseconds, of a client that repeats `probe` during `work`.
fn longest_wait(node: &Node, probe: &str, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let (mut client, over) = (node.client(), AtomicBool::new(false));
    std::thread::scope(|threads| {
        let prober = threads.spawn(|| {
            let mut longest = Duration::ZERO;
            while !over.load(Ordering::Relaxed) {
                let asked = Instant::now();
                client.call(probe);
                longest = longest.max(asked.elapsed());
                std::thread::sleep(Duration::from_millis(1));
            }
            longest.as_secs_f64() * 1e3
        });
        let worked = work();
        over.store(true, Ordering::Relaxed);
        worked.and(prober.join().ok().context("the probe failed"))
    })
}

fn fill_gently(node: &Node, count: usize, command: impl Fn(usize) -> String) -> Result<()> {
    let mut client = node.client();
    for first in (0..count).step_by(BATCH) {
        let mut batch = redis::pipe();
        for line in (first..count.min(first + BATCH)).map(&command) {
            batch.add_command(redis::Cmd::new()).arg(line.split(' ').collect::<Vec<_>>());
        }
        batch.exec(client.connection())?;
    }
    Ok(())
}

fn snapshot(node: &Node) -> Result<()> {
    node.call("BGSAVE");
    wait_eq("the snapshot is saved", "0", || node.info("rdb_bgsave_in_progress"));
    Ok(())
}

struct ManyKeys {
    get: Figure,
    /// The longest waits.
    growth: f64,
    snapshot: f64,
    expiry: f64,
}

fn with_many_keys(build: Subject, tag: &str) -> Result<ManyKeys> {
    let node = single_node_cluster(standalone(build));
    let probe = format!("SET {tag}probe value");
    let growth = longest_wait(&node, &probe, || {
        fill_gently(&node, KEYS, |n| format!("SET {tag}{} value", key(n)))
    })?;
    let command = &format!("GET {tag}key:__rand_int__");
    let get =
        cost(&node, &Workload { command, requests: 2 * MILLION, pipeline: 32, spread: KEYS })?;
    let snapshot = longest_wait(&node, &probe, || snapshot(&node))?;
    let expiry = longest_wait(&node, &probe, || {
        fill_gently(&node, MILLION, |n| format!("PEXPIRE {tag}{} 3000", key(n)))?;
        wait_eq("the keys have expired", MILLION.to_string(), || node.info("expired_keys"));
        Ok(())
    })?;
    Ok(ManyKeys { get, growth, snapshot, expiry })
}

pub fn measure(report: &mut Report) -> Result<()> {
    for (layout, tag) in [("10,000,000 keys", ""), ("10,000,000 keys under one hash tag", "{t}")] {
        let results = for_each(Subject::builds(), |build| with_many_keys(build, tag))?;
        let gets = pick(&results, |it| it.get.clone());
        report.state(&format!("{layout}: GET, pipelines of 32"), "µs", gets);
        for (when, waits) in [
            ("while they are added", pick(&results, |it| it.growth)),
            ("in a snapshot", pick(&results, |it| it.snapshot)),
            ("while a million expire", pick(&results, |it| it.expiry)),
        ] {
            report.bound(&format!("{layout}: longest wait {when}"), "ms", MAX_PAUSE_MS, waits);
        }
    }
    for (kind, verb, member) in [
        ("hash", "HSET big", " value"),
        ("sorted set", "ZADD big 1", ""),
        ("list", "RPUSH big", ""),
    ] {
        let waits = for_each(Subject::builds(), |build| {
            let node = single_node_cluster(standalone(build));
            fill(&node, MILLION, |n| format!("{verb} {}{member}", key(n)))?;
            Ok(longest_wait(&node, &format!("{verb} probe{member}"), || snapshot(&node))?.into())
        })?;
        report.state(
            &format!("A {kind} of a million members: longest wait of a write to it in a snapshot"),
            "ms",
            waits,
        );
    }
    Ok(())
}
