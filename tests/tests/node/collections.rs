//! What the commands on collections do beyond their replies: effects, events, waits and limits.

use slotwise_tests::{Client, Dataset, Node, RandomCommands, wait_eq};

#[test]
fn a_replica_follows_random_and_malformed_commands() {
    // Blocks of other sizes, so that `~` would trim the replica's streams elsewhere.
    let master = Node::slotwise().option("stream-node-max-entries", 3).start();
    let replica =
        Node::slotwise().option("replicaof", format!("127.0.0.1 {}", master.port())).start();
    replica.wait_until_caught_up_with(&master);
    let mut client = master.client();
    for seed in 0..std::env::var("SLOTWISE_SEEDS").map_or(2, |seeds| seeds.parse().unwrap()) {
        for command in
            RandomCommands::new(seed).with_unrepeatable().malformed_percent(10).take(3000)
        {
            client.call_args(&command);
        }
        replica.wait_until_caught_up_with(&master);
        Dataset::of([&replica]).assert_same_as(&Dataset::of([&master]), &format!("seed {seed}"));
    }
    assert_eq!(master.info("sync_full"), "1");
}

#[test]
fn writes_publish_the_events_of_redis() {
    let node = Node::slotwise().option("notify-keyspace-events", "EA").start();
    let (mut client, mut subscriber) = (node.client(), node.client());
    subscriber.call("PSUBSCRIBE *");
    for (command, events) in [
        ("RPUSH l a b c", "rpush l"),
        ("LMOVE l m LEFT RIGHT", "rpush m, lpop l"),
        ("LTRIM l 1 0", "ltrim l, del l"),
        ("SORT m ALPHA STORE l", "sortstore l"),
        ("BLMPOP 0 1 l RIGHT COUNT 5", "rpop l, del l"),
        ("HSET h f 1", "hset h"),
        ("HINCRBYFLOAT h f 1", "hincrbyfloat h"),
        ("HDEL h f", "hdel h, del h"),
        ("SADD s a", "sadd s"),
        ("SMOVE s t a", "srem s, del s, sadd t"),
        ("SUNIONSTORE s t", "sunionstore s"),
        ("SINTERSTORE s none", "del s"),
        ("SPOP t 1", "spop t, del t"),
        ("GEOADD z 1 1 a 2 2 b", "zadd z"),
        ("ZINCRBY z 1 a", "zincr z"),
        ("ZPOPMAX z", "zpopmax z"),
        ("ZREMRANGEBYLEX z - +", "zremrangebylex z, del z"),
        ("XADD x MAXLEN 0 1 f v", "xadd x, xtrim x"),
        ("XGROUP CREATE x g 0", "xgroup-create x"),
        ("XREADGROUP GROUP g c STREAMS x >", "xgroup-createconsumer x"),
        ("BITFIELD b SET u8 0 1", "setbit b"),
        ("PFADD p a", "pfadd p"),
    ] {
        client.call(command);
        client.call("PUBLISH end end");
        let published = std::iter::repeat_with(|| subscriber.receive()).map_while(|message| {
            Some(message.split_once("__:")?.1.trim_end_matches(']').replace(',', ""))
        });
        assert_eq!(published.collect::<Vec<_>>().join(", "), events, "{command}");
    }
}

fn blocked(node: &Node, command: &str) -> Client {
    let waiting: usize = node.info("blocked_clients").parse().unwrap();
    let mut client = node.client();
    client.send(command);
    wait_eq("the client to block", (waiting + 1).to_string(), || node.info("blocked_clients"));
    client
}

#[test]
fn blocked_clients_are_served_in_the_order_they_came() {
    let node = Node::slotwise().option("threads", 4).start();
    let commands =
        ["BLPOP q 0", "BLMOVE q next LEFT LEFT 0", "BLMPOP 0 1 q LEFT COUNT 2", "BRPOP next 0"];
    let mut waiters = commands.map(|command| blocked(&node, command));
    assert_eq!(node.call("RPUSH q a b c d e"), "5");
    let replies = waiters.each_mut().map(Client::receive);
    assert_eq!(replies, ["[q, a]", "b", "[q, [c, d]]", "[next, b]"]);
    assert_eq!(node.call("LRANGE q 0 -1"), "[e]");
}

#[test]
fn a_new_entry_reaches_every_reader_and_one_consumer_of_each_group() {
    let node = Node::slotwise().start();
    node.call("XADD x 1 old entry");
    node.ok("XGROUP CREATE x streams $");
    let mut reader = blocked(&node, "XREAD BLOCK 0 STREAMS x $");
    let mut first = blocked(&node, "XREADGROUP BLOCK 0 GROUP streams first STREAMS x >");
    let mut second = blocked(&node, "XREADGROUP BLOCK 0 GROUP streams second STREAMS x >");
    node.call("XADD x 2 new entry");
    assert_eq!([reader.receive(), first.receive()], ["[[x, [[2-0, [new, entry]]]]]"; 2]);
    node.call("XGROUP DESTROY x streams");
    assert!(second.receive().starts_with("-NOGROUP"));
}

#[test]
fn lag_counts_the_entries_that_a_group_can_still_read() {
    let node = Node::slotwise().start();
    let lag = || node.call("XINFO GROUPS x").rsplit_once("lag, ").unwrap().1.replace(']', "");
    (1..=9).for_each(|id| drop(node.call(&format!("XADD x {id} f v"))));
    node.ok("XGROUP CREATE x g 0");
    node.call("XREADGROUP GROUP g c COUNT 2 STREAMS x >");
    assert_eq!(lag(), "7");
    node.call("XTRIM x MAXLEN 4");
    assert_eq!(lag(), "4");
    node.call("XDEL x 8");
    assert_eq!(lag(), "nil");
    node.call("XREADGROUP GROUP g c STREAMS x >");
    assert_eq!(lag(), "0");
}

#[test]
fn repeated_random_picks_cannot_exhaust_memory() {
    let node = Node::slotwise().option("proto-max-bulk-len", "1mb").start();
    node.call(&format!("SADD s {}", "x".repeat(1000)));
    for count in ["-2000", "-9223372036854775807"] {
        assert!(node.call(&format!("SRANDMEMBER s {count}")).contains("proto-max-bulk-len"));
    }
    assert_eq!(node.client().query::<Vec<String>>("SRANDMEMBER s -500").len(), 500);
}

#[test]
fn a_refused_write_changes_nothing() {
    let node = Node::slotwise().start();
    node.call("PFADD p");
    // The runs now end halfway, so that some elements fit and others do not.
    node.call("SETRANGE p 16 _");
    node.call("ZADD z inf m");
    node.call("RPUSH l a");
    let before = Dataset::of([&node]);
    for command in [
        "PFADD p a b c d e f g h",
        "HINCRBY new f x",
        "HINCRBYFLOAT new f inf",
        "ZADD z 1 a x b",
        "ZINCRBY z -inf m",
        "XADD new 0-0 f v",
        "XGROUP CREATE new g x MKSTREAM",
        "BITFIELD new SET u8 0 1 GET u64 0",
        "GEOADD new 1 1 a 1 99 b",
        "LMOVE l z LEFT LEFT",
        "GEORADIUSBYMEMBER none m 1 parsecs STORE z",
    ] {
        assert!(node.call(command).starts_with('-'), "{command}");
        Dataset::of([&node]).assert_same_as(&before, command);
    }
}
