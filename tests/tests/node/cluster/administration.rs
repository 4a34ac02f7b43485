//! `CLUSTER`'s subcommands, and `nodes.conf`.

use std::fs;

use slotwise_tests::{Node, NodeBuilder, key_in_slot, wait_eq, wait_until};

use super::{lone_master, masters};

#[test]
fn each_line_of_cluster_info_has_the_one_colon_that_redis_py_expects() {
    let cluster = masters(1).replicas_each(1).option("durability", "replicated").start();
    wait_until("the fields that have parts", || {
        !cluster[1].cluster_info("slotwise_electable").is_empty()
            && !cluster[0].cluster_info("slotwise_in_sync_0").is_empty()
    });
    for node in &cluster.nodes {
        for line in node.call("CLUSTER INFO").lines() {
            assert_eq!(line.matches(':').count(), 1, "{line}");
        }
    }
}

#[test]
fn bad_requests_are_refused_in_the_words_of_redis() {
    let node = lone_master();
    let (myself, stranger) = (node.id(), "f".repeat(40));
    node.ok("SET key 1");
    let mut client = node.client();
    for (request, refusal) in [
        ("MEET 1.2.3 5", "Invalid node address specified: 1.2.3:5"),
        ("MEET 127.0.0.1 x", "Invalid base port specified: x"),
        ("MEET 127.0.0.1 1 x", "Invalid bus port specified: x"),
        ("MEET 127.0.0.1 70000", "Invalid node address specified: 127.0.0.1:70000"),
        ("ADDSLOTS 1", "Slot 1 is already busy"),
        ("ADDSLOTS 16384", "Invalid or out of range slot"),
        ("DELSLOTS 1 1", "Slot 1 specified multiple times"),
        ("DELSLOTSRANGE 0 16383 0 16383 0 9", "Slot 0 specified multiple times"),
        ("ADDSLOTSRANGE 5 1", "start slot number 5 is greater than end slot number 1"),
        ("ADDSLOTSRANGE 1 2 3", "wrong number of arguments for 'cluster|addslotsrange' command"),
        ("FLUSHSLOTS", "DB must be empty to perform CLUSTER FLUSHSLOTS."),
        ("SETSLOT 1 x", "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP"),
        ("SETSLOT 1 NODE x", "Unknown node x"),
        ("SETSLOT 1 MIGRATING x", "I don't know about node x"),
        (&format!("SETSLOT 1 IMPORTING {stranger}"), "I'm already the owner of hash slot 1"),
        ("COUNTKEYSINSLOT 16384", "Invalid slot"),
        ("GETKEYSINSLOT 1 -1", "Invalid slot or number of keys"),
        (&format!("FORGET {myself}"), "I tried hard but I can't forget myself..."),
        (&format!("REPLICATE {myself}"), "Can't replicate myself"),
        (&format!("REPLICAS {stranger}"), &format!("Unknown node {stranger}")),
        ("COUNT-FAILURE-REPORTS x", "Unknown node x"),
        ("FAILOVER", "You should send CLUSTER FAILOVER to a replica"),
        ("FAILOVER x", "syntax error"),
        ("SET-CONFIG-EPOCH -1", "Invalid config epoch specified: -1"),
        ("SET-CONFIG-EPOCH 5", "Node config epoch is already non-zero"),
        ("RESET", "CLUSTER RESET can't be called with master nodes containing keys"),
        (
            "RESET a b",
            "unknown subcommand or wrong number of arguments for 'RESET'. Try CLUSTER HELP.",
        ),
    ] {
        assert_eq!(client.call(&format!("CLUSTER {request}")), format!("-ERR {refusal}"));
    }
}

#[test]
fn the_reports_describe_a_master_and_its_replica() {
    let cluster = masters(1).replicas_each(1).start();
    let [master, replica] = [0, 1].map(|index| (cluster[index].id(), cluster[index].port()));
    let mut client = cluster[0].client();
    let server = |(id, port): &(String, u16)| format!("[127.0.0.1, {port}, {id}, []]");
    let slots = format!("[[0, 16383, {}, {}]]", server(&master), server(&replica));
    wait_eq("the replica to be advertised", slots, || client.call("CLUSTER SLOTS"));

    let shards = client.call("CLUSTER SHARDS");
    assert!(shards.starts_with("[[slots, [0, 16383], nodes, [[id, "), "{shards}");
    for ((id, port), role) in [(&master, "master"), (&replica, "replica")] {
        let member =
            format!("[id, {id}, port, {port}, ip, 127.0.0.1, endpoint, 127.0.0.1, role, {role}, ");
        assert!(shards.contains(&member), "{shards}");
    }
    let replicas = client.call(&format!("CLUSTER REPLICAS {}", master.0));
    assert!(
        replicas.starts_with(&format!("[{} {}@", replica.0, cluster[1].address())),
        "{replicas}"
    );
    let links = client.call("CLUSTER LINKS");
    for direction in ["to", "from"] {
        assert!(links.contains(&format!("direction, {direction}, node, {}", replica.0)), "{links}");
    }
    assert_eq!(client.call("CLUSTER MYSHARDID"), cluster[1].call("CLUSTER MYSHARDID"));
    assert_eq!(client.call(&format!("CLUSTER COUNT-FAILURE-REPORTS {}", replica.0)), "0");
    assert_eq!(cluster[1].cluster_info("cluster_known_nodes"), "2");
    assert_eq!(cluster[1].cluster_info("cluster_size"), "1");

    let key = key_in_slot(42);
    client.ok(&format!("SET {key} 1"));
    assert_eq!(client.call(&format!("CLUSTER KEYSLOT {key}")), "42");
    assert_eq!(client.call("CLUSTER COUNTKEYSINSLOT 42"), "1");
    assert_eq!(client.call("CLUSTER GETKEYSINSLOT 42 9"), format!("[{key}]"));
}

