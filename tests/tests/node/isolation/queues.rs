//! Whoever waits for a slot waits in a queue, and holds no thread and no other lock.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::scope;
use std::time::Instant;

use slotwise_tests::{Node, WAIT_TIMEOUT, slot_of, wait_eq, wait_until};

use super::{Holder, cluster_of_one, node, thread_count, waiters};

#[test]
fn waiters_on_all_workers_get_the_slot_in_the_order_they_came() {
    let cluster = cluster_of_one(node(3));
    let node = &cluster[0];
    let holder = Holder::of(node, "hot");
    let line: Vec<_> = (0..30).flat_map(|_| waiters(node, 1, &["INCR hot"])).collect();
    holder.release(node);
    for (place, mut waiter) in (1..).zip(line) {
        assert_eq!(waiter.receive(), place.to_string());
    }
}

#[test]
fn a_waiter_holds_neither_the_node_wide_lock_nor_another_slot() {
    let cluster = cluster_of_one(node(2));
    let node = &cluster[0];
    node.ok("SET hot 1");
    let mut transaction = node.client();
    ["WATCH cold", "MULTI", "GET hot"].iter().for_each(|line| drop(transaction.call(line)));
    let holder = Holder::of(node, "hot");
    let mut line = waiters(node, 2, &["KEYS hot"]);
    transaction.send("EXEC");
    wait_until("the transaction waits", || node.call("CLIENT LIST").contains("cmd=exec"));
    line.extend(waiters(node, 2, &["FLUSHALL"]));
    line.extend(waiters(node, 2, &["SAVE"]));
    line.extend(waiters(node, 2, &["SYNC"]));

    // The first slot is the first that a snapshot locks. `SETSLOT` takes the node-wide lock.
    node.ok(&format!("SET {} 1", slotwise_tests::key_in_slot(0)));
    node.ok("SET cold 1");
    node.ok(&format!("CLUSTER SETSLOT {} STABLE", slot_of("cold")));
    holder.release(node);
    assert_eq!(transaction.receive(), "nil");
    assert_eq!([0, 2].map(|index| line[index].receive()), ["[hot]", "OK"]);
}

#[test]
fn timeouts_and_disconnects_on_a_busy_slot_wait_for_nothing() {
    let cluster = cluster_of_one(node(1));
    let node = &cluster[0];
    let leaving = waiters(node, 100, &["WATCH {hot}w", "BRPOP {hot}list 0"]);
    let mut unblocked = node.client();
    let id = unblocked.call("CLIENT ID");
    unblocked.send("BLPOP {hot}list 0");
    let timing_out = waiters(node, 100, &["BZPOPMIN {hot}set 2"]);
    let holder = Holder::of(node, "hot");
    let threads = thread_count(node);

    drop(leaving);
    assert_eq!(node.call(&format!("CLIENT UNBLOCK {id}")), "1");
    for mut client in timing_out.into_iter().chain([unblocked]) {
        assert_eq!(client.receive(), "nil");
    }
    wait_eq("only the holder and the asker remain", "2", || node.info("connected_clients"));
    assert!(thread_count(node) < threads + 10);

    holder.release(node);
    node.call("RPUSH {hot}list job");
    assert_eq!(node.call("LPOP {hot}list"), "job");
}

#[test]
fn a_watch_that_ended_while_its_slot_was_busy_breaks_no_later_transaction() {
    let cluster = cluster_of_one(node(1));
    let (node, mut client) = (&cluster[0], cluster[0].client());
    client.ok("WATCH hot");
    let holder = Holder::of(node, "hot");
    let mut writer = waiters(node, 1, &["SET hot 1"]);
    client.ok("UNWATCH");
    client.ok("WATCH cold");
    holder.release(node);
    assert_eq!(writer[0].receive(), "OK");
    client.ok("MULTI");
    client.call("INCR cold");
    assert_eq!(client.call("EXEC"), "[1]");
}

