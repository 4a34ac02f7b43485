use std::io::{Read, Write};
use std::net::TcpStream;

use slotwise_tests::Port;

use super::node;

pub fn get(port: u16, path: &str) -> String {
    let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    write!(socket, "GET {path} HTTP/1.1\r\nHost: node\r\n\r\n").unwrap();
    let mut response = String::new();
    socket.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn metrics_and_probes_are_served() {
    let port = Port::free();
    let node = node().option("metrics-port", port.number()).start();
    node.ok("MSET a 1 b 2");
    node.call("INCRBY a x");
    let metrics = get(port.number(), "/metrics");
    for line in [
        "redis_db_keys{db=\"db0\"} 2\n",
        "redis_commands_total{cmd=\"mset\"} 1\n",
        "redis_commands_failed_calls_total{cmd=\"incrby\"} 1\n",
        "redis_commands_latencies_usec_bucket{cmd=\"mset\",le=\"+Inf\"} 1\n",
        "redis_memory_used_bytes ",
    ] {
        assert!(metrics.contains(line), "no {line} in {metrics}");
    }
    for (path, status) in [("/healthz", "200"), ("/readyz", "200"), ("/", "404")] {
        assert!(get(port.number(), path).starts_with(&format!("HTTP/1.1 {status}")), "{path}");
    }
}

#[test]
fn a_monitor_sees_commands_with_their_arguments_escaped() {
    let node = node().start();
    let mut monitor = node.client();
    monitor.ok("MONITOR");
    node.client().call_args(&["SET", "k", "a\r\n\"b\""]);
    let line = monitor.receive();
    assert!(line.ends_with(r#"] "SET" "k" "a\r\n\"b\"""#), "{line}");
}

#[test]
fn command_tells_clients_where_the_keys_are() {
    let node = node().start();
    assert!(
        node.call("COMMAND INFO mset")
            .starts_with("[[mset, -3, [write, denyoom], 1, -1, 2, [@write, @string, @slow]")
    );
    assert_eq!(node.call("COMMAND GETKEYS RENAME a b"), "[a, b]");
}

#[test]
fn a_slow_command_enters_the_latency_monitor_and_debug_needs_permission() {
    assert!(node().start().call("DEBUG SLEEP 0").starts_with("-ERR DEBUG command not allowed"));
    let node = node().option("enable-debug-command", "yes").start();
    node.ok("CONFIG SET latency-monitor-threshold 20");
    node.ok("DEBUG SLEEP 0.05");
    let history: Vec<(u64, u64)> = node.client().query("LATENCY HISTORY command");
    assert!(history.iter().any(|(_, millis)| *millis >= 50), "{history:?}");
    assert_eq!(node.call("LATENCY RESET command"), "1");
}
