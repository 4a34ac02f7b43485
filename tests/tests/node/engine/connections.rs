use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use slotwise_tests::{Client, Node, wait_eq, wait_until};

use super::{fill, node};

fn exchange(node: &Node, request: &[u8]) -> String {
    let mut socket = TcpStream::connect(node.address()).unwrap();
    socket.write_all(request).unwrap();
    let mut replies = String::new();
    socket.read_to_string(&mut replies).unwrap();
    replies
}

#[test]
fn a_client_that_closes_its_sending_half_still_has_every_request_answered() {
    let node = node().start();
    let mut socket = TcpStream::connect(node.address()).unwrap();
    socket.write_all(b"SAVE\r\nFLUSHALL\r\nSET k 1\r\n").unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    let mut replies = String::new();
    socket.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n".repeat(3));
}

#[test]
fn requests_wait_once_a_client_has_left_too_many_replies_unread() {
    let node = node().start();
    node.call("SETRANGE big 199999 x");
    let (mut deaf, mut observer) = (node.client(), node.client());
    let id = deaf.call("CLIENT ID");
    // One at a time, so that no batch is large.
    let mut sent = 0;
    while output_bytes(&mut observer, &id) < 64 << 20 {
        deaf.send("GET big");
        sent += 1;
        wait_until("the request to be run or held", || {
            observer.fields("INFO stats")["keyspace_hits"] == sent.to_string()
                || output_bytes(&mut observer, &id) >= 64 << 20
        });
    }
    (0..100).for_each(|_| {
        deaf.send("GET big");
        assert!(output_bytes(&mut observer, &id) < 65 << 20);
    });
    assert!((0..sent + 100).all(|_| deaf.receive().len() == 200_000));
}

fn output_bytes(observer: &mut Client, id: &str) -> usize {
    let line = observer.call(&format!("CLIENT LIST ID {id}"));
    line.split(' ').find_map(|field| field.strip_prefix("omem=")).unwrap().parse().unwrap()
}

#[test]
fn inline_and_array_requests_share_a_pipeline_in_either_protocol() {
    let node = node().start();
    let replies = exchange(
        &node,
        b"SET k \"a b\"\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\nGET no\nHELLO 3\nGET no\nQUIT\nPING\n",
    );
    assert!(replies.starts_with("+OK\r\n$3\r\na b\r\n$-1\r\n%7\r\n"), "{replies}");
    assert!(replies.ends_with("_\r\n+OK\r\n"), "{replies}");
}

#[test]
fn a_broken_request_is_named_and_ends_only_its_connection() {
    let node = node().start();
    let replies = exchange(&node, b"SET k v\r\n*1\r\n$-5\r\nDEL k\r\n");
    assert_eq!(replies, "+OK\r\n-ERR Protocol error: invalid bulk length\r\n");
    assert_eq!(node.call("GET k"), "v");
}

#[test]
fn a_client_may_send_a_whole_pipeline_before_it_reads() {
    let node = node().start();
    let word = "x".repeat(30_000);
    let replies = exchange(&node, (format!("ECHO {word}\n").repeat(3_000) + "QUIT\n").as_bytes());
    assert_eq!(replies.len(), format!("$30000\r\n{word}\r\n").len() * 3_000 + "+OK\r\n".len());
}

#[test]
fn a_scan_returns_every_lasting_key_while_others_come_and_go() {
    let node = node().start();
    fill(&node, "{tag}:", 600, 1, "");
    fill(&node, "spread:", 600, 1, "");
    let (mut client, mut cursor, mut seen) = (node.client(), 0u64, BTreeSet::new());
    for round in 0.. {
        let (next, keys): (u64, Vec<String>) =
            client.query(&format!("SCAN {cursor} COUNT 100 MATCH *:*"));
        seen.extend(keys);
        if next == 0 {
            break;
        }
        cursor = next;
        if round < 5 {
            fill(&node, &format!("{{tag}}{round}-"), 300, 1, "");
        }
    }
    assert_eq!(seen.len(), 1200);
}

#[test]
fn keys_that_nobody_reads_expire_and_are_announced() {
    let node = node().option("notify-keyspace-events", "Ex").start();
    let mut listener = node.client();
    listener.call("SUBSCRIBE __keyevent@0__:expired");
    fill(&node, "{tag}", 1000, 1, "PX 50");
    node.ok("SET lasting v EX 1000");
    wait_eq("the expired keys are gone", "1", || node.call("DBSIZE"));
    let announced: BTreeSet<_> = (0..1000).map(|_| listener.receive()).collect();
    assert_eq!(announced.len(), 1000);
}

#[test]
fn a_pause_holds_writes_and_expiry_but_not_reads() {
    let node = node().start();
    let (mut admin, mut writer) = (node.client(), node.client());
    admin.ok("MULTI");
    admin.call("SET brief v PX 1");
    admin.call("CLIENT PAUSE 100000 WRITE");
    assert_eq!(admin.call("EXEC"), "[OK, OK]");
    writer.send("SET k v");
    wait_eq("the writer is held", "1", || node.info("blocked_clients"));
    wait_eq("the key reads as expired", "nil", || admin.call("GET brief"));
    assert_eq!([admin.call("GET k"), admin.call("DBSIZE")], ["nil", "1"]);
    admin.ok("CLIENT UNPAUSE");
    assert_eq!(writer.receive(), "OK");
}
