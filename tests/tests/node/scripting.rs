//! Lua scripts and functions: their effects, their sandbox and their limits.

use slotwise_tests::{Client, Cluster, Node, wait_until};

const LIBRARY: &str = "#!lua name=counters
redis.register_function('bump', function(keys) return redis.call('incr', keys[1]) end)
redis.register_function{function_name = 'peek', flags = {'no-writes'},
  callback = function(keys) return redis.call('get', keys[1]) end}";

fn eval(client: &mut Client, script: &str) -> String {
    client.call_args(&["EVAL", script, "0"])
}

#[track_caller]
fn assert_fails(client: &mut Client, script: &str, reason: &str) {
    let reply = eval(client, script);
    assert!(reply.starts_with('-') && reply.contains(reason), "{script}: {reply:.300}");
}

#[test]
fn every_worker_knows_the_latest_scripts_and_libraries() {
    let node = Node::slotwise().start();
    let [mut first, mut second] = [node.client(), node.client()];
    let sha = first.call_args(&["SCRIPT", "LOAD", "return {KEYS[1], ARGV[1], 3.9, false}"]);
    assert_eq!(second.call(&format!("EVALSHA {sha} 1 k a")), "[k, a, 3, nil]");
    first.ok("SCRIPT FLUSH");
    assert!(second.call(&format!("EVALSHA {sha} 0")).starts_with("-NOSCRIPT"));

    first.call_args(&["FUNCTION", "LOAD", LIBRARY]);
    assert_eq!(second.call("FCALL bump 1 n"), "1");
    first.call_args(&["FUNCTION", "LOAD", "REPLACE", &LIBRARY.replace("incr", "decr")]);
    assert_eq!(second.call("FCALL bump 1 n"), "0");
}

#[test]
fn effects_and_libraries_reach_a_replica_and_survive_restarts() {
    let mut master =
        Node::slotwise().option("appendonly", "yes").option("appendfsync", "always").start();
    master.client().call_args(&["FUNCTION", "LOAD", LIBRARY]);
    let mut replica =
        Node::slotwise().option("replicaof", format!("127.0.0.1 {}", master.port())).start();
    replica.wait_until_caught_up_with(&master);
    let mut client = master.client();
    client.call_args(&[
        "FUNCTION",
        "LOAD",
        "#!lua name=late\nredis.register_function('late', function() end)",
    ]);
    assert_fails(&mut client, "redis.call('set', 'r', math.random()) error('halfway')", "halfway");
    client.call("FCALL bump 1 n");
    let state = |node: &Node| {
        ["GET r", "FCALL peek 1 n", "FUNCTION LIST WITHCODE"].map(|line| node.call(line))
    };
    let expected = state(&master);
    assert_eq!(expected[1], "1");

    replica.wait_until_caught_up_with(&master);
    assert_eq!(state(&replica), expected);
    assert!(replica.call("FCALL bump 1 n").starts_with("-READONLY"));
    replica.ok("SAVE");
    master.kill();
    replica.restart();
    assert_eq!(state(&replica), expected);
    master.restart();
    assert_eq!(state(&master), expected);
}

#[test]
fn a_write_that_a_script_would_keep_back_is_logged_all_the_same() {
    let mut node = Node::slotwise().option("appendonly", "yes").start();
    eval(&mut node.client(), "redis.set_repl(redis.REPL_NONE) redis.call('set', 'k', 'v')");
    node.wait_for_log("redis.set_repl");
    node.restart();
    assert_eq!(node.call("GET k"), "v");
}

#[test]
fn only_a_script_without_a_shebang_may_stray_and_never_off_the_node() {
    let cluster = Cluster::masters(2).start();
    let owner = &cluster[0];
    let [near, other, far] = [0, 1, 16_000].map(slotwise_tests::key_in_slot);
    let run = |shebang: &str, key: &str| {
        let script = format!("{shebang}\nreturn redis.call('set', ARGV[1], 1)");
        owner.client().call_args(&["EVAL", &script, "1", &near, key])
    };
    assert_eq!(run("#!lua", &format!("{near}:undeclared")), "OK");
    assert!(run("#!lua", &other).contains("keys that do not hash to the same slot"));
    assert_eq!(run("#!lua flags=allow-cross-slot-keys", &other), "OK");
    assert_eq!(run("", &other), "OK");
    assert!(run("", &far).starts_with("-ERR Script attempted to access a non local key"));
}

