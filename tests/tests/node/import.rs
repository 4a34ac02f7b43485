//! `slotwise-operator import` from a live server.

use slotwise_tests::{
    Cluster, Dataset, Node, RandomWrites, TransferCommand, key_in_slot, slot_of, wait_eq,
};

fn import(source: &Node, target: &Node, options: &str) -> TransferCommand {
    TransferCommand::start(&format!(
        "import --from {} --to {} {options}",
        source.url(),
        target.url()
    ))
}

fn follow(source: &Node, target: &Node, options: &str) -> TransferCommand {
    let mut running = import(source, target, &format!("--follow {options}"));
    running.wait_for_output("following writes");
    running
}

#[test]
fn writes_are_followed_only_into_an_empty_target() {
    let (source, target) = (Node::slotwise().start(), Node::slotwise().start());
    target.call("RPUSH list stale");
    import(&source, &target, "--follow").failure("--follow needs an empty one");
}

#[test]
fn values_larger_than_a_batch_arrive_whole() {
    let (source, target) = (Node::slotwise().start(), Node::slotwise().start());
    let mut client = source.client();
    let filler = "x".repeat(100_000);
    for number in 1..=100 {
        client.call(&format!("XADD stream {number} field {filler}"));
    }
    for number in 1..=25 {
        client.call(&format!("RPUSH list {number} {filler}"));
    }
    for line in [
        "EXPIRE list 100000",
        "XGROUP CREATE stream group 0",
        "XREADGROUP GROUP group reader COUNT 2 STREAMS stream >",
        "XDEL stream 50",
    ] {
        client.call(line);
    }
    import(&source, &target, "").success();
    Dataset::of([&target]).assert_same_as(&Dataset::of([&source]), "imported");

    client.call("XDEL stream 1");
    import(&source, &target, "--replace").failure("1 pending entries that were deleted");
}

#[test]
fn writes_are_followed_until_the_cutover_while_the_target_reshards() {
    let (source, target) = (Node::slotwise().start(), Cluster::masters(2).start());
    let mut writes = RandomWrites::new(2);
    writes.send_to(&source, 500);
    let mut running = follow(&source, &target[0], "");
    let slot = slot_of("{0}");
    let (from, to) = (&target[1], &target[0]);
    to.ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", from.id()));
    from.ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", to.id()));
    writes.send_to(&source, 1000);
    let keys: Vec<String> = from.client().query(&format!("CLUSTER GETKEYSINSLOT {slot} 1000"));
    assert!(!keys.is_empty());
    for key in keys {
        from.call(&format!("MIGRATE 127.0.0.1 {} {key} 0 30000", to.port()));
    }
    for node in [to, from] {
        node.ok(&format!("CLUSTER SETSLOT {slot} NODE {}", to.id()));
    }
    writes.send_to(&source, 500);
    source.ok("MSET a 1 b 2 c 3");
    assert_eq!(source.call("DEL a b"), "2");
    running.interrupt();
    running.success();
    Dataset::of(&target.nodes).assert_same_as(&Dataset::of([&source]), "after the cutover");
}

#[test]
fn a_key_whose_life_is_extended_at_the_source_outlives_a_lagging_import() {
    let (source, mut target) = (Node::slotwise().start(), Node::slotwise().start());
    let mut running = follow(&source, &target, "");
    source.ok("SET session alive EX 1000");
    wait_eq("the key to arrive", "alive", || target.call("GET session"));
    let ttl = |node: &Node| node.client().query::<i64>("TTL session");
    assert!(ttl(&target) > 1_000_000, "the target would expire the key by itself");

    target.freeze();
    source.call("EXPIRE session 2000");
    running.interrupt();
    target.thaw();
    running.success();
    assert_eq!(target.call("PEXPIRETIME session"), source.call("PEXPIRETIME session"));
}

#[test]
fn a_command_across_slots_stops_the_import_or_is_listed() {
    let (source, target) = (Node::slotwise().start(), Cluster::masters(1).start());
    let (first, second) = (key_in_slot(1), key_in_slot(2));
    let complaint = format!("RENAME on \"{first}\" and \"{second}\", which are in different slots");
    source.ok(&format!("SET {first} value"));
    let strict = follow(&source, &target[0], "");
    let other_target = Cluster::masters(1).start();
    let mut lenient = follow(&source, &other_target[0], "--skip-unsupported");
    source.ok(&format!("RENAME {first} {second}"));
    strict.failure(&complaint);
    lenient.interrupt();
    let output = lenient.success();
    assert!(output.contains(&complaint) && output.contains("skipped 1 unsupported"), "{output}");
}

#[test]
fn a_source_that_reshards_while_followed_stops_the_import() {
    let (source, target) = (Cluster::masters(2).start(), Node::slotwise().start());
    let running = follow(&source[0], &target, "");
    source[0].ok(&format!("CLUSTER SETSLOT 7 MIGRATING {}", source[1].id()));
    running.failure("the source is being resharded");
}
