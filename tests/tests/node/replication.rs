//! Replication between standalone servers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use slotwise_tests::{Dataset, Node, NodeBuilder, Port, Proxy, RandomWrites, wait_eq, wait_until};

fn replica_of(master: SocketAddr) -> NodeBuilder {
    Node::slotwise().option("replicaof", format!("{} {}", master.ip(), master.port()))
}

fn pair() -> (Node, Node) {
    let master = Node::slotwise().start();
    let replica = replica_of(master.address()).start();
    replica.wait_until_caught_up_with(&master);
    (master, replica)
}

#[track_caller]
fn assert_copies(replica: &Node, master: &Node) {
    replica.wait_until_caught_up_with(master);
    Dataset::of([replica]).assert_same_as(&Dataset::of([master]), "the replica");
}

fn syncs(master: &Node) -> [String; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| master.info(field))
}

/// Values that do not compress, so that a snapshot is as large as they are.
fn fill(node: &Node, keys: usize, bytes: usize) {
    let (mut client, mut rng) = (node.client(), fastrand::Rng::with_seed(1));
    let mut value = vec![0; bytes];
    for key in 0..keys {
        rng.fill(&mut value);
        assert_eq!(client.call_args(&[b"SET", format!("bulk{key}").as_bytes(), &value]), "OK");
    }
}

#[test]
fn a_chain_of_replicas_copies_writes_made_before_during_and_after_their_syncs() {
    let (master, mut writes) = (Node::slotwise().start(), RandomWrites::new(1));
    writes.send_to(&master, 500);
    let middle = replica_of(master.address()).start();
    let last = replica_of(middle.address()).start();
    writes.send_to(&master, 1000);
    assert_copies(&middle, &master);
    assert_copies(&last, &master);
    assert!(last.call("SET a 1").starts_with("-READONLY"));
    let role = format!("[slave, 127.0.0.1, {}, connected, ", middle.port());
    assert!(last.call("ROLE").starts_with(&role), "{}", last.call("ROLE"));
}

#[test]
fn a_broken_link_resumes_within_the_backlog_and_starts_over_beyond_it() {
    let master = Node::slotwise().option("repl-backlog-size", "64kb").start();
    let proxy = Proxy::to(master.address());
    let replica = replica_of(proxy.address()).start();
    for (bytes, expected) in [(1_000, ["1", "1"]), (500_000, ["2", "1"])] {
        replica.wait_until_caught_up_with(&master);
        proxy.cut();
        proxy.close_connections();
        wait_eq("the master to lose its replica", "0", || master.info("connected_slaves"));
        fill(&master, 1, bytes);
        proxy.heal();
        assert_copies(&replica, &master);
        assert_eq!(syncs(&master), expected);
    }
}

#[test]
fn after_a_promotion_the_others_resume_unless_they_have_diverged() {
    let (old, promoted) = pair();
    let sibling = replica_of(old.address()).start();
    old.ok("SET shared 1");
    assert_copies(&promoted, &old);
    assert_copies(&sibling, &old);
    old.ok("CONFIG SET repl-ping-replica-period 3600");
    wait_eq("equal offsets", old.info("master_repl_offset"), || {
        promoted.info("master_repl_offset")
    });
    promoted.ok("REPLICAOF NO ONE");
    promoted.ok("SET after 1");
    let follow = format!("REPLICAOF 127.0.0.1 {}", promoted.port());
    sibling.ok(&follow);
    assert_copies(&sibling, &promoted);
    assert_eq!(syncs(&promoted), ["0", "1"]);

    old.ok("SET stray 1");
    old.ok(&follow);
    assert_copies(&old, &promoted);
    assert_eq!(syncs(&promoted), ["1", "1"]);
}

#[test]
fn either_end_resumes_after_a_restart_from_either_kind_of_file() {
    for (option, value) in [("appendonly", "yes"), ("save", "3600 1")] {
        let mut master = Node::slotwise().option(option, value).start();
        let mut replica = replica_of(master.address()).option(option, value).start();
        master.call("INCR n");
        assert_copies(&replica, &master);
        assert!(replica.terminate().success());
        master.call("INCR n");
        replica.restart();
        assert_copies(&replica, &master);
        assert_eq!(syncs(&master), ["1", "1"], "with {option}");

        assert!(master.terminate().success());
        master.restart();
        master.call("INCR n");
        assert_copies(&replica, &master);
        assert_eq!(syncs(&master), ["0", "1"], "with {option}");
        assert_eq!(replica.call("GET n"), "3");
    }
}

