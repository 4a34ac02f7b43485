//! Resident memory, and what an idle node costs.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use slotwise_tests::{Folder, Process};

use crate::load::{MILLION, Workload, fill, fill_strings, key, noise};
use crate::report::{Figure, Report, for_all, pick};
use crate::subject::{
    SERVER_CORE, cpu_seconds, pin, resident, resident_with_children, single_node_cluster,
    standalone,
};

pub fn per_key(report: &mut Report) -> Result<()> {
    let value = noise(16, 0);
    let five = |item: &dyn Fn(usize) -> String| (0..5).map(item).collect::<Vec<_>>().join(" ");
    for (name, target, verb, rest) in [
        ("16-byte value", 0.8, "SET", value.clone()),
        ("16-byte value with a TTL", 0.8, "SET", format!("{value} EX 100000")),
        ("hash of five", 1.0, "HSET", five(&|n| format!("field:{n} {value}"))),
        ("set of five", 1.0, "SADD", five(&|n| noise(16, n))),
        ("list of five", 1.0, "RPUSH", five(&|n| noise(16, n))),
        ("sorted set of five", 1.0, "ZADD", five(&|n| format!("{} {}", n * 1000, noise(16, n)))),
    ] {
        let figures = for_all(|server| {
            let node = single_node_cluster(standalone(server));
            let before = resident(&node)?;
            fill(&node, MILLION, |number| format!("{verb} {} {rest}", key(number)))?;
            Ok(((resident(&node)? - before) / MILLION as f64).into())
        })?;
        report.compare(&format!("Resident bytes for each key: {name}"), "B", Some(target), figures);
    }
    Ok(())
}

pub fn during_snapshot(report: &mut Report) -> Result<()> {
    let figures = for_all(|server| {
        let node = single_node_cluster(standalone(server));
        pin(&node, SERVER_CORE)?;
        fill_strings(&node, MILLION, 500)?;
        let command = format!("SET key:__rand_int__ {}", noise(500, 0));
        let workload =
            Workload { command: &command, requests: 100 * MILLION, pipeline: 32, spread: MILLION };
        let (folder, before) = (Folder::create(), resident_with_children(&node)?);
        let _overwrites = Process::spawn(&mut workload.program(&node), &folder.path().join("log"));
        let (started, mut peak) = (Instant::now(), before);
        node.call("BGSAVE");
        while node.info("rdb_bgsave_in_progress") == "1" {
            peak = peak.max(resident_with_children(&node)?);
            std::thread::sleep(Duration::from_millis(100));
        }
        ensure!(node.info("rdb_last_bgsave_status") == "ok", "BGSAVE failed");
        Ok(Figure {
            value: (peak / before - 1.0) * 100.0,
            detail: format!("in {:.1} s", started.elapsed().as_secs_f64()),
        })
    })?;
    report.compare("Extra memory during BGSAVE", "%", Some(0.2), figures);
    Ok(())
}

pub fn idle(report: &mut Report) -> Result<()> {
    const CONNECTIONS: usize = 10_000;
    const WATCHED: Duration = Duration::from_secs(10);
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    let costs = for_all(|server| {
        let node = single_node_cluster(standalone(server).option("maxclients", CONNECTIONS + 100));
        fill(&node, MILLION, |number| format!("SET {} value EX 100000", key(number)))?;
        let time_before = cpu_seconds(&node)?;
        std::thread::sleep(WATCHED);
        let share = (cpu_seconds(&node)? - time_before) / WATCHED.as_secs_f64();

        let before = resident(&node)?;
        let connect = |_| {
            let mut socket = TcpStream::connect(node.address())?;
            socket.write_all(b"PING\r\n")?;
            socket.read_exact(&mut [0; 7])?;
            Ok(socket)
        };
        let _open = (0..CONNECTIONS).map(connect).collect::<Result<Vec<_>>>()?;
        Ok(((resident(&node)? - before) / f64::from(1 << 20), share * 100.0))
    })?;
    report.bound("10,000 idle connections", "MiB", 100.0, pick(&costs, |it| it.0));
    report.bound("An idle node with 1,000,000 keys", "% of a core", 1.0, pick(&costs, |it| it.1));
    Ok(())
}
