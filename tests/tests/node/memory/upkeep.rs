//! Defragmentation and expiry keep up with the writers.

use slotwise_tests::{Dataset, Node, wait_until};

use super::load::*;

const KEYS: usize = 40_000;

/// Leaves a tenth of the keys, and of one hash's fields, in nearly every slab.
fn fragment(node: &Node) {
    let script = "local v = string.rep('x', 700) \
        for i = 1, ARGV[1] do redis.call('SET', 'k' .. i, v) redis.call('HSET', 'hash', i, v) end \
        for i = 1, ARGV[1] do if i % 10 > 0 then redis.call('DEL', 'k' .. i) redis.call('HDEL', 'hash', i) end end";
    node.client().call_args(&["EVAL", script, "0", &KEYS.to_string()]);
}

#[test]
fn asked_to_a_node_closes_its_holes_and_gives_the_pages_back() {
    let node = unlimited()
        .option("activedefrag", "no")
        .option("active-defrag-ignore-bytes", "2mb")
        .start();
    fragment(&node);
    let (contents, resident) = (Dataset::of([&node]), node.resident());
    assert!(number(&node, "allocator_frag_bytes") > 30 * MIB);
    assert_eq!(node.info("active_defrag_hits"), "0");
    node.ok("CONFIG SET activedefrag yes");
    wait_until("the holes to close", || number(&node, "allocator_frag_bytes") < 6 * MIB);
    wait_until("the pages to go", || node.resident() < resident - 24 * MIB);
    assert!(
        number(&node, "active_defrag_hits") > KEYS / 10
            && number(&node, "active_defrag_key_hits") > 0
    );
    Dataset::of([&node]).assert_same_as(&contents, "the defragmented node");
}

#[test]
fn under_a_limit_holes_are_closed_unasked() {
    let node = limited().start();
    fragment(&node);
    wait_until("the holes to close", || number(&node, "allocator_frag_bytes") < 6 * MIB);
}

#[test]
fn holes_are_reused_for_other_sizes_even_with_activedefrag_off() {
    let node = limited().option("activedefrag", "no").start();
    fragment(&node);
    assert_eq!(fill(&node, "large", 60 * MIB / 20_000, 20_000), 0);
    assert_stayed_within_limit(&node);
}

#[test]
fn writers_remove_as_many_due_keys_as_they_add() {
    const WRITES: usize = 40_000;
    let node = Node::slotwise().option("threads", 4).start();
    // Each writer's hash tag changes, so it never comes back to the slots of its old keys.
    let write = |writer: usize| {
        let (mut client, mut most) = (node.client(), 0);
        for batch in 0..WRITES / 200 {
            (0..200).for_each(|n| client.send(&format!("SET {{{writer}:{batch}}}{n} v PXAT 1")));
            (0..200).for_each(|_| assert_eq!(client.receive(), "OK"));
            most = most.max(client.query::<usize>("DBSIZE"));
        }
        most
    };
    std::thread::scope(|scope| {
        for writer in (0..4).map(|writer| scope.spawn(move || write(writer))).collect::<Vec<_>>() {
            let most = writer.join().unwrap();
            assert!(most < 8000, "{most} expired keys piled up");
        }
    });
    assert!(number(&node, "expired_keys") > 3 * WRITES);
}
