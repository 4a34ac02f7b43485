//! What it costs to have every write confirmed by a replica.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use slotwise_tests::{Cluster, Node, NodeBuilder, WAIT_TIMEOUT, wait_until};

use crate::load::{MILLION, key, noise};
use crate::report::{Report, for_all, for_each, pick};
use crate::subject::{Subject, standalone};

const CLIENTS: usize = 50;
const PIPELINE: usize = 32;
const TIME: Duration = Duration::from_secs(5);

/// `redis-benchmark` cannot follow each write with a `WAIT`, so this drives all alike.
fn write_until(master: &Node, after_each: &str, end: Instant) -> Result<usize> {
    let (socket, value) = (TcpStream::connect(master.address())?, noise(64, 0));
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(WAIT_TIMEOUT))?;
    let set = |_| {
        format!(
            "*3\r\n$3\r\nSET\r\n$16\r\n{}\r\n$64\r\n{value}\r\n{after_each}",
            key(fastrand::usize(..MILLION))
        )
    };
    let batches: Vec<String> = (0..64).map(|_| (0..PIPELINE).map(set).collect()).collect();
    let (mut replies, mut line, mut writes) = (BufReader::new(&socket), String::new(), 0);
    for batch in batches.iter().cycle().take_while(|_| Instant::now() < end) {
        (&socket).write_all(batch.as_bytes())?;
        for _ in 0..PIPELINE * (1 + usize::from(!after_each.is_empty())) {
            line.clear();
            replies.read_line(&mut line)?;
            ensure!(line == "+OK\r\n" || line == ":1\r\n", "a write failed: {line}");
        }
        writes += PIPELINE;
    }
    Ok(writes)
}

fn thousands_per_second(builder: NodeBuilder, after_each: &str) -> Result<f64> {
    let cluster = Cluster::masters(1).replicas_each(1).of(builder).start();
    wait_until("the replica counts", || {
        let info = cluster[0].client().fields("INFO replication");
        info.get("slotwise_durability").is_none_or(|mode| mode == "async")
            || info.get("slotwise_replica0").is_some_and(|replica| replica.contains("in_sync=1"))
    });
    let started = Instant::now();
    let writes: Result<usize> = std::thread::scope(|threads| {
        let clients: Vec<_> = (0..CLIENTS)
            .map(|_| threads.spawn(|| write_until(&cluster[0], after_each, started + TIME)))
            .collect();
        clients.into_iter().map(|client| client.join().ok().context("a client panicked")?).sum()
    });
    Ok(writes? as f64 / started.elapsed().as_secs_f64() / 1e3)
}

pub fn measure(report: &mut Report) -> Result<()> {
    const WAIT: &str = "*3\r\n$4\r\nWAIT\r\n$1\r\n1\r\n$1\r\n0\r\n";
    let rates = for_each(Subject::builds(), |build| {
        let confirming = standalone(build).option("durability", "replicated");
        Ok((thousands_per_second(standalone(build), "")?, thousands_per_second(confirming, "")?))
    })?;
    report.state(
        "Pipelined SET with a replica, `durability async`",
        "k/s",
        pick(&rates, |it| it.0),
    );
    report.state("The same under `durability replicated`", "k/s", pick(&rates, |it| it.1));
    let slowdown = pick(&rates, |(unconfirmed, confirmed)| unconfirmed / confirmed);
    report.bound("A confirmed SET's time, against `async`'s", "times", 2.0, slowdown);
    let micros = for_all(|subject| {
        let rate = match rates.get(&subject) {
            Some((_, confirmed)) => *confirmed,
            None => thousands_per_second(standalone(subject), WAIT)?,
        };
        Ok((1e3 / rate).into())
    })?;
    report.compare(
        "Time for each confirmed SET, against a peer with WAIT",
        "µs",
        Some(1.0),
        micros,
    );
    Ok(())
}
