//! Fills a server, and drives it with `redis-benchmark`.

use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::net::TcpStream;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use slotwise_tests::Node;

use crate::subject::CLIENT_CORE;

pub const MILLION: usize = 1_000_000;

/// 16 bytes, as `redis-benchmark` makes them of `key:__rand_int__`.
pub fn key(number: usize) -> String {
    format!("key:{number:012}")
}

/// Values that do not compress, as a run of one letter would.
pub fn noise(len: usize, seed: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(seed as u64);
    (0..len).map(|_| rng.alphanumeric()).collect()
}

/// Sends `count` commands in one pipeline. Each must answer with one line, or one short string.
pub fn fill(node: &Node, count: usize, command: impl Fn(usize) -> String + Sync) -> Result<()> {
    let socket = TcpStream::connect(node.address())?;
    std::thread::scope(|threads| {
        let sender = threads.spawn(|| {
            let mut out = BufWriter::new(&socket);
            for line in (0..count).map(&command) {
                write!(out, "*{}\r\n", line.split(' ').count())?;
                line.split(' ')
                    .try_for_each(|word| write!(out, "${}\r\n{word}\r\n", word.len()))?;
            }
            out.flush()
        });
        let is_header =
            |line: &io::Result<String>| line.as_ref().is_ok_and(|it| it.starts_with('$'));
        for reply in BufReader::new(&socket).lines().filter(|line| !is_header(line)).take(count) {
            let reply = reply?;
            if reply.starts_with('-') {
                socket.shutdown(std::net::Shutdown::Both)?;
                bail!("filling the server failed: {reply}");
            }
        }
        Ok(sender.join().ok().context("the sender panicked")??)
    })
}

pub fn fill_strings(node: &Node, count: usize, value_len: usize) -> Result<()> {
    let values: Vec<_> = (0..1024).map(|seed| noise(value_len, seed)).collect();
    fill(node, count, |number| format!("SET {} {}", key(number), values[number % values.len()]))
}

pub struct Workload<'a> {
    pub command: &'a str,
    pub requests: usize,
    pub pipeline: usize,
    /// `__rand_int__` stays below this.
    pub spread: usize,
}

pub struct Throughput {
    pub per_second: f64,
    pub p50_millis: f64,
    pub p99_millis: f64,
}

impl Workload<'_> {
    pub fn program(&self, node: &Node) -> Command {
        let mut program = Command::new("taskset");
        program.args(["--cpu-list", CLIENT_CORE, "redis-benchmark", "--csv", "-c", "50"]);
        for (flag, number) in [
            ("-p", node.port().into()),
            ("-n", self.requests),
            ("-P", self.pipeline),
            ("-r", self.spread),
        ] {
            program.args([flag, &number.to_string()]);
        }
        program.args(self.command.split(' '));
        program
    }

    pub fn run(&self, node: &Node) -> Result<Throughput> {
        let output = self.program(node).output()?;
        ensure!(
            output.status.success(),
            "redis-benchmark failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        let table = String::from_utf8(output.stdout)?;
        let row = table.lines().last().unwrap_or_default().split(',');
        let numbers: Vec<f64> =
            row.filter_map(|cell| cell.trim_matches('"').parse().ok()).collect();
        let [per_second, _mean, _min, p50_millis, _p95, p99_millis, _max] = numbers[..] else {
            bail!("redis-benchmark printed no result: {table}");
        };
        Ok(Throughput { per_second, p50_millis, p99_millis })
    }
}
