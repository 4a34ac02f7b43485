//! Which node answers a request, and what the others say.

use slotwise_tests::{Node, key_in_slot, wait_eq};

use super::{LAST_SLOT, blocked, lone_master, masters, moved};

#[test]
fn a_key_is_served_by_its_owner_and_redirected_by_the_rest() {
    let cluster = masters(2).start();
    let (near, far) = (key_in_slot(0), key_in_slot(LAST_SLOT));
    let mut client = cluster[0].client();
    client.ok(&format!("MSET {near}a 1 {near}b 2"));
    assert_eq!(client.call(&format!("GET {far}")), moved(LAST_SLOT, &cluster[1]));
    assert_eq!(
        client.call(&format!("MGET {near} {far}")),
        "-CROSSSLOT Keys in request don't hash to the same slot"
    );

    client.ok("MULTI");
    assert_eq!(client.call(&format!("SET {far} 1")), moved(LAST_SLOT, &cluster[1]));
    assert!(client.call("EXEC").starts_with("-EXECABORT"));

    let script = format!("return redis.call('get', '{far}')");
    let reply = client.call_args(&["EVAL", &script, "0"]);
    assert!(reply.starts_with("-ERR Script attempted to access a non local key"), "{reply}");
}

#[test]
fn a_replica_serves_reads_only_after_readonly() {
    let cluster = masters(1).replicas_each(1).start();
    let (key, redirect) = (key_in_slot(7), moved(7, &cluster[0]));
    cluster[0].ok(&format!("SET {key} 1"));
    let mut client = cluster[1].client();
    assert_eq!(client.call(&format!("GET {key}")), redirect);
    client.ok("READONLY");
    wait_eq("the replica to serve the key", "1", || client.call(&format!("GET {key}")));
    assert_eq!(client.call(&format!("SET {key} 2")), redirect);
    assert!(client.call("FLUSHALL").starts_with("-READONLY"));
    client.ok("READWRITE");
    assert_eq!(client.call(&format!("GET {key}")), redirect);
}

#[test]
fn an_uncovered_slot_stops_the_cluster_as_far_as_the_options_say() {
    let node = lone_master();
    let (key, mut client) = (key_in_slot(0), node.client());
    client.ok(&format!("SET {key} 1"));
    let mut waiter = blocked(&node, &format!("BLPOP {key}list 0"));

    client.ok("CLUSTER DELSLOTS 9");
    let down = "-CLUSTERDOWN The cluster is down";
    assert_eq!(waiter.receive(), down);
    assert_eq!(client.call(&format!("GET {key}")), down);
    let unserved = format!("GET {}", key_in_slot(9));
    assert_eq!(client.call(&unserved), "-CLUSTERDOWN Hash slot not served");
    assert_eq!(client.call(&format!("SPUBLISH {key} hello")), "0");

    client
        .ok("CONFIG SET cluster-allow-reads-when-down yes cluster-allow-pubsubshard-when-down no");
    assert_eq!(client.call(&format!("GET {key}")), "1");
    assert_eq!(
        client.call(&format!("SET {key} 2")),
        format!("{down} and only accepts read commands")
    );
    assert_eq!(client.call(&format!("SPUBLISH {key} hello")), down);

    client.ok("CONFIG SET cluster-require-full-coverage no");
    wait_eq("writes to return", "OK", || client.call(&format!("SET {key} 2")));
    assert_eq!(client.call(&unserved), "-CLUSTERDOWN Hash slot not served");
}

#[test]
fn a_plain_server_refuses_the_cluster_commands() {
    let node = Node::slotwise().start();
    for command in ["CLUSTER INFO", "CLUSTER KEYSLOT a", "CLUSTER ADDSLOTS 1", "ASKING", "READONLY"]
    {
        assert_eq!(node.call(command), "-ERR This instance has cluster support disabled");
    }
}
