//! Every kind of pressure at once, on a master and a replica that both keep an AOF.

use std::io::Write;
use std::net::TcpStream;

use slotwise_tests::{Dataset, Node, WriteLoad, wait_until};

use super::load::*;

fn member() -> Node {
    let options = cache().clustered().option("threads", 8).option("cluster-node-timeout", 60_000);
    options.option("appendonly", "yes").option("auto-aof-rewrite-min-size", "32mb").start()
}

#[test]
fn the_limit_holds_and_the_replica_ends_up_with_the_same_data() {
    let (master, mut replica) = (member(), member());
    master.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    replica.ok(&format!("CLUSTER MEET 127.0.0.1 {}", master.port()));
    wait_until("the cluster to serve", || master.call("SET a b") == "OK");
    let write_load = WriteLoad::through(&master, WriteLoad::ENDLESS);
    write_load.wait_for_more_bytes(LIMIT);

    // A full sync of a full cache, under load.
    wait_until("the replica to follow", || {
        replica.call(&format!("CLUSTER REPLICATE {}", master.id())) == "OK"
    });
    wait_until("the full sync to end", || replica.info("master_link_status") == "up");

    let stalled = |request: &str| {
        let mut socket = TcpStream::connect(master.address()).unwrap();
        socket.write_all(request.as_bytes()).unwrap();
        socket
    };
    let _subscribers: Vec<_> = (0..20).map(|_| stalled("SUBSCRIBE news\r\n")).collect();
    let _deaf: Vec<_> = (0..20).map(|_| stalled(&"COMMAND\r\n".repeat(200))).collect();
    replica.freeze();
    let (mut client, text) = (master.client(), "x".repeat(1500));
    let script = "local t = {} for i = 1, 2000 do t[i] = string.rep('x', 500) .. i end return #t";
    for round in 0..20 {
        master.call(if round % 2 == 0 { "BGSAVE SCHEDULE" } else { "BGREWRITEAOF" });
        (0..200).for_each(|_| client.send(&format!("PUBLISH news {text}")));
        (0..200).for_each(|field| client.send(&format!("HSET hash {round}:{field} {text}")));
        (0..400).for_each(|_| assert!(!client.receive().starts_with('-')));
        // A script may find no memory, but may not take what is not there.
        let reply = client.call_args(&["EVAL", script, "0"]);
        assert!(reply == "2000" || reply.contains("memory"), "{reply}");
        write_load.wait_for_more_bytes(3 * MIB);
    }
    replica.thaw();
    assert_eq!(client.call_args(&[&b"SET"[..], b"large", &vec![b'v'; 16 * MIB]]), "OK");
    write_load.wait_for_more_bytes(LIMIT / 2);
    let totals = write_load.stop();
    assert!(totals.refusals.is_empty() && totals.disconnections == 0, "{totals:?}");

    assert!(number(&master, "used_memory_dataset") > LIMIT / 3);
    // Nothing more may be evicted while the two are compared.
    master.ok("CONFIG SET maxmemory-policy noeviction");
    replica.wait_until_caught_up_with(&master);
    for node in [&master, &replica] {
        assert_stayed_within_limit(node);
    }
    Dataset::of([&replica]).assert_same_as(&Dataset::of([&master]), "the replica");
}
