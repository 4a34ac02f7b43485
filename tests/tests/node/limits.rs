//! Each limit gives a clear refusal, on a node whose memory is capped.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crc_fast::CrcAlgorithm;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use slotwise_tests::{Client, Node, NodeBuilder, WAIT_TIMEOUT, wait_eq, wait_for};

const ADDRESS_SPACE_LEFT: u64 = 256 << 20;
const MAX_RESIDENT: u64 = 128 << 20;

/// An allocation for a length that is merely claimed would end this node.
struct Capped(Node);

impl Capped {
    fn start(builder: NodeBuilder) -> Self {
        let capped = Self(builder.start());
        let cap = Some(capped.bytes("VmSize") + ADDRESS_SPACE_LEFT);
        let pid = Pid::from_raw(capped.0.pid() as i32);
        prlimit(pid, Resource::As, Rlimit { current: cap, maximum: cap }).unwrap();
        capped
    }

    fn bytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
    }

    fn assert_unharmed(&self) {
        assert_eq!(self.0.call("PING"), "PONG");
        assert!(self.bytes("VmHWM") < MAX_RESIDENT, "peak of {} bytes", self.bytes("VmHWM"));
        assert!(!self.0.log().contains("This is a bug"));
    }
}

fn send(address: SocketAddr, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    // The node may hang up before it has read everything.
    let _ = socket.write_all(bytes.as_ref());
    socket
}

/// What the node says before it hangs up.
fn last_words(mut socket: TcpStream) -> String {
    let mut words = Vec::new();
    if let Err(error) = socket.read_to_end(&mut words) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&words).trim_end().to_owned()
}

#[test]
fn a_request_is_refused_by_its_header_and_a_claim_costs_nothing() {
    let capped = Capped::start(Node::slotwise().option("requirepass", "a"));
    let address = capped.0.address();
    for (request, refusal) in [
        ("*11\r\n", "unauthenticated multibulk length"),
        ("*1\r\n$16385\r\n", "unauthenticated bulk length"),
        ("AUTH a\r\n*2147483648\r\n", "invalid multibulk length"),
        ("AUTH a\r\n*1\r\n$536870913\r\n", "invalid bulk length"),
        (&"x".repeat(65_537), "too big inline request"),
    ] {
        let words = last_words(send(address, request));
        assert!(words.ends_with(&format!("-ERR Protocol error: {refusal}")), "{words}");
    }
    let claim = "AUTH a\r\n*2147483647\r\n$536870912\r\nx";
    for mut claimant in [(); 50].map(|()| send(address, claim)).iter() {
        claimant.read_exact(&mut [0; 5]).unwrap();
    }
    capped.assert_unharmed();
}

#[test]
fn a_client_that_fills_a_buffer_is_dropped() {
    let node = Node::slotwise().option("client-query-buffer-limit", "2mb");
    let capped = Capped::start(node.option("client-output-buffer-limit", "normal 4mb 0 0"));
    let (node, megabyte) = (&capped.0, "x".repeat(1 << 20));
    let set = format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1048576\r\n{megabyte}\r\n");
    last_words(send(node.address(), format!("MULTI\r\n{}", set.repeat(4))));
    node.wait_for_log("over its client-query-buffer-limit");

    node.client().call_args(&["SET", "k", &megabyte]);
    let _deaf = send(node.address(), "GET k\r\n".repeat(2000));
    node.wait_for_log("over its client-output-buffer-limit");
    capped.assert_unharmed();
}

#[test]
fn scripts_patterns_and_bus_frames_stay_within_the_cap() {
    let capped = Capped::start(Node::slotwise().option("lua-memory-limit", "16mb").clustered());
    let (node, mut client) = (&capped.0, capped.0.client());
    let doubling = "local text = 'x' while true do text = text .. text end";
    assert_eq!(client.call_args(&["EVAL", doubling, "0"]), "-ERR not enough memory");
    for nested in ["cjson.decode(('['):rep(1e6))", "cmsgpack.unpack(('\\145'):rep(1e6))"] {
        assert!(client.call_args(&["EVAL", nested, "0"]).contains("many nested"), "{nested}");
    }

    let mut listener = node.client();
    listener.call(&format!("PSUBSCRIBE {}b", "a*".repeat(1000)));
    assert_eq!(client.call(&format!("PUBLISH {} m", "a".repeat(10_000))), "0");

    let bus = SocketAddr::new(node.address().ip(), node.bus_port());
    let ping_of_four_gigabytes = [b"RCmb\xff\xff\xff\xff\0\x01".as_slice(), &[0; 4096]].concat();
    assert_eq!(last_words(send(bus, ping_of_four_gigabytes)), "");
    assert_eq!(node.cluster_info("slotwise_unreadable_messages"), "1");
    capped.assert_unharmed();
}

