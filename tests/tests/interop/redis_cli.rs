//! `redis-cli --cluster` manages Slotwise nodes as it does Redis's.

use std::process::{Command, Stdio};

use slotwise_tests::{
    Cluster, Node, WAIT_TIMEOUT, Writer, key_in_slot, tool, wait_until, wait_within,
};

fn try_manage(request: &str) -> Result<String, String> {
    let mut command = Command::new(tool("redis-cli"));
    command.arg("--cluster").args(request.split_whitespace()).arg("--cluster-yes");
    let output = command.stdin(Stdio::null()).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if output.status.success() { Ok(text) } else { Err(text) }
}

#[track_caller]
fn manage(request: &str) -> String {
    try_manage(request).unwrap_or_else(|output| panic!("`{request}` failed:\n{output}"))
}

#[track_caller]
fn wait_for_clean_check(node: &Node) -> String {
    wait_within(WAIT_TIMEOUT, "a clean check", || try_manage(&format!("check {}", node.address())))
}

#[track_caller]
fn reshard(from: &Node, to: &Node, slots: usize) {
    let (entry, from_id, to_id) = (from.address(), from.id(), to.id());
    manage(&format!(
        "reshard {entry} --cluster-from {from_id} --cluster-to {to_id} --cluster-slots {slots}"
    ));
    wait_for_clean_check(from);
}

fn slot_count(node: &Node) -> usize {
    let myself = node.view().into_iter().filter(|line| line.has("myself"));
    myself.flat_map(|line| line.slots).map(Iterator::count).sum()
}

#[test]
fn a_cluster_is_created_grown_rebalanced_and_shrunk_under_writes() {
    let start =
        || Node::slotwise().clustered().option("cluster-allow-replica-migration", "no").start();
    let nodes = [(); 6].map(|()| start());
    let (entry, addresses) = (nodes[0].address(), nodes.each_ref().map(Node::address));
    let listed: String = addresses.iter().map(|address| format!("{address} ")).collect();
    manage(&format!("create {listed} --cluster-replicas 1"));
    assert!(wait_for_clean_check(&nodes[0]).contains("All 16384 slots covered"));
    wait_until("all to be up", || {
        nodes.iter().all(|node| node.cluster_info("cluster_state") == "ok")
    });
    let writer = Writer::start(&addresses, &key_in_slot(3));
    writer.wait_for_more(100);

    let (master, replica) = (start(), start());
    manage(&format!("add-node {} {entry}", master.address()));
    let id = master.id();
    wait_until("all to know the new master", || {
        let knows = |node: &Node| node.view().iter().any(|line| line.id == id);
        nodes.iter().all(knows) && master.cluster_info("cluster_state") == "ok"
    });
    wait_for_clean_check(&master);
    reshard(&nodes[0], &master, 8);
    assert_eq!(slot_count(&master), 8);
    assert_ne!(master.call("DBSIZE"), "0");

    manage(&format!(
        "add-node {} {entry} --cluster-slave --cluster-master-id {id}",
        replica.address()
    ));
    replica.wait_until_caught_up_with(&master);
    wait_until("all to know the new replica", || {
        nodes.iter().all(|node| node.view().iter().any(|line| line.master.as_ref() == Some(&id)))
    });
    wait_for_clean_check(&replica);
    assert!(manage(&format!("info {entry}")).contains("in 4 masters"));
    assert_eq!(manage(&format!("call {entry} PING")).matches("PONG").count(), 8);

    manage(&format!("del-node {entry} {}", replica.id()));
    manage(&format!("rebalance {entry} --cluster-weight {id}=0 --cluster-threshold 0.01"));
    assert_eq!(slot_count(&master), 0);
    wait_for_clean_check(&master);
    writer.wait_for_more(100);
    let written = writer.stop();
    manage(&format!("del-node {entry} {id}"));
    assert_eq!(nodes[0].view().len(), 6);

    assert_eq!(written.errors, [""; 0]);
    let client = redis::cluster::ClusterClient::new([format!("redis://{entry}")]).unwrap();
    written.assert_nothing_lost(&mut client.get_connection().unwrap());
}

#[test]
fn fix_reunites_a_half_moved_slot_and_covers_a_dropped_one() {
    let cluster = Cluster::masters(3).start();
    let (tag, entry) = (key_in_slot(5), cluster[0].address());
    cluster[0].ok(&format!("MSET {tag}a 1 {tag}b 2"));
    cluster[1].ok(&format!("CLUSTER SETSLOT 5 IMPORTING {}", cluster[0].id()));
    cluster[0].ok(&format!("CLUSTER SETSLOT 5 MIGRATING {}", cluster[1].id()));
    cluster[0].ok(&format!("MIGRATE 127.0.0.1 {} {tag}a 0 60000", cluster[1].port()));
    assert!(try_manage(&format!("check {entry}")).unwrap_err().contains("slots are open: 5"));

    manage(&format!("fix {entry}"));
    wait_for_clean_check(&cluster[0]);
    assert_eq!(cluster[cluster.master_of(5)].call(&format!("MGET {tag}a {tag}b")), "[1, 2]");

    wait_until("the slot to be unknown to all", || {
        cluster.nodes.iter().for_each(|node| drop(node.call("CLUSTER DELSLOTS 9")));
        cluster.nodes.iter().all(|node| node.owner_of(9).is_none())
    });
    // This question is asked even with `--cluster-yes`.
    let mut fix = Command::new(tool("redis-cli"));
    fix.args(["--cluster", "fix", &entry.to_string()]).stdin(Stdio::piped()).stdout(Stdio::null());
    let mut fix = fix.spawn().unwrap();
    std::io::Write::write_all(fix.stdin.as_mut().unwrap(), b"yes\n").unwrap();
    assert!(fix.wait().unwrap().success());
    assert!(wait_for_clean_check(&cluster[0]).contains("All 16384 slots covered"));
}

#[test]
fn keys_migrate_from_redis_to_slotwise_and_back() {
    let mut cluster = Cluster::masters(2).of(Node::redis()).start();
    let added = cluster.add(Node::slotwise().option("cluster-allow-replica-migration", "no"));
    cluster.wait_until_settled();
    let (redis, slotwise, tag) = (&cluster[0], &cluster[added], key_in_slot(0));
    let kinds = [
        ("SET @string text EX 9999", "GET @string"),
        ("RPUSH @list a b 3", "LRANGE @list 0 -1"),
        ("HSET @hash field value", "HGETALL @hash"),
        ("SADD @set 1 2 3", "SORT @set"),
        ("ZADD @zset 1.5 a 2 b", "ZRANGE @zset 0 -1 WITHSCORES"),
        ("XADD @stream 1-1 field value", "XRANGE @stream - +"),
    ];
    let contents = |node: &Node| kinds.map(|(_, read)| node.call(&read.replace('@', &tag)));
    kinds.iter().for_each(|(write, _)| drop(redis.call(&write.replace('@', &tag))));
    let original = contents(redis);
    assert_eq!(redis.call("DBSIZE"), "6");

    for (from, to) in [(redis, slotwise), (slotwise, redis)] {
        reshard(from, to, 2);
        assert_eq!(contents(to), original);
        assert!((1..=9999).contains(&to.client().query::<i64>(&format!("TTL {tag}string"))));
        assert_eq!(from.call("DBSIZE"), "0");
    }
}
