//! Real clients and tools, against a cluster that is resharded and failed over under them.
//!
//! The programs are in tests/clients, whose README says how to install their libraries.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use slotwise_tests::{
    Cluster, Folder, Node, Port, Process, Writer, slot_of, tool, wait_for, wait_until,
};

const PROGRAMS: [&str; 5] =
    ["redis_py.py", "valkey_glide.py", "ioredis.js", "node-redis.js", "bullmq.js"];
/// The hash tag of BullMQ's queue.
const QUEUE: &str = "{jobs}";

struct Program {
    name: &'static str,
    process: Process,
}

impl Program {
    fn start(name: &'static str, seed: &Node, logs: &Folder) -> Self {
        let mut command =
            Command::new(tool(if name.ends_with(".py") { "python3" } else { "node" }));
        command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("clients").join(name));
        command.arg(seed.port().to_string());
        Self { name, process: Process::spawn(&mut command, &logs.path().join(name)) }
    }

    fn lines_starting(&self, word: &str) -> Vec<String> {
        self.process
            .log()
            .lines()
            .filter(|line| line.starts_with(word))
            .map(str::to_owned)
            .collect()
    }

    fn rounds(&self) -> usize {
        self.lines_starting("round").len()
    }
}

/// Every client, at work.
struct Clients {
    programs: [Program; PROGRAMS.len()],
    redis_rs: Writer,
}

impl Clients {
    fn wait_for_progress(&mut self) {
        let targets = self.programs.each_ref().map(|program| program.rounds() + 20);
        for (program, target) in self.programs.iter_mut().zip(targets) {
            wait_until(&format!("{} to go on", program.name), || {
                assert_eq!(program.process.exit_status(), None, "{} has ended", program.name);
                program.rounds() >= target
            });
        }
        self.redis_rs.wait_for_more(20);
    }

    fn expect_no_error_from(&mut self, change: &str) {
        self.wait_for_progress();
        for program in &self.programs {
            assert_eq!(program.lines_starting("error"), [""; 0], "{} in {change}", program.name);
        }
    }
}

fn run(program: &str, args: &str, logs: &Folder) -> String {
    let log = logs.path().join(format!("{program}-{}", fastrand::u32(..)));
    let mut process = Process::spawn(Command::new(tool(program)).args(args.split(' ')), &log);
    assert!(process.wait_for_exit().success(), "{program} {args}");
    process.log()
}

fn migrate(cluster: &Cluster, first: u16, last: u16, target: usize) {
    let (source, id) = (&cluster[cluster.master_of(first)], cluster[target].id());
    source.ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {first} {last} NODE {id}"));
    wait_until("the slots to move", || source.owner_of(last).as_ref() == Some(&id));
    cluster.wait_until_settled();
}

#[test]
fn client_libraries_carry_on_through_reshards_and_failovers() {
    let (mut cluster, logs) = (Cluster::masters(3).replicas_each(1).start(), Folder::create());
    let mut clients = Clients {
        programs: PROGRAMS.map(|name| Program::start(name, &cluster[0], &logs)),
        redis_rs: Writer::start(&cluster.addresses(), "redis-rs:"),
    };
    clients.expect_no_error_from("a steady cluster");

    let (from, to) = (cluster[0].id(), cluster[1].id());
    let ends = format!("--cluster-from {from} --cluster-to {to}");
    let reshard = format!("--cluster reshard {} {ends} --cluster-slots 100", cluster[0].address());
    run("redis-cli", &format!("{reshard} --cluster-yes"), &logs);
    cluster.wait_until_settled();
    clients.expect_no_error_from("a reshard key by key");

    let (slot, newcomer) = (slot_of(QUEUE), cluster.add(Node::slotwise()));
    cluster.wait_until_settled();
    migrate(&cluster, slot - 1000, slot + 1000, newcomer);
    let heir = cluster.add_replica(Node::slotwise(), newcomer);
    cluster.wait_until_settled();
    clients.expect_no_error_from("an atomic reshard to a new master");

    cluster[heir].ok("CLUSTER FAILOVER");
    wait_until("the replica to take over", || cluster[heir].is_master());
    cluster.wait_until_settled();
    clients.expect_no_error_from("a manual failover");

    // Connections break now, which a library may report; nothing acknowledged may be lost.
    cluster[newcomer].wait_until_caught_up_with(&cluster[heir]);
    assert!(cluster[heir].terminate().success());
    assert_eq!(cluster.master_of(slot), newcomer);
    clients.wait_for_progress();

    clients.programs.iter_mut().for_each(|program| program.process.signal(Signal::TERM));
    for Program { name, process } in &mut clients.programs {
        assert!(process.wait_for_exit().success(), "{name} did not find all that it wrote");
    }
    clients.redis_rs.stop().assert_nothing_lost(&mut cluster.client());
}