#[test]
fn a_full_sync_that_breaks_off_leaves_the_old_copy() {
    let master = Node::slotwise().option("rdbcompression", "no").start();
    master.ok("SET arriving 1");
    // With little memory to spare, the snapshot goes through a file.
    for maxmemory in ["0", "16mb"] {
        let replica = Node::slotwise().option("maxmemory", maxmemory).start();
        fill(&replica, 1, 2_500_000);
        let proxy = Proxy::to(master.address());
        proxy.stall_at("arriving");
        replica.ok(&format!("REPLICAOF 127.0.0.1 {}", proxy.port()));
        proxy.wait_until_stalled();
        wait_eq("the sync to begin", "1", || replica.info("master_sync_in_progress"));
        proxy.cut();
        proxy.close_connections();
        wait_eq("the sync to fail", "0", || replica.info("master_sync_in_progress"));
        assert_eq!(replica.call("KEYS *"), "[bulk0]");
        proxy.heal();
        assert_copies(&replica, &master);
    }
}

#[test]
fn full_syncs_replace_the_append_only_file_only_by_a_whole_copy() {
    let (large, small) = (Node::slotwise().start(), Node::slotwise().start());
    large.call("EVAL \"for n = 1, 60000 do redis.call('SET', n, n) end\" 0");
    small.ok("SET small 1");
    let mut replica =
        Node::slotwise().option("maxmemory", "16mb").option("appendonly", "yes").start();
    fill(&replica, 1, 2_500_000);
    let rewrites = |node: &Node| node.info("aof_rewrites").parse::<u32>().unwrap();
    let follow = |master: &Node| {
        replica.ok(&format!("REPLICAOF 127.0.0.1 {}", master.port()));
        replica.wait_until_caught_up_with(master);
    };
    let wait_for_base = || {
        wait_until("the new base", || {
            let info = replica.client().fields("INFO persistence");
            info["aof_rewrite_in_progress"] == "0" && info["aof_rewrite_scheduled"] == "0"
        })
    };

    // With so little memory the old keys go first, and that empty state must not be saved.
    let before = rewrites(&replica);
    follow(&large);
    wait_for_base();
    assert_eq!(rewrites(&replica), before + 1);

    [&small, &large, &small].into_iter().for_each(follow);
    wait_for_base();
    replica.restart();
    assert_eq!(replica.call("KEYS *"), "[small]");
}

#[test]
fn a_stalled_snapshot_is_spooled_while_the_master_goes_on() {
    let master =
        Node::slotwise().option("rdbcompression", "no").option("rdbchecksum", "no").start();
    fill(&master, 24, 1 << 20);
    let proxy = Proxy::to(master.address());
    proxy.stall_at("redis-ver");
    let replica = replica_of(proxy.address()).option("rdbchecksum", "no").start();
    proxy.wait_until_stalled();
    master.call("APPEND bulk7 more");
    // A spool file has no name, so only the process's open files show it.
    wait_until("a spool file", || {
        let open = std::fs::read_dir(format!("/proc/{}/fd", master.pid())).unwrap().flatten();
        open.filter_map(|fd| std::fs::read_link(fd.path()).ok())
            .any(|file| file.starts_with(master.dir()))
    });
    proxy.heal();
    replica.wait_until_caught_up_with(&master);
    assert_eq!(replica.call("DBSIZE"), "24");
    assert_eq!(replica.call("GETRANGE bulk7 -4 -1"), "more");
    assert_eq!(syncs(&master), ["1", "0"]);
}

/// Plays a master up to its answer to `PSYNC`.
fn accept_replica(listener: &TcpListener) -> TcpStream {
    let (mut link, _) = listener.accept().unwrap();
    for line in BufReader::new(link.try_clone().unwrap()).lines() {
        match line.unwrap().as_str() {
            "slotwise-node" => link.write_all(b"-ERR Unrecognized REPLCONF option\r\n").unwrap(),
            "listening-port" => link.write_all(b"+OK\r\n").unwrap(),
            "PSYNC" => break,
            _ => {}
        }
    }
    write!(link, "+FULLRESYNC {} 0\r\n", "a".repeat(40)).unwrap();
    link
}

