//! The server's CPU time for each request.

use anyhow::Result;
use slotwise_tests::{Node, wait_eq};

use crate::load::{MILLION, Workload, fill_strings, noise};
use crate::report::{Figure, Report, for_all, medians};
use crate::subject::{
    CLIENT_CORE, SERVER_CORE, Subject, cpu_seconds, pin, single_node_cluster, standalone,
};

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
    let node = single_node_cluster(builder);
    pin(&node, SERVER_CORE)?;
    fill_strings(&node, MILLION, 64)?;
    Ok(node)
}

fn compare<'a>(
    report: &mut Report,
    name: &str,
    target: f64,
    node_of: impl Fn(Subject) -> &'a Node,
    workload: &Workload,
) -> Result<()> {
    report.compare(name, "µs", Some(target), medians(ROUNDS, |it| cost(node_of(it), workload))?);
    Ok(())
}

pub fn strings(report: &mut Report) -> Result<()> {
    let nodes = for_all(|server| filled(standalone(server)))?;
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
                |it| &nodes[&it],
                &workload,
            )?;
        }
    }
    Ok(())
}

pub fn collections(report: &mut Report) -> Result<()> {
    let nodes = for_all(|server| filled(standalone(server)))?;
    let value = noise(64, 0);
    let load = |node: &Node| node.client().call_args(&["SCRIPT", "LOAD", SCRIPT]);
    let sha = nodes.values().map(load).collect::<Vec<_>>().remove(0);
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
        compare(report, &name, 1.0, |it| &nodes[&it], &workload)?;
    }
    drop(nodes);

    let pairs = for_all(|server| {
        let builder =
            standalone(server).option("appendonly", "yes").option("auto-aof-rewrite-percentage", 0);
        let (master, replica) = (filled(builder)?, standalone(server).clustered().start());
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
        |it| &pairs[&it].0,
        &workload,
    )
}
