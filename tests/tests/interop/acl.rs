//! ACL rules mean what they mean in Redis and Valkey.

use std::collections::BTreeSet;

use slotwise_tests::{Client, Node};

const RULES: &[&str] = &[
    "on",
    "off",
    "nopass",
    ">a",
    "<a",
    "resetpass",
    "reset",
    "allkeys",
    "resetkeys",
    "~a*",
    "%R~b*",
    "%W~b*",
    "%W~c",
    "%X~c",
    "&news.*",
    "&*",
    "resetchannels",
    "+@all",
    "-@all",
    "+@read",
    "-@write",
    "+@pubsub",
    "+@nope",
    "+get",
    "-get",
    "+set",
    "+config",
    "-config|set",
    "+config|get",
    "+config|nope",
    "+select|0",
    "-select|0",
    "(+set ~c)",
    "(+@string %R~a* &x)",
    "(on)",
    "clearselectors",
];

const REQUESTS: &[&str] = &[
    "get a1",
    "get b1",
    "get c",
    "set b1 v",
    "set b1 v get",
    "set c v",
    "strlen c",
    "mget a1 b1",
    "rename a1 b1",
    "del c",
    "eval x 1 b1",
    "eval_ro x 1 b1",
    "config get x",
    "config set x y",
    "select 0",
    "select 1",
    "publish news.1 m",
    "spublish x m",
    "psubscribe news.*",
    "psubscribe news.1*",
    "subscribe news.1 x",
    "auth x",
];

#[test]
fn random_rules_allow_the_same_requests_as_in_valkey() {
    let (ours, theirs) = (Node::slotwise().start(), Node::valkey().start());
    let mut clients = [ours.client(), theirs.client()];
    let mut random = fastrand::Rng::with_seed(7);
    for _ in 0..300 {
        let rules = (0..3).map(|_| RULES[random.usize(..RULES.len())]);
        let change: Vec<_> = ["ACL", "SETUSER", "u"].into_iter().chain(rules).collect();
        let [ours, theirs] = clients.each_mut().map(|client| client.call_args(&change));
        assert_eq!(ours, theirs, "{change:?}");
        let user = clients[0].call("ACL GETUSER u");
        for request in REQUESTS {
            let dry_run =
                |client: &mut Client| client.call(&format!("ACL DRYRUN u {request}")) == "OK";
            let [ours, theirs] = clients.each_mut().map(dry_run);
            assert_eq!(ours, theirs, "{request} as {user}");
        }
    }
}

#[test]
fn each_command_is_in_the_categories_that_redis_puts_it_in() {
    let (ours, theirs) = (Node::slotwise().start(), Node::redis().start());
    let mut clients = [ours.client(), theirs.client()];
    let mut members = |category: &str| {
        clients
            .each_mut()
            .map(|client| client.query::<BTreeSet<String>>(&format!("ACL CAT {category}")))
    };
    let ([our_fast, their_fast], [our_slow, their_slow]) = (members("fast"), members("slow"));
    let shared = &(&our_fast | &our_slow) & &(&their_fast | &their_slow);
    // A container cannot be run, so only its subcommands' categories matter.
    let is_container = |name: &String| shared.contains(&format!("{name}|help"));
    let mut differences = Vec::new();
    for category in theirs.client().query::<Vec<String>>("ACL CAT") {
        let [ours, theirs] = members(&category);
        let differing = &(&ours ^ &theirs) & &shared;
        differences.extend(
            differing
                .iter()
                .filter(|name| !is_container(name))
                .map(|command| format!("{command} @{category}")),
        );
    }
    assert_eq!(differences, [""; 0]);
}