#[test]
fn a_damaged_snapshot_is_refused_and_an_unknown_command_stops_replication() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let follow = format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port());
    let replica = Node::slotwise().start();
    replica.ok("SET kept 1");
    replica.ok(&follow);
    let mut link = accept_replica(&listener);
    link.write_all(b"$18\r\nREDIS0010\xffchecksum").unwrap();
    wait_until("the refusal", || replica.info("slotwise_link_problem").contains("checksum"));
    assert_eq!(replica.call("GET kept"), "1");

    replica.ok("REPLICAOF NO ONE");
    replica.ok(&follow);
    let mut link = accept_replica(&listener);
    link.write_all(b"$18\r\nREDIS0010\xff\0\0\0\0\0\0\0\0SET a 1\r\nHNEW a b\r\nSET a 2\r\n")
        .unwrap();
    wait_until("the stop", || replica.info("slotwise_replication_error").contains("HNEW"));
    assert_eq!(replica.call("GET a"), "1");
    assert_eq!(replica.info("slave_repl_offset"), "9");
    assert_eq!(replica.info("slotwise_synced"), "0");
}

#[test]
fn a_replica_that_is_stuck_behind_a_script_can_be_forced_to_stop() {
    let (master, mut replica) = pair();
    replica.ok("CONFIG SET shutdown-timeout 1 busy-reply-threshold 1");
    let mut looping = replica.client();
    looping.send_args(&["EVAL", "redis.call('get', KEYS[1]) while true do end", "1", "key"]);
    wait_until("the script to run", || replica.call("PING").starts_with("-BUSY"));
    let mut writer = master.client();
    writer.ok("SET key value");
    assert_eq!(writer.call("WAIT 1 100"), "0");
    replica.client().try_call("SHUTDOWN NOSAVE NOW FORCE").unwrap_err();
    assert!(replica.wait_for_exit().success());
}

#[test]
fn wait_counts_the_replicas_that_have_the_write() {
    let master = Node::slotwise().option("appendonly", "yes").start();
    let mut replica = replica_of(master.address()).option("appendonly", "yes").start();
    let mut client = master.client();
    client.ok("SET a 1");
    assert_eq!(client.call("WAIT 1 0"), "1");
    assert_eq!(client.call("WAITAOF 1 1 0"), "[1, 1]");
    assert!(replica.call("WAIT 1 0").starts_with("-ERR WAIT cannot be used with replica"));

    replica.freeze();
    client.ok("SET a 2");
    assert_eq!(client.call("WAIT 1 50"), "0");
    assert_eq!(client.call("WAITAOF 1 0 0"), "[1, 0]");
    client.send("WAIT 1 0");
    wait_eq("the client to wait", "1", || master.info("blocked_clients"));
    master.ok("REPLICAOF 127.0.0.1 0");
    assert!(client.receive().starts_with("-UNBLOCKED"));
}

#[test]
fn failover_swaps_the_roles_or_times_out() {
    let (master, mut replica) = pair();
    replica.freeze();
    master.ok("SET a 1");
    master.ok("FAILOVER TIMEOUT 50");
    master.ok("SET a 2");
    wait_eq("the failover to end", "no-failover", || master.info("master_failover_state"));
    assert!(master.is_master());

    master.ok("FAILOVER");
    assert_eq!(master.info("master_failover_state"), "waiting-for-sync");
    let mut held = master.client();
    held.send("SET a 3");
    replica.thaw();
    assert!(held.receive().starts_with("-READONLY"));
    assert_eq!(replica.call("INCR a"), "3");
    assert_copies(&master, &replica);
    assert_eq!(syncs(&replica), ["0", "1"]);
}

#[test]
fn a_replica_signs_in_and_refuses_stale_reads_until_it_can() {
    let master = Node::slotwise().option("requirepass", "secret").start();
    master.ok("ACL SETUSER copier on >right +psync +replconf");
    master.ok("CONFIG SET min-replicas-to-write 1");
    let replica = replica_of(master.address())
        .option("masteruser", "copier")
        .option("masterauth", "wrong")
        .option("replica-serve-stale-data", "no")
        .start();
    wait_until("the refusal", || replica.info("slotwise_link_problem").contains("WRONGPASS"));
    assert!(replica.call("GET a").starts_with("-MASTERDOWN"));
    assert!(master.call("SET a 1").starts_with("-NOREPLICAS"));

    replica.ok("CONFIG SET masterauth right");
    wait_eq("a write to be taken", "OK", || master.call("SET a 1"));
    wait_eq("the write to arrive", "1", || replica.call("GET a"));
}

