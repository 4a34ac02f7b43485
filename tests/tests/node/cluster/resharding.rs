//! Moving a slot the classic way, with `SETSLOT` and `MIGRATE`.

use slotwise_tests::{Dataset, Node, Port, RandomWrites, key_in_slot, slot_of, wait_eq};

use super::{blocked, masters, moved};

const TRY_AGAIN: &str = "-TRYAGAIN Multiple keys request during rehashing of slot";

fn migrate(source: &Node, port: u16, options: &str, keys: &[&str]) -> String {
    let port = port.to_string();
    let mut request = vec!["MIGRATE", "127.0.0.1", &port, "", "0", "60000"];
    request.extend(options.split_whitespace().chain(["KEYS"]).chain(keys.iter().copied()));
    source.client().call_args(&request)
}

#[test]
fn clients_are_steered_through_each_step_of_a_move() {
    let cluster = masters(2).start();
    let (source, target, tag) = (&cluster[0], &cluster[1], key_in_slot(5));
    let (first, second) = (format!("{tag}1"), format!("{tag}2"));
    source.ok(&format!("MSET {first} 1 {second} 2"));
    target.ok(&format!("CLUSTER SETSLOT 5 IMPORTING {}", source.id()));
    source.ok(&format!("CLUSTER SETSLOT 5 MIGRATING {}", target.id()));
    assert!(source.call("CLUSTER NODES").contains(&format!("[5->-{}]", target.id())));

    assert_eq!(migrate(source, target.port(), "", &[&first]), "OK");
    let (get, get_both) = (format!("GET {first}"), format!("MGET {first} {second}"));
    assert_eq!(source.call(&get), format!("-ASK 5 {}", target.address()));
    assert_eq!(source.call(&format!("GET {second}")), "2");
    assert_eq!(source.call(&get_both), TRY_AGAIN);

    let mut client = target.client();
    client.ok("ASKING");
    assert_eq!(client.call(&get), "1");
    assert_eq!(client.call(&get), moved(5, source), "ASKING holds for one command");
    client.ok("ASKING");
    assert_eq!(client.call(&get_both), TRY_AGAIN);

    let assign = format!("CLUSTER SETSLOT 5 NODE {}", target.id());
    assert!(source.call(&assign).contains("while I still hold keys"));
    assert_eq!(migrate(source, target.port(), "", &[&first, &second]), "OK");
    target.ok(&assign);
    source.ok(&assign);
    assert_eq!(source.call(&get), moved(5, target));
    assert_eq!(target.call(&get_both), "[1, 2]");
}

#[test]
fn a_key_that_expires_in_an_open_slot_goes_from_the_replica_too() {
    let mut cluster = masters(2).option("enable-debug-command", "yes").start();
    let replica = cluster.add_replica(Node::slotwise(), 1);
    let (source, target, key) = (&cluster[0], &cluster[1], key_in_slot(5));
    target.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    target.ok(&format!("CLUSTER SETSLOT 5 IMPORTING {}", source.id()));
    let mut client = target.client();
    let mut ask = |line: String| {
        client.ok("ASKING");
        client.call(&line)
    };
    assert_eq!(ask(format!("SET {key} text PX 1")), "OK");
    wait_eq("the key to expire", "nil", || ask(format!("GET {key}")));
    assert_eq!(ask(format!("RPUSH {key} item")), "1");
    assert_eq!(client.call("WAIT 1 10000"), "1");
    assert_eq!(cluster[replica].call("SCAN 0 TYPE list"), format!("[0, [{key}]]"));
}

#[test]
fn a_lost_slot_takes_its_keys_waiters_and_subscribers_with_it() {
    let mut cluster = masters(2).start();
    let replica = cluster.add_replica(Node::slotwise(), 0);
    let (lost, kept) = (key_in_slot(5), key_in_slot(6));
    let mut client = cluster[0].client();
    let pairs: String = (0..1000).map(|number| format!(" {lost}{number} 1")).collect();
    client.ok(&format!("MSET{pairs}"));
    client.ok(&format!("SET {kept} 1"));
    let mut waiter = blocked(&cluster[0], &format!("BLPOP {lost}list 0"));
    let mut subscribers = [0, replica].map(|index| cluster[index].client());
    for subscriber in &mut subscribers {
        assert_eq!(
            subscriber.call(&format!("SSUBSCRIBE {lost}")),
            format!("[ssubscribe, {lost}, 1]")
        );
    }

    cluster[1].ok(&format!("CLUSTER SETSLOT 5 IMPORTING {}", cluster[0].id()));
    cluster[1].ok(&format!("CLUSTER SETSLOT 5 NODE {}", cluster[1].id()));
    assert_eq!(waiter.receive(), moved(5, &cluster[1]));
    for subscriber in &mut subscribers {
        assert_eq!(subscriber.receive(), format!("[sunsubscribe, {lost}, 0]"));
    }
    wait_eq("the master to drop the keys", "1", || cluster[0].call("DBSIZE"));
    cluster[replica].wait_until_caught_up_with(&cluster[0]);
    assert_eq!(cluster[replica].call("DBSIZE"), "1");
}

