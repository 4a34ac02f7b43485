//! A node's threads are a fixed number.

use std::net::TcpListener;

use slotwise_tests::{Client, Port};

use super::{Holder, cluster_of_one, node, thread_count, waiters};

/// The formula in `docs/architecture.md`.
fn most_threads(workers: usize) -> usize {
    4 * workers + 40
}

#[test]
fn no_crowd_of_slow_requests_takes_more_threads_than_the_formula() {
    const CROWD: usize = 60;
    let cluster = cluster_of_one(node(2).option("enable-debug-command", "yes"));
    let node = &cluster[0];
    let port = Port::free();
    let _silent_target = TcpListener::bind(("127.0.0.1", port.number())).unwrap();
    let crowd = |request: &dyn Fn(usize) -> String| -> Vec<Client> {
        let send = |number| {
            let mut client = node.client();
            client.send_args(&request(number).split('|').collect::<Vec<_>>());
            client
        };
        (0..CROWD).map(send).collect()
    };
    (0..CROWD).for_each(|number| node.ok(&format!("SET moved{number} 1")));

    let holder = Holder::of(node, "hot");
    let mut clients = crowd(&|n| format!("EVAL|#!lua\nfor i = 1, 1e6 do end|1|key{n}"));
    clients.extend(crowd(&|n| format!("MIGRATE|127.0.0.1|{port}|moved{n}|0|30")));
    for request in ["GET|hot", "DEBUG|SLEEP|0.005", "CLUSTER|SAVECONFIG", "SAVE"] {
        clients.extend(crowd(&|_| request.into()));
    }
    let replicas = waiters(node, CROWD, &["SYNC"]);
    let mut peak = thread_count(node);
    drop(replicas);
    assert_eq!(node.call("GET cold"), "nil");
    holder.release(node);

    for client in &mut clients {
        client.receive();
        peak = peak.max(thread_count(node));
    }
    assert!(peak <= most_threads(2), "{peak} threads");
}

#[test]
fn a_stalled_migrate_and_an_endless_script_leave_their_worker_to_others() {
    let cluster = cluster_of_one(node(1));
    let node = &cluster[0];
    let port = Port::free();
    let target = TcpListener::bind(("127.0.0.1", port.number())).unwrap();
    node.ok("SET moved 1");
    let mut mover = node.client();
    mover.send(&format!("MIGRATE 127.0.0.1 {port} moved 0 600000"));
    let link = target.accept().unwrap();
    let holder = Holder::of(node, "hot");
    let _queued = waiters(node, 20, &["FCALL missing 1 cold"]);

    node.ok("SET cold 1");
    node.ok("CLUSTER SAVECONFIG");
    holder.release(node);
    drop((link, target));
    assert!(mover.receive().starts_with("-IOERR"));
    assert_eq!(node.call("GET moved"), "1");
}