#[test]
fn a_replica_that_lags_too_far_or_falls_silent_is_dropped() {
    let (master, mut replica) = pair();
    let limit = ["CONFIG", "SET", "client-output-buffer-limit", "replica 2mb 0 0"];
    assert_eq!(master.client().call_args(&limit), "OK");
    replica.freeze();
    wait_eq("the limit to bite", "0", || {
        fill(&master, 1, 1 << 20);
        master.info("connected_slaves")
    });
    master.wait_for_log("fell too far behind");
    replica.thaw();
    replica.wait_until_caught_up_with(&master);

    master.ok("CONFIG SET repl-timeout 1");
    replica.freeze();
    master.wait_for_log("silent for too long");
}

#[test]
fn a_replica_gives_up_on_a_silent_master() {
    let (mut master, replica) = pair();
    replica.ok("CONFIG SET repl-timeout 1");
    master.freeze();
    wait_eq("the link to go down", "down", || replica.info("master_link_status"));
    assert_eq!(replica.info("slotwise_synced"), "1");
}

#[test]
fn durability_replicated_is_refused_outside_a_cluster() {
    let node = Node::slotwise().start();
    assert!(node.call("CONFIG SET durability replicated").contains("needs cluster-enabled yes"));
    assert_eq!(node.call("CONFIG GET durability"), "[durability, async]");
}

#[test]
fn a_replica_syncs_over_tls() {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let secured = |port: &Port| {
        Node::slotwise()
            .file("tls.crt", made.cert.pem())
            .file("tls.key", made.signing_key.serialize_pem())
            .option("tls-cert-file", "tls.crt")
            .option("tls-key-file", "tls.key")
            .option("tls-ca-cert-file", "tls.crt")
            .option("tls-port", port)
            .option("tls-replication", "yes")
    };
    let ports = [Port::free(), Port::free()];
    let master = secured(&ports[0]).start();
    fill(&master, 4, 100_000);
    let replica = secured(&ports[1]).option("replicaof", format!("127.0.0.1 {}", ports[0])).start();
    assert_copies(&replica, &master);
    master.ok("SET streamed 1");
    assert_copies(&replica, &master);
    assert!(master.info("slave0").contains(&format!("port={},", ports[1])));
}

#[test]
fn plain_sync_gets_a_counted_snapshot_and_then_the_stream() {
    let master = Node::slotwise().start();
    master.ok("SET saved 1");
    let mut link = BufReader::new(TcpStream::connect(master.address()).unwrap());
    link.get_mut().write_all(b"SYNC\r\n").unwrap();
    let header = link.by_ref().lines().map(Result::unwrap).find(|line| !line.is_empty()).unwrap();
    let mut snapshot = vec![0; header.strip_prefix('$').unwrap().parse().unwrap()];
    link.read_exact(&mut snapshot).unwrap();
    assert_eq!(Node::slotwise().file("dump.rdb", snapshot).start().call("GET saved"), "1");
    master.ok("SET streamed 1");
    assert!(link.lines().map(Result::unwrap).any(|line| line == "streamed"));
}

#[test]
fn a_shutdown_that_waits_for_a_replica_can_be_aborted() {
    let (master, mut replica) = pair();
    master.ok("CONFIG SET shutdown-timeout 1000");
    assert_eq!(master.call("SHUTDOWN ABORT"), "-ERR No shutdown in progress.");
    replica.freeze();
    master.ok("SET unconfirmed 1");
    let mut stopper = master.client();
    stopper.send("SHUTDOWN");
    wait_eq("the abort", "OK", || master.call("SHUTDOWN ABORT"));
    assert_eq!(stopper.receive(), "-ERR Errors trying to SHUTDOWN. Check logs.");
    master.ok("SET later 2");
}

#[test]
fn a_replica_neither_expires_nor_evicts_by_itself() {
    let (master, replica) = pair();
    let mut client = master.client();
    ["MULTI", "SET lasting 1", "SET brief 1 PX 200", "CLIENT PAUSE 1000000 WRITE", "EXEC"]
        .iter()
        .for_each(|line| drop(client.call(line)));
    replica.ok("CONFIG SET maxmemory 1 maxmemory-policy allkeys-random");
    wait_eq("the keys to arrive", "2", || replica.call("DBSIZE"));
    wait_eq("the key to lapse", "nil", || replica.call("GET brief"));
    // Many rounds of upkeep pass before the uptime has grown twice.
    let uptime = || replica.info("uptime_in_seconds").parse::<u64>().unwrap();
    let lapsed_at = uptime();
    wait_until("upkeep to have run", || uptime() >= lapsed_at + 2);
    assert_eq!(replica.call("DBSIZE"), "2");
    master.ok("CLIENT UNPAUSE");
    wait_eq("the master's deletion", "1", || replica.call("DBSIZE"));
}
