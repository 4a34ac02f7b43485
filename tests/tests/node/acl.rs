//! Authentication, and what users may do.

use std::fs;

use slotwise_tests::{Client, Node, Port, wait_eq, wait_until};

use crate::engine::telemetry::get;

const NO_AUTH: &str = "-NOAUTH Authentication required.";

fn signed_in(node: &Node, user: &str, rules: &str) -> Client {
    node.ok(&format!("ACL SETUSER {user} reset on >secret {rules}"));
    let mut client = node.client();
    client.ok(&format!("AUTH {user} secret"));
    client
}

#[test]
fn a_password_is_required_and_changes_without_dropping_clients() {
    let node = Node::slotwise().option("requirepass", "old").start();
    let (mut member, mut unauthenticated) =
        (node.client(), Client::connect(node.address()).unwrap());
    assert_eq!(unauthenticated.call("GET a"), NO_AUTH);
    assert!(unauthenticated.call("HELLO 2").starts_with("-NOAUTH"));

    member.ok("CONFIG SET requirepass new");
    assert!(unauthenticated.call("AUTH old").starts_with("-WRONGPASS"));
    assert_eq!(member.call("GET a"), "nil");
    assert!(unauthenticated.call("HELLO 2 AUTH default new").starts_with("[server, redis"));
    assert_eq!(unauthenticated.call("GET a"), "nil");
    assert_eq!(unauthenticated.call("RESET"), "RESET");
    assert_eq!(unauthenticated.call("GET a"), NO_AUTH);
}

#[test]
fn a_request_must_fit_inside_one_selector() {
    let node = Node::slotwise().start();
    let mut ann = signed_in(&node, "ann", "+@string %R~in:* %W~out:* (+mget ~own:*)");
    assert_eq!(ann.call("MGET in:1 in:2"), "[nil, nil]");
    assert_eq!(ann.call("MGET own:1"), "[nil]");
    ann.ok("SET out:1 v");
    for request in ["MGET in:1 own:1", "SET in:1 v", "SET out:1 v GET", "GET own:1"] {
        assert_eq!(ann.call(request), "-NOPERM No permissions to access a key", "{request}");
    }
    assert_eq!(ann.call("DEL x"), "-NOPERM User ann has no permissions to run the 'del' command");
    ann.call("DEL x");
    let log = node.call("ACL LOG 1");
    assert!(
        log.starts_with(
            "[[count, 2, reason, command, context, toplevel, object, del, username, ann"
        )
    );
}

#[test]
fn a_refused_rule_changes_nothing() {
    let node = Node::slotwise().start();
    node.ok("ACL SETUSER ann on +get");
    let before = node.call("ACL LIST");
    for rules in
        ["off +nope", "off (+get", "off (~a) +get) x", "off #12", "off %~a", "off +config|get|x"]
    {
        assert!(node.call(&format!("ACL SETUSER ann {rules}")).starts_with("-ERR"), "{rules}");
    }
    for words in [["ann", "~a\nuser eve on"], ["ann", "+select|0 on"], ["a\nb", "on"]] {
        assert!(
            node.client().call_args(&["ACL", "SETUSER", words[0], words[1]]).starts_with("-ERR")
        );
    }
    assert_eq!(node.call("ACL LIST"), before);
}

#[test]
fn scripts_and_transactions_are_held_to_the_current_rules() {
    let node = Node::slotwise().start();
    let mut ann = signed_in(&node, "ann", "+@all ~own:*");
    let reply = ann.call_args(&["EVAL", "return redis.call('set', 'other', 1)", "0"]);
    assert!(reply.starts_with("-ERR ACL failure in script: No permissions to access a key"));

    ann.ok("MULTI");
    assert_eq!(ann.call("SET own:1 v"), "QUEUED");
    node.ok("ACL SETUSER ann -set");
    assert!(ann.call("EXEC").starts_with("[-NOPERM ACLs rules changed"));
    assert_eq!(node.call("EXISTS other own:1"), "0");
}

#[test]
fn a_blocked_client_that_lost_its_key_takes_nothing() {
    let node = Node::slotwise().start();
    let mut ann = signed_in(&node, "ann", "+@all ~queue");
    ann.send("BLPOP queue 0");
    wait_eq("ann to block", "1".to_owned(), || node.info("blocked_clients"));
    node.ok("ACL SETUSER ann resetkeys");
    node.call("RPUSH queue job");
    assert_eq!(ann.receive(), "-NOPERM No permissions to access a key");
    assert_eq!(node.call("LLEN queue"), "1");
}

