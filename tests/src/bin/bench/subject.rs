//! A server under measurement, and what the system says it costs.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use slotwise_tests::{Node, NodeBuilder, find_tool, wait_eq};

pub const SERVER_CORE: &str = "0";
pub const CLIENT_CORE: &str = "1";

static BASELINE: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| std::env::var_os("BENCH_BASELINE").map(PathBuf::from));
static REDIS: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
    let is_recent = |program: &PathBuf| {
        let banner = Command::new(program).arg("--version").output();
        banner.is_ok_and(|banner| String::from_utf8_lossy(&banner.stdout).contains(" v=8."))
    };
    ["redis-server-8", "redis-server"].into_iter().filter_map(find_tool).find(is_recent)
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Slotwise,
    /// Another build of Slotwise, if `BENCH_BASELINE` names one.
    Baseline,
    Valkey,
    Redis,
}

impl Subject {
    pub const PEERS: [Self; 2] = [Self::Valkey, Self::Redis];

    pub fn builds() -> Vec<Self> {
        [Self::Slotwise].into_iter().chain(BASELINE.as_ref().map(|_| Self::Baseline)).collect()
    }

    pub fn all() -> Vec<Self> {
        [&Self::builds()[..], &Self::PEERS].concat()
    }

    pub fn is_peer(self) -> bool {
        Self::PEERS.contains(&self)
    }

    pub fn check_programs() -> Result<()> {
        for name in ["valkey-server", "redis-benchmark", "taskset"] {
            ensure!(find_tool(name).is_some(), "`{name}` is not on PATH; install it");
        }
        ensure!(REDIS.is_some(), "put Redis 8 on PATH, as `redis-server-8` or `redis-server`");
        if let Some(path) = &*BASELINE {
            ensure!(path.is_file(), "BENCH_BASELINE must name a slotwise-node: {}", path.display());
        }
        Ok(())
    }
}

pub fn standalone(subject: Subject) -> NodeBuilder {
    let (builder, program) = match subject {
        Subject::Slotwise => (Node::slotwise().option("threads", 1), &None),
        Subject::Baseline => (Node::slotwise().option("threads", 1), &*BASELINE),
        Subject::Valkey => (Node::valkey(), &None),
        Subject::Redis => (Node::redis(), &*REDIS),
    };
    program.iter().fold(builder, NodeBuilder::program)
}

/// One cluster node that owns every slot.
pub fn single_node_cluster(builder: NodeBuilder) -> Node {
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