#[test]
fn migrate_deletes_only_what_the_target_has_confirmed() {
    let source = Node::slotwise().start();
    let mut target = Node::slotwise().option("requirepass", "secret").start();
    let port = target.port();
    source.ok("MSET a 1 b 2");
    source.ok("SET c 3 EX 1000");
    target.ok("SET b taken");

    assert_eq!(migrate(&source, port, "", &["absent"]), "NOKEY");
    assert!(migrate(&source, Port::free().number(), "", &["a"]).starts_with("-IOERR"));
    assert!(migrate(&source, port, "", &["a"]).contains("replied with error: NOAUTH"));
    assert!(migrate(&source, port, "AUTH wrong", &["a"]).contains("WRONGPASS"));
    assert_eq!(source.call("DBSIZE"), "3");

    assert!(migrate(&source, port, "AUTH secret", &["a", "b", "c"]).contains("BUSYKEY"));
    assert_eq!(source.call("MGET a b c"), "[nil, 2, nil]");
    assert_eq!(target.call("MGET a b c"), "[1, taken, 3]");
    assert!((1..=1000).contains(&target.client().query::<i64>("TTL c")));

    assert_eq!(migrate(&source, port, "COPY REPLACE AUTH2 default secret", &["b"]), "OK");
    assert_eq!([source.call("GET b"), target.call("GET b")], ["2", "2"]);
    assert!(
        migrate(&source, port, "REPLACE", &["b"]).contains("NOAUTH"),
        "an earlier AUTH is not reused"
    );

    // The connection that was kept is dead now.
    target.restart();
    assert_eq!(migrate(&source, port, "AUTH2 default secret", &["b", "b"]), "OK");
    assert_eq!([source.call("GET b"), target.call("GET b")], ["nil", "2"]);
}

#[test]
fn migrate_reuses_its_connection_and_gives_up_on_a_silent_target() {
    let (source, mut target) = (Node::slotwise().start(), Node::slotwise().start());
    source.ok("MSET a 1 b 2 c 3");
    let mut observer = target.client();
    assert_eq!(migrate(&source, target.port(), "", &["a"]), "OK");
    let mut connections = || observer.fields("INFO stats").remove("total_connections_received");
    let before = connections().unwrap();
    assert_eq!(migrate(&source, target.port(), "", &["b"]), "OK");
    assert_eq!(connections().unwrap(), before);

    target.freeze();
    let reply = source.call(&format!("MIGRATE 127.0.0.1 {} c 0 50", target.port()));
    assert!(reply.starts_with("-IOERR"), "{reply}");
    assert_eq!(source.call("GET c"), "3");
}

#[test]
fn values_of_every_type_arrive_whole() {
    let mut cluster = masters(1).start();
    let target = cluster.add(Node::slotwise());
    cluster.wait_until_settled();
    let (source, target) = (&cluster[0], &cluster[target]);
    // `MIGRATE` sends the time that is left, so an expiry shifts by the transfer's own time.
    let expiring = ["SET ", "SETEX", "GETEX", "EXPIRE", "PEXPIRE"];
    RandomWrites::new(3).without(&expiring).send_to(source, 3000);
    let before = Dataset::of([source]);
    for slot in (0..6).map(|tag| slot_of(&format!("{{{tag}}}"))) {
        target.ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", source.id()));
        source.ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.id()));
        let keys: Vec<String> = source.client().query(&format!("CLUSTER GETKEYSINSLOT {slot} 999"));
        let keys: Vec<_> = keys.iter().map(String::as_str).collect();
        assert_eq!(migrate(source, target.port(), "", &keys), "OK");
        for node in [target, source] {
            node.ok(&format!("CLUSTER SETSLOT {slot} NODE {}", target.id()));
        }
    }
    Dataset::of([target]).assert_same_as(&before, "the moved data");
}
