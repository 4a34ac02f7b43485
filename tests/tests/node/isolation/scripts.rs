//! Scripts run one to a worker, and inside the memory limit.

use slotwise_tests::{Client, Node};

use super::{cluster_of_one, node};

const MIB: usize = 1 << 20;

fn eval(client: &mut Client, script: &str) -> String {
    client.call_args(&["EVAL", script, "0"])
}

#[test]
fn a_crowd_of_scripts_shares_its_workers_interpreter() {
    const HUNGRY: &str = "#!lua\nlocal t = {} for i = 1, 5e4 do t[i] = {i} end return #t";
    let cluster = cluster_of_one(node(1));
    let node = &cluster[0];
    node.reset_peak_resident();
    let (before, mut crowd) = (node.resident(), [(); 40].map(|()| node.client()));
    for (number, client) in crowd.iter_mut().enumerate() {
        client.send_args(&["EVAL", HUNGRY, "1", &number.to_string()]);
    }
    crowd.iter_mut().for_each(|client| assert_eq!(client.receive(), "50000"));
    // Each script builds 5 MiB.
    assert!(node.peak_resident() < before + 40 * MIB, "{before} to {}", node.peak_resident());
}

#[test]
fn scripts_that_would_pass_the_memory_limit_fail_and_evict_nothing() {
    const LIMIT: usize = 128 * MIB;
    let limited = node(4).option("memory-limit", LIMIT).option("maxmemory", "24mb");
    let cluster = cluster_of_one(limited.option("maxmemory-policy", "allkeys-lru"));
    let node = &cluster[0];
    let (mut writer, value) = (node.client(), "v".repeat(100_000));
    (0..150).for_each(|number| writer.ok(&format!("SET key{number} {value}")));

    let wide = "local t = ('x'):rep(1e5) for i = 1, 15 do t = {t, t, t, t, t, t} end";
    for script in [
        "local t while true do t = {t} end",
        "local t = {} for i = 1, 1e9 do t[i] = i end",
        "local s = 'x' while true do s = s .. s end",
        "local t = {} while true do t = {t, cjson.decode('[[1], [2]]')} end",
        &format!("{wide} return t"),
        &format!("{wide} return cmsgpack.pack(t)"),
    ] {
        let mut crowd = [(); 4].map(|()| node.client());
        for (number, client) in crowd.iter_mut().enumerate() {
            client.send_args(&["EVAL", &format!("#!lua\n{script}"), "1", &format!("s{number}")]);
        }
        for client in &mut crowd {
            writer.ok("SET key0 small");
            let reply = client.receive();
            assert!(reply.contains("not enough memory"), "{script}: {reply:.200}");
        }
        assert_eq!(eval(&mut writer, "return #('x'):rep(2e6)"), "2000000", "after {script}");
    }
    assert!(node.peak_resident() <= LIMIT, "{} MiB", node.peak_resident() / MIB);
    assert_eq!(node.call("DBSIZE"), "150");
}

#[test]
fn deep_recursion_leaves_no_stack_resident() {
    const WORKERS: usize = 32;
    const DEEP: &str = "local function f() ('a'):gsub('a', f) end f()";
    let node = node(WORKERS).start();
    let mut clients = [(); WORKERS].map(|()| node.client());
    clients.iter_mut().for_each(|client| assert_eq!(eval(client, "return 1"), "1"));
    let before = node.resident();
    for client in &mut clients {
        assert!(eval(client, DEEP).contains("stack overflow"));
    }
    // Each went 1.6 MiB deep.
    let growth = node.resident().saturating_sub(before);
    assert!(growth < WORKERS * MIB / 2, "{growth}");
}

#[test]
fn the_cache_keeps_the_500_scripts_from_eval_that_were_used_last_and_all_loaded_ones() {
    let node = Node::slotwise().start();
    let mut client = node.client();
    let loaded = client.call_args(&["SCRIPT", "LOAD", "return 'loaded'"]);
    let [used, unused] = ["return 'used'", "return 'unused'"].map(|script| {
        eval(&mut client, script);
        client.call_args(&["EVAL", "return redis.sha1hex(ARGV[1])", "0", script])
    });
    for number in 0..600 {
        eval(&mut client, &format!("return {number}"));
        assert_eq!(client.call(&format!("EVALSHA {used} 0")), "used");
    }
    assert_eq!(client.call(&format!("SCRIPT EXISTS {loaded} {used} {unused}")), "[1, 1, 0]");
    assert_eq!(node.info("number_of_cached_scripts"), "501");
    assert_eq!(node.info("evicted_scripts"), "103");
}

#[test]
fn large_scripts_do_not_fill_the_memory() {
    const LIMIT: usize = 64 * MIB;
    let node = node(1).option("memory-limit", LIMIT).start();
    let mut client = node.client();
    let script = |number: usize| format!("return {number} --{}", "x".repeat(MIB / 2));
    for number in 0..110 {
        assert_eq!(eval(&mut client, &script(number)), number.to_string());
    }
    let mut loads = (0..110).map(|number| client.call_args(&["SCRIPT", "LOAD", &script(number)]));
    assert!(loads.any(|reply| reply.starts_with("-OOM")));
    client.ok("SET still works");
    assert!(node.peak_resident() <= LIMIT, "{} MiB", node.peak_resident() / MIB);
}