#[test]
fn a_waiter_that_is_killed_passes_on_its_turn_and_one_that_has_sent_all_keeps_it() {
    let cluster = cluster_of_one(node(2));
    let node = &cluster[0];
    let holder = Holder::of(node, "hot");
    let mut first = node.client();
    let id = first.call("CLIENT ID");
    first.send("DECR hot");
    let mut half_closed = TcpStream::connect(node.address()).unwrap();
    half_closed.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    wait_until("the first waits", || node.call("CLIENT LIST").contains("cmd=decr"));
    half_closed.write_all(b"INCR hot\r\n").unwrap();
    half_closed.shutdown(Shutdown::Write).unwrap();
    wait_until("the second waits", || node.call("CLIENT LIST").contains("cmd=incr"));
    assert_eq!(node.call(&format!("CLIENT KILL ID {id}")), "1");
    assert!(first.try_receive().is_err());

    holder.release(node);
    let mut reply = String::new();
    half_closed.read_to_string(&mut reply).unwrap();
    assert_eq!(reply, ":1\r\n");
}

#[test]
fn a_push_does_not_wait_for_the_other_slots_of_the_client_that_it_serves() {
    let node = node(2).start();
    let mut mover = waiters(&node, 1, &["BLMOVE source hot LEFT LEFT 0"]);
    let holder = Holder::of(&node, "hot");
    assert_eq!(node.call("RPUSH source job"), "1");
    holder.release(&node);
    assert_eq!(mover[0].receive(), "job");
    assert_eq!(node.call("LRANGE hot 0 -1"), "[job]");
}

#[test]
fn waiters_are_told_when_the_script_ahead_of_them_passes_the_threshold() {
    let node = node(1).option("busy-reply-threshold", 2000).start();
    let holder = Holder::of(&node, "hot");
    let mut waiter = node.client();
    assert!(waiter.call("GET hot").starts_with("-BUSY"));
    holder.release(&node);
    assert_eq!(waiter.call("GET hot"), "nil");
}

#[test]
fn shutdown_nosave_passes_a_role_change_that_waits_for_an_endless_script() {
    let master = Node::slotwise().start();
    let mut node = node(1).option("busy-reply-threshold", 2000).start();
    let _holder = Holder::of(&node, "hot");
    let mut client = node.client();
    client.send(&format!("REPLICAOF 127.0.0.1 {}", master.port()));
    wait_until("the node is busy", || node.call("PING").starts_with("-BUSY"));
    node.client().send("SHUTDOWN NOSAVE");
    assert!(node.wait_for_exit().success());
}

#[test]
fn scripts_transactions_and_snapshots_all_finish_and_stay_atomic_under_contention() {
    const TRANSFER: &str = "redis.call('decr', ARGV[1]) for i = 1, 2e5 do end \
        redis.call('incr', ARGV[2])";
    let node = node(4).start();
    node.ok("MSET a 0 b 0 c 0");
    let (done, deadline) = (AtomicBool::new(false), Instant::now() + 2 * WAIT_TIMEOUT);
    let goes_on = || !done.load(Relaxed) && Instant::now() < deadline;
    scope(|threads| {
        for (from, to) in [("a", "b"), ("b", "c"), ("c", "a")] {
            let [mut scripts, mut transactions, mut plain] = [(); 3].map(|()| node.client());
            threads.spawn(move || {
                while goes_on() {
                    assert_eq!(scripts.call_args(&["EVAL", TRANSFER, "0", from, to]), "nil");
                    let mut transfer = redis::pipe();
                    transfer.atomic().decr(to, 1).incr(from, 1);
                    transfer.exec(transactions.connection()).unwrap();
                }
            });
            threads.spawn(move || {
                while goes_on() {
                    plain.query::<i64>(&format!("INCRBY {from} 0"));
                }
            });
        }
        let mut reader = node.client();
        for _ in 0..5 {
            for _ in 0..20 {
                assert_eq!(reader.query::<Vec<i64>>("MGET c b a").iter().sum::<i64>(), 0);
            }
            assert_eq!(reader.query::<Vec<String>>("KEYS *").len(), 3);
            reader.ok("SAVE");
        }
        assert!(goes_on(), "the reader starved until the others stopped");
        done.store(true, Relaxed);
    });
}