#[test]
fn redis_benchmark_runs_through_a_reshard_and_after_a_failover() {
    let (cluster, logs) = (Cluster::masters(3).replicas_each(1).start(), Folder::create());
    let args = format!("--cluster -p {} -c 6 -r 1000 --csv", cluster[0].port());
    let mut command = Command::new(tool("redis-benchmark"));
    command.args(args.split(' ')).args(["-t", "set", "-n", "3000000"]);
    let mut running = Process::spawn(&mut command, &logs.path().join("during"));
    let writes = |node: &Node| node.info("rdb_changes_since_last_save").parse::<u64>().unwrap();
    wait_until("the benchmark to write", || writes(&cluster[0]) > 100);
    migrate(&cluster, 0, 5400, 1);
    wait_until("the benchmark to be redirected", || {
        running.log().contains("configuration changed")
    });
    let before = writes(&cluster[1]);
    wait_until("the benchmark to go on", || writes(&cluster[1]) > before + 2000);
    assert_eq!(running.exit_status(), None);
    running.kill();

    cluster[4].ok("CLUSTER FAILOVER");
    wait_until("the replica to take over", || cluster[4].is_master());
    cluster.wait_until_settled();
    let report = run("redis-benchmark", &format!("{args} -n 200"), &logs);
    for test in ["GET", "LPOP", "SPOP", "HSET", "ZPOPMIN", "LRANGE_100", "MSET"] {
        assert!(report.contains(&format!("\n\"{test}")), "no {test} in {report}");
    }
    assert!(!report.to_lowercase().contains("error"), "{report}");
}

#[test]
fn redis_exporter_scrapes_masters_and_replicas_without_error() {
    let (cluster, logs) = (Cluster::masters(1).replicas_each(1).start(), Folder::create());
    cluster[0].call("XADD events 1 f v");
    cluster[0].ok("XGROUP CREATE events readers 0");
    cluster[1].wait_until_caught_up_with(&cluster[0]);
    let of_master =
        ["redis_connected_slaves 1", "redis_stream_length{db=\"db0\",stream=\"events\"} 1"];
    let of_replica = ["redis_master_link_up{"];
    for (node, options, expected) in [
        (&cluster[0], &["-check-single-streams", "events"][..], &of_master[..]),
        (&cluster[1], &[], &of_replica),
    ] {
        let port = Port::free();
        let address = format!("127.0.0.1:{}", port.number());
        let mut command = Command::new(tool("prometheus-redis-exporter"));
        command.args(["-redis.addr", &node.address().to_string(), "-web.listen-address", &address]);
        command.args(["-export-client-list", "-include-system-metrics"]).args(options);
        let exporter = Process::spawn(&mut command, &logs.path().join(node.id()));

        let mut socket = wait_for("the exporter to listen", || TcpStream::connect(&address).ok());
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut metrics = String::new();
        socket.read_to_string(&mut metrics).unwrap();
        let always = [
            "redis_up 1",
            "redis_exporter_last_scrape_error{err=\"\"} 0",
            "redis_cluster_state 1",
            "redis_db_keys{db=\"db0\"} 1",
            "redis_commands_total{cmd=\"xadd\"} 1",
            "redis_memory_used_bytes ",
        ];
        for line in always.iter().chain(expected) {
            assert!(metrics.contains(&format!("\n{line}")), "no {line} in {metrics}");
        }
        assert!(!exporter.log().contains("level=error"), "{}", exporter.log());
    }
}
