//! What must hold although clients run on different threads.

use std::thread::scope;

use slotwise_tests::wait_eq;

use super::node;

#[test]
fn transactions_over_several_slots_are_atomic_and_never_deadlock() {
    let node = node().start();
    node.ok("MSET a 0 b 0");
    scope(|threads| {
        for (from, to) in [("a", "b"), ("b", "a"), ("a", "b")] {
            let mut client = node.client();
            threads.spawn(move || {
                for _ in 0..300 {
                    let mut transfer = redis::pipe();
                    transfer.atomic().decr(from, 1).incr(to, 1).exec(client.connection()).unwrap();
                }
            });
        }
        let mut reader = node.client();
        for _ in 0..300 {
            let (a, b): (i64, i64) = reader.query("MGET a b");
            assert_eq!(a + b, 0);
        }
    });
    assert_eq!(node.call("MGET a b"), "[-300, 300]");
}

#[test]
fn watch_lets_no_increment_be_lost() {
    let node = node().start();
    node.ok("SET n 0");
    scope(|threads| {
        for _ in 0..4 {
            let mut client = node.client();
            threads.spawn(move || {
                let mut done = 0;
                while done < 50 {
                    client.ok("WATCH n");
                    let n: u32 = client.query("GET n");
                    client.ok("MULTI");
                    client.call(&format!("SET n {}", n + 1));
                    done += u32::from(client.call("EXEC") == "[OK]");
                }
            });
        }
    });
    assert_eq!(node.call("GET n"), "200");
}

#[test]
fn blocked_clients_are_served_in_the_order_they_came() {
    let node = node().start();
    let wait = |place: usize| {
        let mut client = node.client();
        client.send(if place.is_multiple_of(2) {
            "BLPOP queue 0"
        } else {
            "BLPOP elsewhere queue 0"
        });
        wait_eq("the client is blocked", (place + 1).to_string(), || node.info("blocked_clients"));
        client
    };
    let waiters: Vec<_> = (0..6).map(wait).collect();
    let mut pusher = node.client();
    pusher.send("RPUSH queue 0 1 2 3 4 5 6");
    pusher.send("LPOP queue");
    assert_eq!([pusher.receive(), pusher.receive()], ["7", "6"]);
    for (place, mut waiter) in waiters.into_iter().enumerate() {
        assert_eq!(waiter.receive(), format!("[queue, {place}]"));
    }
}

#[test]
fn a_blocked_client_that_leaves_takes_nothing_with_it() {
    let node = node().start();
    let mut waiter = node.client();
    waiter.send("BLPOP queue 0");
    wait_eq("the client is blocked", "1", || node.info("blocked_clients"));
    drop(waiter);
    wait_eq("the client is gone", "0", || node.info("blocked_clients"));
    node.call("RPUSH queue job");
    assert_eq!(node.call("LPOP queue"), "job");
}

#[test]
fn a_cached_key_is_invalidated_by_a_write_on_another_thread() {
    let node = node().start();
    let (mut listener, mut reader) = (node.client(), node.client());
    reader.ok(&format!("CLIENT TRACKING on REDIRECT {}", listener.call("CLIENT ID")));
    listener.call("SUBSCRIBE __redis__:invalidate");
    reader.call("GET cached");
    node.ok("MSET other 1 cached 1");
    assert_eq!(listener.receive(), "[message, __redis__:invalidate, [cached]]");
}

#[test]
fn what_a_blocked_client_is_served_comes_before_its_invalidation_and_is_tracked() {
    let node = node().start();
    let mut client = node.client();
    client.call("HELLO 3");
    client.ok("CLIENT TRACKING on");
    let mut serve = |request: &str, write: &str| {
        client.call("LLEN target");
        client.send(request);
        wait_eq("the client is blocked", "1", || node.info("blocked_clients"));
        node.call(write);
        [client.receive(), client.receive()]
    };
    let moved = serve("BLMOVE source target LEFT LEFT 0", "RPUSH source item");
    assert_eq!(moved, ["item", ">[invalidate, [target]]"]);
    serve("XREAD BLOCK 0 STREAMS events $", "XADD events 1 field value");
    node.call("DEL events");
    assert_eq!(client.receive(), ">[invalidate, [events]]");
}

#[test]
fn a_flush_forgets_the_cached_absence_of_a_key() {
    let node = node().start();
    let mut reader = node.client();
    reader.ok("CLIENT TRACKING on");
    reader.call("GET missing");
    assert_eq!(node.info("tracking_total_keys"), "1");
    node.ok("FLUSHALL");
    assert_eq!(node.info("tracking_total_keys"), "0");
}