#[test]
fn a_replica_that_is_reset_and_forgotten_is_an_empty_stranger() {
    let cluster = masters(1).replicas_each(1).start();
    cluster[0].ok("SET key 1");
    wait_eq("the key to be replicated", "1", || cluster[1].call("DBSIZE"));
    let id = cluster[1].id();

    let mut client = cluster[1].client();
    client.ok("CLUSTER RESET HARD");
    assert_eq!(client.call("DBSIZE"), "0");
    assert!(cluster[1].is_master());
    assert_ne!(cluster[1].id(), id);
    cluster[0].ok(&format!("CLUSTER FORGET {id}"));
    assert_eq!((cluster[0].view().len(), cluster[1].view().len()), (1, 1));
    assert_eq!(cluster[0].call("GET key"), "1");
}

#[test]
fn changes_of_slots_work_inside_a_transaction() {
    let node = lone_master();
    let mut client = node.client();
    client.ok("MULTI");
    for command in ["DELSLOTS 5", "ADDSLOTS 5", "SETSLOT 5 STABLE", "BUMPEPOCH"] {
        assert_eq!(client.call(&format!("CLUSTER {command}")), "QUEUED");
    }
    assert_eq!(client.call("EXEC"), "[OK, OK, OK, STILL 1]");
}

#[test]
fn an_acknowledged_change_survives_a_kill() {
    let mut node = Node::slotwise().clustered().start();
    let id = node.id();
    node.ok("CLUSTER ADDSLOTSRANGE 3 9");
    node.restart();
    assert_eq!(node.id(), id);
    assert_eq!(node.view()[0].slots, [3..=9]);
}

#[test]
fn a_node_that_cannot_save_its_state_serves_nothing_until_it_can() {
    let node = lone_master();
    let obstacle = node.dir().join("nodes.conf.tmp");
    fs::create_dir(&obstacle).unwrap();
    let reply = node.call("CLUSTER SAVECONFIG");
    assert!(reply.starts_with("-ERR error saving") && reply.contains("nodes.conf"), "{reply}");
    assert_eq!(node.call("SET key 1"), "-CLUSTERDOWN The cluster is down");
    fs::remove_dir(&obstacle).unwrap();
    wait_eq("the node to serve again", "OK", || node.call("SET key 1"));
}

#[test]
fn a_node_whose_disk_stalls_stops_serving_after_the_node_timeout() {
    let node = lone_master();
    node.ok("CONFIG SET cluster-node-timeout 500");
    // Opening a pipe blocks until it has a reader.
    let pipe = node.dir().join("nodes.conf.tmp");
    rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, rustix::fs::Mode::RWXU).unwrap();
    let mut saver = node.client();
    saver.send("CLUSTER SAVECONFIG");
    wait_eq("the node to stop", "-CLUSTERDOWN The cluster is down", || node.call("SET key 1"));
    fs::read(&pipe).unwrap();
    wait_eq("the node to serve again", "OK", || node.call("SET key 1"));
}

#[test]
fn loaded_keys_claim_their_unowned_slots_and_those_of_other_shards_are_dropped() {
    let mut cluster = masters(2).start();
    let mut plain = Node::slotwise().start();
    let (kept, foreign) = (key_in_slot(1), key_in_slot(16_000));
    plain.ok(&format!("MSET {kept} 1 {foreign} 2"));
    plain.ok("SAVE");
    plain.kill();
    let dump = fs::read(plain.dir().join("dump.rdb")).unwrap();

    let fresh = Node::slotwise().clustered().file("dump.rdb", dump.clone()).start();
    wait_until("the slots to be claimed", || fresh.view()[0].slots == [1..=1, 16_000..=16_000]);

    fs::write(cluster[0].dir().join("dump.rdb"), dump).unwrap();
    cluster[0].restart();
    wait_eq("the node to serve its key", "1", || cluster[0].call(&format!("GET {kept}")));
    assert_eq!(cluster[0].call("DBSIZE"), "1");
}

#[track_caller]
fn assert_refuses_to_start(node: NodeBuilder, reason: &str) -> Node {
    let mut node = node.clustered().spawn();
    assert!(!node.wait_for_exit().success());
    assert!(node.log().contains(reason), "{}", node.log());
    node
}

#[test]
fn a_node_does_not_start_on_a_bad_file_or_option() {
    let damaged = Node::slotwise().file("nodes.conf", "half a line");
    let node = assert_refuses_to_start(damaged, "nodes.conf is damaged");
    assert_eq!(fs::read(node.dir().join("nodes.conf")).unwrap(), b"half a line");

    let running = Node::slotwise().clustered().start();
    let its_file = running.dir().join("nodes.conf");
    for (option, value, reason) in [
        ("cluster-config-file", its_file.to_str().unwrap(), "is locked by another process"),
        ("cluster-announce-ip", "node.example", "set cluster-announce-hostname"),
        ("cluster-announce-external-host", "out.example", "needs cluster-announce-external-port"),
        ("cluster-seeds", "redis://a:1", "is neither NAME nor NAME:BUS-PORT"),
        ("cluster-secret-file", "absent", "cluster-secret-file"),
        ("port", "60000", "at most 55535"),
    ] {
        assert_refuses_to_start(Node::slotwise().option(option, value), reason);
    }
}
