use slotwise_tests::{Node, wait_eq, wait_until};

use super::{fill, node};

const ROOM: usize = 1 << 20;

fn used(node: &Node) -> usize {
    node.info("used_memory").parse().unwrap()
}

#[test]
fn each_eviction_policy_keeps_memory_near_the_limit() {
    let node = node().start();
    for policy in [
        "allkeys-lru",
        "allkeys-lfu",
        "allkeys-random",
        "volatile-lru",
        "volatile-lfu",
        "volatile-random",
        "volatile-ttl",
    ] {
        node.ok("CONFIG SET maxmemory 0");
        node.ok("FLUSHALL");
        fill(&node, "lasting:", 100, 10, "");
        let limit = used(&node) + ROOM;
        node.ok(&format!("CONFIG SET maxmemory {limit} maxmemory-policy {policy}"));
        assert_eq!(fill(&node, "{tag}", 2000, 1500, "EX 1000"), 0, "{policy}");
        assert!(used(&node) < limit + ROOM / 4, "{policy}");
        assert!(node.client().query::<usize>("DBSIZE") > 200, "{policy}");
        if policy.starts_with("volatile") {
            assert_eq!(node.client().query::<Vec<String>>("KEYS lasting:*").len(), 100, "{policy}");
        }
    }
}

#[test]
fn keys_in_use_outlast_the_others() {
    let node = node().option("maxmemory-policy", "allkeys-lfu").option("lfu-log-factor", 0).start();
    let hot: Vec<_> = (0..50).map(|n| format!("hot:{n}")).collect();
    (0..5).for_each(|_| assert_eq!(fill(&node, "hot:", 50, 1500, ""), 0));
    node.ok(&format!("CONFIG SET maxmemory {}", used(&node) + ROOM));
    fill(&node, "cold:", 3000, 1500, "");
    assert!(node.client().query::<usize>(&format!("EXISTS {}", hot.join(" "))) >= 48);
}

#[test]
fn the_keys_idle_longest_or_due_soonest_go_first() {
    for policy in ["allkeys-lru", "volatile-ttl"] {
        let node = node().option("maxmemory-policy", policy).start();
        fill(&node, "first:", 1000, 1500, "EX 1000");
        wait_until("them to be idle", || {
            node.client().query::<u64>("OBJECT IDLETIME first:999") > 1
        });
        fill(&node, "last:", 1000, 1500, "EX 9000");
        node.ok(&format!("CONFIG SET maxmemory {}", used(&node) - ROOM / 2));
        let count = |prefix| node.client().query::<Vec<String>>(&format!("KEYS {prefix}*")).len();
        wait_until("evictions", || count("first:") < 800);
        assert!(count("last:") > 950, "{policy}");
    }
}

#[test]
fn the_resident_size_stays_near_the_limit_as_values_change_size() {
    const LIMIT: usize = 64 << 20;
    let node = node().option("maxmemory", LIMIT).option("maxmemory-policy", "allkeys-lru").start();
    let resident = || node.info("used_memory_rss").parse::<usize>().unwrap();
    let at_start = resident();
    for size in [3000, 50_000, 9000, 200_000] {
        assert_eq!(fill(&node, &format!("{size}:"), 2 * LIMIT / size, size, ""), 0);
    }
    wait_until("freed pages to be given back", || resident() < at_start + LIMIT * 3 / 2);
}

#[test]
fn values_that_are_large_in_bytes_or_members_are_freed_off_the_workers() {
    let (node, members) = (node().start(), (0..200).map(|n| format!(" {n}")).collect::<String>());
    node.call("SETRANGE long 5000000 x");
    node.call(&format!("RPUSH many{members}"));
    node.call("RPUSH few 1 2 3");
    assert!(node.client().query::<usize>("MEMORY USAGE long") > 5_000_000);
    assert_eq!(node.call("DEL few long many"), "3");
    wait_eq("two values to be freed", "2", || node.info("lazyfreed_objects"));
}

#[test]
fn with_nothing_to_evict_growth_is_refused_and_the_rest_works() {
    let node = node().start();
    node.ok("MSET a 1 b 2");
    for policy in ["noeviction", "volatile-lru"] {
        node.ok(&format!("CONFIG SET maxmemory 1 maxmemory-policy {policy}"));
        assert!(node.call("SET c 3").starts_with("-OOM"), "{policy}");
    }
    assert_eq!([node.call("GET a"), node.call("DEL b")], ["1", "1"]);
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped() {
    let node = node().option("client-output-buffer-limit", "pubsub 1mb 0 0").start();
    let (mut deaf, mut publisher) = (node.client(), node.client());
    deaf.call("SUBSCRIBE news");
    let message = format!("PUBLISH news {}", "x".repeat(500_000));
    wait_until("nobody listens", || publisher.call(&message) == "0");
    assert_eq!(node.info("client_output_buffer_limit_disconnections"), "1");
}

#[test]
fn beyond_maxmemory_clients_the_largest_client_goes_unless_it_is_exempt() {
    let node = node().option("maxmemory-clients", "2mb").start();
    let [mut small, mut exempt, mut large] = [(); 3].map(|()| node.client());
    exempt.ok("CLIENT NO-EVICT on");
    for (client, bytes) in [(&mut small, 1000), (&mut exempt, 4 * ROOM), (&mut large, 3 * ROOM)] {
        client.ok("MULTI");
        // The large one may be closed before it has its reply.
        let _ = client.try_call(&format!("SET key {}", "x".repeat(bytes)));
    }
    wait_eq("an eviction", "1", || node.info("evicted_clients"));
    assert!(large.try_receive().is_err_and(|error| !error.is_timeout()));
    assert_eq!([small.call("EXEC"), exempt.call("EXEC")], ["[OK]", "[OK]"]);
}

#[test]
fn a_client_beyond_maxclients_is_told_so() {
    let node = node().start();
    let mut only = node.client();
    wait_eq("the other connections are gone", "1", || {
        only.fields("INFO clients")["connected_clients"].clone()
    });
    only.ok("CONFIG SET maxclients 1");
    assert_eq!(node.client().receive(), "-ERR max number of clients reached");
}

#[test]
fn an_idle_client_is_closed_and_a_subscriber_is_not() {
    let node = node().option("timeout", 1).start();
    let (mut subscriber, mut idle) = (node.client(), node.client());
    subscriber.call("SUBSCRIBE news");
    assert!(idle.try_receive().is_err_and(|error| !error.is_timeout()));
    assert_eq!(node.call("PUBLISH news hello"), "1");
}
