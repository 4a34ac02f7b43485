//! The server's CPU time for each request.

use anyhow::Result;
use slotwise_tests::{Node, wait_eq};

use crate::load::{MILLION, Workload, fill_strings, noise};
use crate::report::{Figure, Report, for_both, medians};
use crate::subject::{CLIENT_CORE, SERVER_CORE, cpu_seconds, pin, plain, sole_owner};

const ROUNDS: usize = 3;
const SCRIPT: &str = "return redis.call('SET', KEYS[1], ARGV[1])";

pub fn cost(node: &Node, workload: &Workload) -> Result<Figure> {
    let before = cpu_seconds(node)?;
    let speed = workload.run(node)?;
    Ok(Figure {
        value: (cpu_seconds(node)? - before) * 1e6 / workload.requests as f64,
        detail: format!(
            "{:.0}k/s, p50 {:.2} ms, p99 {:.2} ms",
            speed.per_second / 1e3,
            speed.p50_millis,
            speed.p99_millis
        ),
    })
}

fn filled(builder: slotwise_tests::NodeBuilder) -> Result<Node> {
    let node = sole_owner(builder);
    pin(&node, SERVER_CORE)?;
    fill_strings(&node, MILLION, 64)?;
    Ok(node)
}

fn compare(
    report: &mut Report,
    name: &str,
    target: f64,
    nodes: [&Node; 2],
    workload: &Workload,
) -> Result<()> {
    report.compare(name, "µs", Some(target), medians(ROUNDS, |side| cost(nodes[side], workload))?);
    Ok(())
}

pub fn strings(report: &mut Report) -> Result<()> {
    let nodes = for_both(|server| filled(plain(server)))?;
    let set = format!("SET key:__rand_int__ {}", noise(64, 0));
    for (form, pipeline, requests, target) in
        [("not pipelined", 1, 200_000, 0.9), ("pipelines of 32", 32, 2 * MILLION, 0.6)]
    {
        for command in ["GET key:__rand_int__", &set] {
            let workload = Workload { command, requests, pipeline, spread: MILLION };
            compare(
                report,
                &format!("{}, {form}", &command[..3]),
                target,
                nodes.each_ref(),
                &workload,
            )?;
        }
    }
    Ok(())
}

pub fn collections(report: &mut Report) -> Result<()> {
    let nodes = for_both(|server| filled(plain(server)))?;
    let value = noise(64, 0);
    let [sha, _] =
        nodes.each_ref().map(|node| node.client().call_args(&["SCRIPT", "LOAD", SCRIPT]));
    for (command, spread) in [
        (format!("HSET hash:__rand_int__ field:__rand_int__ {value}"), MILLION / 10),
        (format!("LPUSH list:__rand_int__ {value}"), MILLION / 10),
        ("SADD set:__rand_int__ member:__rand_int__".into(), MILLION / 10),
        ("ZADD zset:__rand_int__ __rand_int__ member:__rand_int__".into(), MILLION / 10),
        (format!("XADD stream:__rand_int__ * field {value}"), MILLION / 10),
        (format!("EVALSHA {sha} 1 key:__rand_int__ {value}"), MILLION),
    ] {
        let workload = Workload { command: &command, requests: MILLION / 2, pipeline: 32, spread };
        let name = format!("{}, pipelines of 32", command.split(' ').next().unwrap_or_default());
        compare(report, &name, 1.0, nodes.each_ref(), &workload)?;
    }
    drop(nodes);

    let pairs = for_both(|server| {
        let builder =
            plain(server).option("appendonly", "yes").option("auto-aof-rewrite-percentage", 0);
        let (master, replica) = (filled(builder)?, plain(server).clustered().start());
        pin(&replica, CLIENT_CORE)?;
        replica.ok(&format!("CLUSTER MEET 127.0.0.1 {}", master.port()));
        wait_eq("the replica follows", "OK", || {
            replica.call(&format!("CLUSTER REPLICATE {}", master.id()))
        });
        replica.wait_until_caught_up_with(&master);
        Ok((master, replica))
    })?;
    let command = format!("SET key:__rand_int__ {value}");
    let workload = Workload { command: &command, requests: MILLION, pipeline: 32, spread: MILLION };
    compare(
        report,
        "SET with a replica and the AOF, pipelines of 32",
        1.0,
        [&pairs[0].0, &pairs[1].0],
        &workload,
    )
}