#[test]
fn losing_a_channel_or_the_user_closes_the_connection() {
    let node = Node::slotwise().start();
    let mut listener = signed_in(&node, "ann", "+@all &news &sport");
    assert!(listener.call("PSUBSCRIBE n*").starts_with("-NOPERM"));
    listener.call("SUBSCRIBE news");
    node.ok("ACL SETUSER ann resetchannels &news");
    assert_eq!(node.call("PUBLISH news 1"), "1");
    assert_eq!(listener.receive(), "[message, news, 1]");
    node.ok("ACL SETUSER ann resetchannels");
    assert!(listener.try_receive().is_err());

    let mut bob = signed_in(&node, "bob", "+@all");
    assert_eq!(node.call("ACL DELUSER bob nobody"), "1");
    assert_eq!(node.call("CLIENT KILL USER bob"), "-ERR No such user 'bob'");
    wait_until("bob's connection to close", || bob.try_call("PING").is_err());
}

#[test]
fn the_acl_file_is_loaded_whole_or_not_at_all() {
    let users = "user ann on >a ~x +get (+set %W~y)\r\n";
    let mut node = Node::slotwise().option("aclfile", "users.acl").file("users.acl", users).start();
    let mut ann = node.client();
    ann.ok("AUTH ann a");
    node.ok("ACL SETUSER bob on >b &c +select|0 +config -config|set");
    node.ok("ACL SAVE");
    node.ok("ACL LOAD");
    assert_eq!(ann.call("GET x"), "nil");
    let saved = node.call("ACL LIST");
    node.restart();
    assert_eq!(node.call("ACL LIST"), saved);

    fs::write(node.dir().join("users.acl"), "user eve on\nuser ann on hunter2").unwrap();
    assert!(
        node.call("ACL LOAD").ends_with("users.acl:2: user 'ann', rule number 2: Syntax error")
    );
    assert_eq!(node.call("ACL LIST"), saved);
    node.respawn();
    assert!(!node.wait_for_exit().success());
    assert!(!node.log().contains("hunter2"));
}

#[test]
fn no_password_is_shown_anywhere() {
    let metrics = Port::free();
    let node = Node::slotwise().option("slowlog-log-slower-than", 0).option("loglevel", "debug");
    let node = node.option("metrics-port", &metrics).option("user", "bob on >hunter2");
    let node = node.option("requirepass", "hunter2").start();
    let (mut monitor, mut client) = (node.client(), node.client());
    monitor.ok("MONITOR");
    for request in [
        "ACL SETUSER ann on >hunter2 +@all",
        "AUTH ann hunter2",
        "AUTH ann hunter2-mistyped",
        "MULTI",
        "CONFIG SET requirepass hunter2",
        "EXEC",
        "HELLO 2 AUTH ann hunter2",
        "ACL DRYRUN ann AUTH hunter2",
        "CONFIG SET timeout 77 masterauth hunter2",
        "CONFIG SET timeout masterauth hunter2 x",
        "CONFIG CHECK requirepass hunter2",
        "MIGRATE 127.0.0.1 1 missing 0 1 AUTH2 ann hunter2",
        "ECHO last",
    ] {
        client.call(request);
    }
    let mut shown = String::new();
    while !shown.contains("last") {
        shown += &monitor.receive();
    }
    shown.extend(
        ["SLOWLOG GET -1", "ACL LOG", "ACL LIST", "CLIENT LIST", "INFO all"]
            .map(|line| node.call(line)),
    );
    assert!(shown.contains("[CONFIG, SET, timeout, 77, masterauth, (redacted)]"), "{shown}");
    shown += &get(metrics.number(), "/metrics");
    shown += &fs::read_to_string(format!("/proc/{}/cmdline", node.pid())).unwrap();
    assert!(shown.contains("redis_up 1") && shown.contains("--metrics-port"), "{shown}");
    assert!(!(shown + &node.log()).contains("hunter2"));
}

#[test]
fn a_users_text_starts_no_reply_line_or_series_of_its_own() {
    const TEXT: &str = "x\"} 1\r\n+forged 1\r\n";
    let metrics = Port::free();
    let node = Node::slotwise().option("metrics-port", &metrics).start();
    let mut client = node.client();
    for request in [
        &[TEXT, TEXT][..],
        &["CONFIG", TEXT],
        &["CONFIG", "SET", TEXT, "1"],
        &["CLIENT", "SETNAME", TEXT],
        &["CLIENT", "SETINFO", "LIB-NAME", TEXT],
        &["ACL", "SETUSER", TEXT],
        &["AUTH", TEXT, "wrong"],
        &["EVAL", "return {err = ARGV[1]}", "0", TEXT],
        &["EVAL", "return {ok = ARGV[1]}", "0", TEXT],
        &["EVAL", "error(ARGV[1])", "0", TEXT],
        &["EVAL", "redis.log(redis.LOG_WARNING, ARGV[1])", "0", TEXT],
    ] {
        client.call_args(request);
        assert_eq!(client.call("PING"), "PONG", "after {request:?}");
    }
    node.wait_for_log("forged");
    let metrics = get(metrics.number(), "/metrics");
    assert!(metrics.contains("redis_errors_total{err=\"ERR\"}") && !metrics.contains("x\\\""));
    for shown in [node.log(), node.call("INFO everything"), node.call("CLIENT LIST"), metrics] {
        assert!(!shown.contains("\n+forged") && !shown.contains("\r+forged"), "{shown}");
    }
}
