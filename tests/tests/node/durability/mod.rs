//! `durability replicated`.

mod history;

use std::io::{ErrorKind, Write};
use std::net::{Shutdown, TcpStream};

use slotwise_tests::{
    Cluster, ClusterBuilder, Node, WAIT_TIMEOUT, key_in_slot, text, wait_eq, wait_until,
};

fn replicated(replicas: usize) -> ClusterBuilder {
    Cluster::masters(3).replicas_each(replicas).option("durability", "replicated")
}

fn in_sync_replicas(master: &Node) -> usize {
    master.call("INFO replication").matches("in_sync=1").count()
}

fn wait_until_in_sync(master: &Node, replicas: usize) {
    wait_eq("replicas to be in sync", replicas, || in_sync_replicas(master));
}

/// A bare socket, which can show that nothing has arrived on it.
struct Held {
    socket: TcpStream,
    parser: redis::Parser,
}

impl Held {
    /// Sends the lines as one pipeline, and returns once the node has run it and holds its replies.
    #[track_caller]
    fn send(node: &Node, lines: &[&str]) -> Self {
        let socket = TcpStream::connect(node.address()).unwrap();
        socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        let name = format!(" addr={} ", socket.local_addr().unwrap());
        let mut held = Self { socket, parser: redis::Parser::new() };
        held.socket.write_all(b"READONLY\r\n").unwrap();
        assert_eq!(held.receive(), "OK");
        held.socket.write_all(format!("{}\r\n", lines.join("\r\n")).as_bytes()).unwrap();
        wait_until("the reply to be held", || {
            node.call("CLIENT LIST").lines().any(|line| line.contains(&name) && is_waiting(line))
        });
        held
    }