#[test]
fn unauthenticated_connections_make_way_for_a_client_that_authenticates() {
    let node = Node::slotwise().option("requirepass", "a").start();
    let mut member = node.client();
    let connect = || Client::connect(node.address()).unwrap();
    let [mut oldest, mut newest] = [connect(), connect()];
    assert!(newest.call("PING").starts_with("-NOAUTH"));
    wait_eq("only these to be connected", "3", || {
        member.fields("INFO clients")["connected_clients"].clone()
    });
    member.ok("CONFIG SET maxclients 3");

    let mut newcomer = wait_for("a place", || {
        let mut client = connect();
        (client.try_call("AUTH a").ok()? == "OK").then_some(client)
    });
    assert!(oldest.try_receive().is_err_and(|error| !error.is_timeout()));
    assert_eq!([member.call("PING"), newcomer.call("PING")], ["PONG", "PONG"]);
}

fn restore(node: &Node, body: &[u8]) -> String {
    let mut payload = [body, &10u16.to_le_bytes()].concat();
    payload.extend(crc_fast::checksum(CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    node.client().call_args(&[&b"RESTORE"[..], b"k", b"0", &payload, b"REPLACE"])
}

fn rdb_length(length: usize) -> Vec<u8> {
    [&[0x81][..], &(length as u64).to_be_bytes()].concat()
}

#[test]
fn a_payload_gets_no_memory_for_what_it_only_claims() {
    let capped = Capped::start(Node::slotwise());
    let (string, compressed) = (0, 0xc3);
    let claim = rdb_length(500 << 20);
    let expands = [&[string, compressed, 2][..], &claim, b"\0x"].concat();
    for body in (0..=21).map(|kind| [&[kind], &claim[..], b"\x01x"].concat()).chain([expands]) {
        assert!(restore(&capped.0, &body).starts_with("-ERR Bad data format"), "{body:?}");
    }
    let refusal = restore(&capped.0, &[&[string], &rdb_length(1 << 40)[..]].concat());
    assert!(refusal.contains("536870912"), "{refusal}");
    assert_eq!(restore(&capped.0, b"\0\x01x"), "OK");
    capped.assert_unharmed();
}

/// A list of empty items in compressed listpacks, each of which expands to 1 MB.
fn compressed_list(listpacks: usize) -> Vec<u8> {
    const COPIES: usize = 3900;
    // Copies 264 bytes from two bytes back, which is where the last item starts.
    let (empty_item, copy) = (b"\x80\x01", b"\xe0\xff\x01");
    let size = 8 + 264 * COPIES + 1;
    let start = [&[7][..], &(size as u32).to_le_bytes(), b"\xff\xff", empty_item].concat();
    let lzf = [start, copy.repeat(COPIES), b"\0\xff".into()].concat();
    let listpack = [vec![2, 0xc3], rdb_length(lzf.len()), rdb_length(size), lzf].concat();
    [vec![18], rdb_length(listpacks), listpack.repeat(listpacks)].concat()
}

#[test]
fn a_payload_cannot_expand_without_bound() {
    let node = Node::slotwise().option("proto-max-bulk-len", "1mb");
    let capped = Capped::start(node);
    assert_eq!(restore(&capped.0, &compressed_list(1)), "OK");
    assert_eq!(
        restore(&capped.0, &compressed_list(80)),
        "-ERR Bad data format: the payload expands to more than 4 times proto-max-bulk-len"
    );
    assert_eq!(capped.0.call("LLEN k"), "514801");
    capped.assert_unharmed();
}
