//! Whether commands that Redis documents as O(1) or O(log n) stay cheap in a large collection.

use anyhow::{Context, Result};

use crate::load::{MILLION, Workload, fill};
use crate::report::{Figure, Report, for_each};
use crate::requests::cost;
use crate::subject::{SERVER_CORE, Subject, pin, single_node_cluster, standalone};

const SIZES: [usize; 2] = [10_000, MILLION];
/// Cache misses alone multiply the cost. A walk over the members would multiply it by a hundred.
const MAX_GROWTH: f64 = 10.0;

/// How to add a member, and commands on it. Each `#` is a member's number.
const CASES: &[(&str, &[&str])] = &[
    ("HSET big m# value", &["HGET big m#", "HINCRBY big n# 1", "HRANDFIELD big", "HDEL big n#"]),
    ("SADD big m#", &["SISMEMBER big m#", "SRANDMEMBER big", "SADD big n#", "SREM big n#"]),
    (
        "ZADD big # m#",
        &[
            "ZRANK big m#",
            "ZCOUNT big # +inf",
            "ZRANGE big # +inf BYSCORE LIMIT 0 1",
            "ZINCRBY big 1 m#",
        ],
    ),
    ("RPUSH big m#", &["LMOVE big big LEFT RIGHT", "LINDEX big -1", "LRANGE big -3 -1"]),
    ("XADD big #-1 field value", &["XRANGE big # + COUNT 1", "XREVRANGE big # - COUNT 1"]),
];

pub fn measure(report: &mut Report) -> Result<()> {
    for (add, commands) in CASES {
        let name = format!("Worst growth of cost from 10,000 to 1,000,000 {}s", verb(add));
        let figures = for_each(Subject::builds(), |build| worst_growth(build, add, commands))?;
        report.bound(&name, "times", MAX_GROWTH, figures);
    }
    Ok(())
}

fn verb(line: &str) -> &str {
    line.split(' ').next().unwrap_or_default()
}

fn worst_growth(build: Subject, add: &str, commands: &[&str]) -> Result<Figure> {
    let mut costs = Vec::new();
    for size in SIZES {
        let node = single_node_cluster(standalone(build));
        pin(&node, SERVER_CORE)?;
        fill(&node, size, |number| add.replace('#', &format!("{number:012}")))?;
        for command in commands {
            let command = &command.replace('#', "__rand_int__");
            let workload = Workload { command, requests: 100_000, pipeline: 32, spread: size };
            costs.push(cost(&node, &workload)?.value);
        }
    }
    let (small, large) = costs.split_at(commands.len());
    let growths = large.iter().zip(small).map(|(large, small)| large / small).zip(commands);
    let (value, command) = growths.max_by(|a, b| a.0.total_cmp(&b.0)).context("no commands")?;
    Ok(Figure { value, detail: verb(command).into() })
}