    fn is_unanswered(&self) -> bool {
        self.socket.set_nonblocking(true).unwrap();
        let peeked = self.socket.peek(&mut [0]);
        self.socket.set_nonblocking(false).unwrap();
        peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    #[track_caller]
    fn receive(&mut self) -> String {
        text(&self.parser.parse_value(&self.socket).unwrap())
    }

    fn ends_unanswered(&mut self) -> bool {
        self.parser.parse_value(&self.socket).is_err_and(|error| !error.is_timeout())
    }
}

fn is_waiting(line: &str) -> bool {
    line.split(' ')
        .any(|field| field.strip_prefix("flags=").is_some_and(|flags| flags.contains('b')))
}

#[test]
fn replies_wait_in_order_for_every_in_sync_replica_and_no_reader_sees_the_write_sooner() {
    let mut cluster = replicated(2).option("cluster-node-timeout", 60_000).start();
    let (key, list, other) = (key_in_slot(0), key_in_slot(1), key_in_slot(2));
    wait_until_in_sync(&cluster[0], 2);
    cluster[0].ok(&format!("SET {other} old"));
    let mut popper = Held::send(&cluster[0], &[&format!("BLPOP {list} 0")]);

    cluster[6].freeze();
    let (master, quick_replica) = (&cluster[0], &cluster[3]);
    let increment = format!("INCR {key}");
    let script = format!("EVAL \"return redis.call('incr',KEYS[1])\" 1 {key}");
    let push = format!("RPUSH {list} item");
    let mut writer =
        Held::send(master, &[&increment, "PING", "MULTI", &increment, "EXEC", &script, &push]);
    quick_replica.wait_until_caught_up_with(master);
    let read = format!("GET {key}");
    let readers = [Held::send(master, &[&read]), Held::send(quick_replica, &[&read])];
    let mut counter = Held::send(master, &["DBSIZE"]);
    let mut scripted = Held::send(master, &["EVAL \"return redis.call('dbsize')\" 0"]);
    let queued = Held::send(master, &["MULTI", &format!("GET {other}"), "KEYS *", "EXEC"]);
    assert_eq!(master.call(&format!("GET {other}")), "old");
    let waiting = [&writer, &popper, &counter, &scripted, &queued];
    assert!(waiting.into_iter().chain(&readers).all(Held::is_unanswered));

    cluster[6].thaw();
    let replies: Vec<_> = (0..7).map(|_| writer.receive()).collect();
    assert_eq!(replies, ["1", "PONG", "OK", "QUEUED", "[2]", "3", "1"]);
    assert_eq!(readers.map(|mut reader| reader.receive()), ["3", "3"]);
    assert_eq!(popper.receive(), format!("[{list}, item]"));
    assert_eq!([counter.receive(), scripted.receive()], ["2", "2"]);
}

#[test]
fn requests_that_arrive_while_replies_are_held_are_run() {
    let mut cluster = replicated(1).option("cluster-node-timeout", 60_000).start();
    let increment = format!("INCR {}", key_in_slot(0));
    wait_until_in_sync(&cluster[0], 1);
    cluster[3].freeze();
    let mut held = Held::send(&cluster[0], &[&increment]);
    let more = format!("{increment}\r\n");
    held.socket.write_all(more.as_bytes()).unwrap();
    cluster[3].thaw();
    assert_eq!([held.receive(), held.receive()], ["1", "2"]);

    // One read takes only a part of this.
    held.socket.write_all(more.repeat(500).as_bytes()).unwrap();
    assert_eq!((0..500).map(|_| held.receive()).last().unwrap(), "502");

    held.socket.write_all(more.as_bytes()).unwrap();
    held.socket.shutdown(Shutdown::Write).unwrap();
    assert_eq!(held.receive(), "503");
}

#[test]
fn a_crashed_replica_is_left_behind_and_rejoins_by_itself() {
    let mut cluster = replicated(1).start();
    let write = format!("SET {} 1", key_in_slot(0));
    wait_until_in_sync(&cluster[0], 1);
    cluster[3].kill();
    cluster[0].ok(&write);
    cluster[0].ok("CONFIG SET min-replicas-to-write 1");
    assert!(cluster[0].call(&write).starts_with("-NOREPLICAS"));

    cluster[3].restart();
    wait_until_in_sync(&cluster[0], 1);
    cluster[0].ok(&write);

    // This write is admitted with a replica and left without one.
    cluster[3].freeze();
    let mut held = Held::send(&cluster[0], &[&write]);
    cluster[3].kill();
    assert!(held.ends_unanswered());
}

#[test]
fn a_deposed_master_hangs_up_on_a_write_that_async_acknowledges_and_loses() {
    let cluster =
        Cluster::masters(3).replicas_each(1).option("cluster-node-timeout", 2000).proxied().start();
    let key = key_in_slot(0);
    let depose = |master: usize, replica: usize| {
        wait_until("the replica to take over", || cluster[replica].is_master());
        cluster.heal();
        wait_until("the master to step down", || !cluster[master].is_master());
        cluster.wait_until_replicated();
    };
    let cut_off = |master: usize| {
        cluster.isolate(&[master]);
        // What a cut holds would arrive after it heals.
        cluster.client_proxy(master).close_connections();
    };

    cut_off(0);
    cluster[0].ok(&format!("SET {key} acknowledged"));
    depose(0, 3);
    assert_eq!(cluster[3].call(&format!("GET {key}")), "nil");

    cluster.nodes.iter().for_each(|node| node.ok("CONFIG SET durability replicated"));
    wait_until_in_sync(&cluster[3], 1);
    cut_off(3);
    let mut held = Held::send(&cluster[3], &[&format!("SET {key} unknown")]);
    depose(3, 0);
    assert!(held.ends_unanswered());
    assert_eq!(cluster[0].call(&format!("GET {key}")), "nil");
}

#[test]
fn switching_back_to_async_releases_the_held_replies() {
    let mut cluster = replicated(1).option("cluster-node-timeout", 60_000).start();
    wait_until_in_sync(&cluster[0], 1);
    cluster[3].freeze();
    let mut held = Held::send(&cluster[0], &[&format!("SET {} 1", key_in_slot(0))]);
    cluster[0].ok("CONFIG SET durability async");
    assert_eq!(held.receive(), "OK");
}
