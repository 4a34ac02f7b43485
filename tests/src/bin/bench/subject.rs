//! A server under measurement, and what the system says it costs.

use std::fs;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use slotwise_tests::{Node, NodeBuilder, Server, wait_eq};

pub const SERVER_CORE: &str = "0";
pub const CLIENT_CORE: &str = "1";

pub fn plain(server: Server) -> NodeBuilder {
    match server {
        Server::Slotwise => Node::builder(server).option("threads", 1),
        _ => Node::builder(server),
    }
}

/// One cluster node that owns every slot.
pub fn sole_owner(builder: NodeBuilder) -> Node {
    let node = builder.clustered().start();
    node.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_eq("the slots are served", "ok", || node.cluster_info("cluster_state"));
    node
}

pub fn pin(node: &Node, core: &str) -> Result<()> {
    let mut taskset = Command::new("taskset");
    taskset
        .args(["--all-tasks", "--cpu-list", "--pid", core, &node.pid().to_string()])
        .stdout(Stdio::null());
    ensure!(taskset.status()?.success(), "cannot pin the server to core {core}");
    Ok(())
}

/// User and system time of all its threads.
pub fn cpu_seconds(node: &Node) -> Result<f64> {
    let info = node.client().fields("INFO cpu");
    ["used_cpu_user", "used_cpu_sys"]
        .iter()
        .map(|field| Ok(info.get(*field).context("no CPU time")?.parse::<f64>()?))
        .sum()
}

fn bytes_in(path: &str, field: &str) -> Option<f64> {
    let text = fs::read_to_string(path).ok()?;
    let kibibytes: f64 = text
        .lines()
        .find_map(|line| line.strip_prefix(field))?
        .split_whitespace()
        .next()?
        .parse()
        .ok()?;
    Some(kibibytes * 1024.0)
}

pub fn resident(node: &Node) -> Result<f64> {
    bytes_in(&format!("/proc/{}/status", node.pid()), "VmRSS:")
        .context("cannot read the resident size")
}

/// The process and its forks, with each shared page counted once.
pub fn resident_with_children(node: &Node) -> Result<f64> {
    let pid = node.pid().to_string();
    let is_own = |other: &String| {
        let stat = fs::read_to_string(format!("/proc/{other}/stat")).unwrap_or_default();
        *other == pid
            || stat.rsplit(") ").next().and_then(|fields| fields.split(' ').nth(1)) == Some(&pid)
    };
    let processes =
        fs::read_dir("/proc")?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
    Ok(processes
        .filter(is_own)
        .filter_map(|pid| bytes_in(&format!("/proc/{pid}/smaps_rollup"), "Pss:"))
        .sum())
}