#[test]
fn a_script_that_may_write_needs_the_replicas_that_a_write_does() {
    let node = Node::slotwise().option("min-replicas-to-write", 1).start();
    let mut client = node.client();
    assert_fails(&mut client, "#!lua\nreturn 1", "NOREPLICAS");
    assert_fails(&mut client, "redis.call('set', 'a', 1)", "NOREPLICAS");
    assert_eq!(eval(&mut client, "return redis.call('exists', 'a')"), "0");
}

#[test]
fn an_endless_script_can_be_killed_from_its_own_worker_until_it_writes() {
    let node = Node::slotwise().option("threads", 1).option("busy-reply-threshold", 1).start();
    let [mut runner, mut other] = [node.client(), node.client()];
    let mut kill = |runner: &mut Client, script: &str| {
        runner.send_args(&["EVAL", script, "0"]);
        wait_until("the node to be busy", || other.call("PING").starts_with("-BUSY"));
        other.call("SCRIPT KILL")
    };
    let spin = "function() while true do end end";
    for catch in [
        format!("pcall({spin})"),
        format!("xpcall({spin}, {spin})"),
        format!("xpcall(error, {spin})"),
        format!("coroutine.resume(coroutine.create({spin}))"),
        "redis.pcall('ping')".into(),
    ] {
        assert_eq!(kill(&mut runner, &format!("while true do {catch} end")), "OK");
        assert!(runner.receive().starts_with("-ERR Script killed by user"), "{catch}");
    }
    assert!(
        kill(&mut runner, "redis.call('set', 'a', 1) while true do end").starts_with("-UNKILLABLE")
    );
}

#[test]
fn a_script_can_leave_nothing_behind_for_the_next() {
    let node = Node::slotwise().start();
    let mut client = node.client();
    for write in [
        "x = 1",
        "rawset(_G, 'x', 1)",
        "string.rep = nil",
        "rawset(redis, 'call', 1)",
        "setmetatable(math, {})",
        "table.insert(cjson, 1)",
        "getmetatable('').__index = {}",
        "getmetatable('').__index.len = 1",
        "getmetatable(_G).__index.x = 1",
        "loadstring('x = 1')()",
        "for _, library in pairs(_G) do if type(library) == 'table' then library.x = 1 end end",
    ] {
        assert_fails(&mut client, write, "Attempt to modify a readonly table");
    }
    for name in ["os", "io", "debug", "require", "dofile", "getfenv", "setfenv", "newproxy"] {
        assert_fails(&mut client, &format!("return {name}"), "nonexistent global variable");
    }
    assert_fails(&mut client, "assert(loadstring(string.dump(function() end)))", "binary chunks");
    assert_fails(&mut client, "\x1bLuaQ", "Error compiling script");
    assert_eq!(eval(&mut client, "return cjson.encode_max_depth(1)"), "1");
    assert_eq!(eval(&mut client, "return cjson.encode({{1}})"), "[[1]]");
}

#[test]
fn a_script_over_a_limit_fails_and_the_next_one_runs() {
    let node = Node::slotwise().option("lua-memory-limit", "4mb").start();
    let mut client = node.client();
    let wide = "local t = ('x'):rep(1000) for i = 1, 15 do t = {t, t, t, t, t, t} end";
    for (script, reason) in [
        ("local t = {} while true do t[#t + 1] = {} end", "not enough memory"),
        ("return ('x'):rep(2^30)", "not enough memory"),
        ("redis.call('setrange', 'big', 5e6, 'x') redis.call('get', 'big')", "not enough memory"),
        (&format!("{wide} return t"), "not enough memory"),
        (&format!("{wide} return cjson.encode(t)"), "not enough memory"),
        (&format!("{wide} return cmsgpack.pack(t)"), "not enough memory"),
        ("cjson.encode_max_depth(1e9) local t = {} t[1] = t cjson.encode(t)", "excessive nesting"),
        ("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e5))", "too many nested"),
        ("cmsgpack.unpack(('\\145'):rep(1e5))", "Too many nested"),
        ("cmsgpack.unpack(('\\161x'):rep(1e5))", "ERR"),
        ("local function f() ('a'):gsub('a', f) end f()", "stack overflow"),
        ("('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        ("unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("redis.log(redis.LOG_WARNING, 'one\\ntwo') return {err = 'X a\\r\\n+OK'}", "a  +OK"),
    ] {
        assert_fails(&mut client, script, reason);
        assert_eq!(eval(&mut client, "return #('x'):rep(5e5)"), "500000", "after {script}");
    }
    node.wait_for_log("one two");
    let many =
        "local t = {} for i = 1, 7999 do t[i] = 'k' .. i end return redis.call('del', unpack(t))";
    assert_eq!(eval(&mut client, many), "0");
}
