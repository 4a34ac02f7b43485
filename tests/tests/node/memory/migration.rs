//! Slots move inside `memory-limit`, whatever they hold and however they are written to.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use slotwise_tests::{
    Cluster, ClusterBuilder, Dataset, Node, WriteLoad, Writer, key_in_slot, wait_eq, wait_until,
};

use crate::migration::{ending, keys_in, migrate, patient};

const MIB: usize = 1 << 20;
const LIMIT: usize = 128 * MIB;
/// An unoptimised node's own code takes a good part of so small a limit.
const MAXMEMORY: usize = 64 * MIB;

fn limited(masters: usize) -> ClusterBuilder {
    patient(masters).option("memory-limit", LIMIT).option("maxmemory", MAXMEMORY)
}

fn number(node: &Node, field: &str) -> usize {
    node.info(field).parse().unwrap()
}

/// Runs Lua for each `i` from 1 to `count`, with `key` and the random strings `kib` and `short`.
fn for_each(node: &Node, key: &str, count: usize, body: &str) {
    let script = format!(
        "local key, call = KEYS[1], redis.call
         local function noise(length)
             local parts = {{}}
             for part = 1, length / 4 do parts[part] = struct.pack('I4', math.random(2^30)) end
             return table.concat(parts)
         end
         local kib, short = noise(1024), noise(60)
         for i = ARGV[1], ARGV[2] do {body} end"
    );
    let mut client = node.client();
    for first in (1..=count).step_by(1000) {
        let [first, last] = [first, count.min(first + 999)].map(|bound| bound.to_string());
        assert_eq!(client.call_args(&["EVAL", &script, "1", key, &first, &last]), "nil");
    }
}

/// Sends these commands over and over during `work`, until they are redirected.
fn while_writing(node: &Node, commands: &[String], work: impl FnOnce()) {
    struct SetOnDrop<'a>(&'a AtomicBool);
    impl Drop for SetOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (is_over, mut client) = (AtomicBool::new(false), node.client());
    std::thread::scope(|threads| {
        threads.spawn(|| {
            for command in commands.iter().cycle().take_while(|_| !is_over.load(Relaxed)) {
                let reply = client.call(command);
                assert!(!reply.starts_with('-') || reply.starts_with("-MOVED"), "{reply}");
            }
        });
        let _over = SetOnDrop(&is_over);
        work();
    });
}

#[test]
fn a_value_of_any_type_that_fills_a_node_moves_under_writes_without_being_copied() {
    const KIBS: usize = 40 * 1024;
    let (cluster, key) = (limited(2).start(), key_in_slot(0));
    let cases = [
        (
            "call('SETRANGE', key, (40960 - i) * 1024, kib)",
            "SETRANGE # 7 x",
            "STRLEN #",
            KIBS << 10,
        ),
        ("call('HSET', key, i, kib)", "HSET # 1 changed", "HLEN #", KIBS),
        ("call('RPUSH', key, kib)", "LMOVE # # LEFT RIGHT", "LLEN #", KIBS),
        ("call('SADD', key, i .. kib)", "SMOVE # # absent", "SCARD #", KIBS),
        ("call('ZADD', key, i, i .. kib)", "PEXPIRE # 100000000", "ZCARD #", KIBS),
        ("call('XADD', key, i, 'f', kib)", "XSETID # 50000", "XLEN #", KIBS),
    ];
    for (round, (add, write, measure, size)) in cases.into_iter().enumerate() {
        let (from, to) = (round % 2, 1 - round % 2);
        let (source, target) = (&cluster[from], &cluster[to]);
        for_each(source, &key, KIBS, add);
        let full = source.resident();
        cluster.nodes.iter().for_each(Node::reset_peak_resident);
        while_writing(source, &[write.replace('#', &key)], || {
            migrate(&cluster, from, "0 0", to);
            assert_eq!(ending(source), "success", "{add}");
        });
        assert_eq!(ending(target), "success");
        for peak in [source, target].map(Node::peak_resident) {
            assert!(peak < LIMIT.min(full + 24 * MIB), "{add}: {peak} bytes, after {full}");
        }
        assert_eq!(target.call(&measure.replace('#', &key)), size.to_string());
        target.call(&format!("DEL {key}"));
        for node in [source, target] {
            wait_until("the value to be freed", || number(node, "used_memory") < 20 * MIB);
        }
    }
}

/// Keys that each take several pieces.
fn add_large_keys(node: &Node, tag: &str) {
    let readers = "call('XADD', key, i, 'f', short)
        if i == 1 then
            call('XGROUP', 'CREATE', key, 'busy', 0)
            call('XGROUP', 'CREATE', key, 'idle', '$')
            call('XGROUP', 'CREATECONSUMER', key, 'idle', 'nobody')
        end
        if i <= PENDING then
            call('XREADGROUP', 'GROUP', 'busy', 'reader' .. i % 3, 'STREAMS', key, '>')
            if i % 5 == 0 then call('XACK', key, 'busy', i) end
            if i % 7 == 0 then call('XCLAIM', key, 'busy', 'thief', 0, i) end
        end
        if i % 11 == 0 then call('XDEL', key, i) end
        if i == 3000 then call('XTRIM', key, 'MINID', 20) end";
    for (name, add) in [
        ("string", "call('APPEND', key, i .. short)"),
        ("hash", "call('HSET', key, i, i % 2 == 0 and i or i .. short)"),
        ("list", "call('RPUSH', key, i, i == 9 and string.rep(kib, 400) or '')"),
        ("set", "call('SADD', key, i .. short)"),
        ("integers", "call('SADD', key, i)"),
        ("zset", "call('ZADD', key, i == 1 and '-inf' or i / 7, i .. short)"),
        ("stream", &readers.replace("PENDING", "50")),
        ("busy-stream", &readers.replace("PENDING", "2950")),
    ] {
        let key = format!("{tag}{name}");
        for_each(node, &key, 3000, add);
        assert_eq!(node.call(&format!("PEXPIRE {key} 100000000")), "1");
    }
}

#[test]
fn keys_sent_in_pieces_reach_the_target_its_replica_and_its_aof_with_the_writes_made_meanwhile() {
    let builder = patient(2).replicas_each(1).option("appendonly", "yes");
    let (mut cluster, tag) = (builder.client_ports_proxied().start(), key_in_slot(0));
    add_large_keys(&cluster[0], &tag);
    let untouched = key_in_slot(1);
    add_large_keys(&cluster[0], &untouched);

    cluster.client_proxy(1).stall_at("HSET");
    migrate(&cluster, 0, "0 1", 1);
    cluster.client_proxy(1).wait_until_stalled();
    for write in [
        "APPEND #string more",
        "HINCRBY #hash 2 5",
        "LPOP #list 3",
        "SPOP #set 100",
        "RENAME #integers #renamed",
        "ZPOPMAX #zset",
        "PERSIST #zset",
        "XREADGROUP GROUP busy late COUNT 5 STREAMS #stream >",
        "XACK #busy-stream busy 11-0 12-0",
        "XADD #busy-stream * f v",
    ] {
        let reply = cluster[0].call(&write.replace('#', &tag));
        assert!(!reply.starts_with('-'), "{write}: {reply}");
    }
    let expected = Dataset::of([&cluster[0]]);
    cluster.client_proxy(1).heal();
    assert_eq!([0, 1].map(|index| ending(&cluster[index])), ["success"; 2]);

    cluster.wait_until_replicated();
    Dataset::of([&cluster[1]]).assert_same_as(&expected, "the target");
    Dataset::of([&cluster[3]]).assert_same_as(&expected, "its replica");
    cluster[3].kill();
    cluster[1].kill();
    let aof = std::fs::read_dir(cluster[1].dir().join("appendonlydir")).unwrap().flatten();
    let loader = aof.fold(Node::slotwise().option("appendonly", "yes"), |builder, file| {
        let name = format!("appendonlydir/{}", file.file_name().display());
        builder.file(&name, std::fs::read(file.path()).unwrap())
    });
    Dataset::of([&loader.start()]).assert_same_as(&expected, "its AOF");
}

#[test]
fn a_large_key_that_was_made_persistent_arrives_though_its_old_expiry_has_passed() {
    let (cluster, tag) = (patient(2).client_ports_proxied().start(), key_in_slot(0));
    let (source, proxy) = (&cluster[0], cluster.client_proxy(1));
    for_each(source, &tag, 200, "call('RPUSH', key, kib)");
    source.ok(&format!("SET {tag}clock 1"));
    proxy.stall_at("PEXPIREAT");
    for key in [tag.clone(), format!("{tag}clock")] {
        source.call(&format!("PEXPIRE {key} 5000"));
    }
    migrate(&cluster, 0, "0 0", 1);
    proxy.wait_until_stalled();
    assert_eq!(source.call(&format!("PERSIST {tag}")), "1");
    wait_eq("the old expiry to pass", "0", || source.call(&format!("EXISTS {tag}clock")));
    proxy.heal();
    assert_eq!([0, 1].map(|index| ending(&cluster[index])), ["success"; 2]);
    assert_eq!(
        ["LLEN", "TTL"].map(|verb| cluster[1].call(&format!("{verb} {tag}"))),
        ["200", "-1"]
    );
}

#[test]
fn a_full_target_refuses_slots_and_loses_nothing_unless_it_may_evict() {
    let (cluster, own) = (limited(2).start(), key_in_slot(9000));
    let (source, target) = (&cluster[0], &cluster[1]);
    let [hash, string] = [0, 1].map(key_in_slot);
    for_each(source, &hash, 20 * 1024, "call('HSET', key, i, kib)");
    source.call(&format!("SETRANGE {string} {} x", 20 * MIB));
    for_each(target, &own, 800, "call('SET', key .. i, string.rep(kib, 60))");

    for slot in [0, 1] {
        migrate(&cluster, 0, &format!("{slot} {slot}"), 1);
        assert!(ending(source).contains("do not fit in the target's"), "{}", ending(source));
        wait_eq("the target to drop its copy", "0", || keys_in(target, slot));
        assert_eq!([source, target].map(|node| node.call("DBSIZE")), ["2", "800"]);
    }

    target.ok("CONFIG SET maxmemory-policy allkeys-lru");
    migrate(&cluster, 0, "0 1", 1);
    assert_eq!([source, target].map(ending), ["success"; 2]);
    assert_eq!(target.call(&format!("HLEN {hash}")), (20 * 1024).to_string());
    assert_eq!(target.call(&format!("STRLEN {string}")), (20 * MIB + 1).to_string());
    let evicted = number(target, "evicted_keys");
    assert!((300..700).contains(&evicted), "{evicted} of 800 keys were evicted");
    assert!(target.peak_resident() <= LIMIT);
}

#[test]
fn a_target_without_maxmemory_refuses_what_its_memory_limit_cannot_hold() {
    let cluster = patient(2).start();
    let (source, target) = (&cluster[0], &cluster[1]);
    target.ok(&format!("CONFIG SET memory-limit {}", 80 * MIB));
    for_each(source, &key_in_slot(0), 90, "call('RPUSH', key, string.rep(kib, 1024))");
    source.call(&format!("SETRANGE {} {} x", key_in_slot(1), 90 * MIB));
    for slot in [0, 1] {
        migrate(&cluster, 0, &format!("{slot} {slot}"), 1);
        assert!(ending(source).contains("do not fit in the target's"), "{}", ending(source));
        wait_eq("the target to drop its copy", "0", || keys_in(target, slot));
    }
    assert_eq!(source.call("DBSIZE"), "2");
    assert!(target.peak_resident() <= 80 * MIB, "{}", target.peak_resident());
}

#[test]
fn migrate_refuses_a_value_that_it_has_no_room_to_serialise() {
    let (source, target) = (Node::slotwise().start(), Node::slotwise().start());
    source.ok(&format!("CONFIG SET memory-limit {LIMIT}"));
    for_each(&source, "list", 60, "call('RPUSH', key, string.rep(kib, 1024))");
    let request = format!("MIGRATE 127.0.0.1 {} list 0 60000", target.port());
    assert!(source.call(&request).starts_with("-OOM"));
    assert_eq!(source.call("LLEN list"), "60");
    source.ok("LTRIM list 0 4");
    source.ok(&request);
    assert_eq!(target.call("LLEN list"), "5");
    assert!(source.peak_resident() <= LIMIT);
}

fn move_slots_around(cluster: &Cluster) {
    for (source, ranges, target) in [(0, "0 1023", 1), (1, "0 511 6000 6511", 2), (2, "0 511", 0)] {
        migrate(cluster, source, ranges, target);
        assert_eq!([source, target].map(|index| ending(&cluster[index])), ["success"; 2]);
        cluster.wait_until_settled();
    }
}

fn assert_within_limit(cluster: &Cluster) {
    let peaks: Vec<_> = cluster.nodes.iter().map(Node::peak_resident).collect();
    println!("peak resident MiB: {:?}", peaks.iter().map(|peak| peak / MIB).collect::<Vec<_>>());
    assert!(peaks.iter().all(|peak| *peak <= LIMIT), "{peaks:?}");
}

#[test]
fn slots_move_between_full_caches_under_heavy_writes_and_every_node_stays_in_its_limit() {
    let cluster = limited(3).replicas_each(1).option("maxmemory-policy", "allkeys-lfu").start();
    let write_load = WriteLoad::through(&cluster[0], WriteLoad::ENDLESS);
    for master in &cluster.nodes[..3] {
        wait_until("the cache to be full", || number(master, "evicted_keys") > 0);
    }
    move_slots_around(&cluster);
    write_load.wait_for_more_bytes(MAXMEMORY);
    let totals = write_load.stop();
    assert!(totals.refusals.is_empty() && totals.disconnections == 0, "{totals:?}");

    cluster.wait_until_replicated();
    assert_within_limit(&cluster);
    for index in 0..3 {
        let dataset = number(&cluster[index], "used_memory_dataset");
        assert!(dataset > MAXMEMORY / 2, "master {index} holds only {dataset} bytes");
        assert_eq!(cluster[index].call("DBSIZE"), cluster[index + 3].call("DBSIZE"));
    }
}

#[test]
fn slots_move_between_stores_under_heavy_writes_and_no_write_is_lost() {
    let cluster = limited(3).replicas_each(1).option("appendonly", "yes").start();
    let keys = WriteLoad::keys_for(MAXMEMORY);
    let (write_load, writer) =
        (WriteLoad::through(&cluster[0], keys), Writer::start(&cluster.addresses(), "written"));
    write_load.wait_for_more_bytes(MAXMEMORY);
    move_slots_around(&cluster);
    let (totals, written) = (write_load.stop(), writer.stop());
    assert!(totals.refusals.is_empty() && totals.disconnections == 0, "{totals:?}");

    cluster.wait_until_replicated();
    assert_within_limit(&cluster);
    let mut client = cluster.client();
    written.assert_nothing_lost(&mut client);
    let mut found = 0;
    for number in 0..keys {
        let value: Option<Vec<u8>> =
            redis::cmd("GET").arg(WriteLoad::key(number)).query(&mut client).unwrap();
        found += u64::from(value.is_some());
        assert!(value.is_none_or(|value| value == WriteLoad::value(number)), "key {number}");
    }
    assert!(found > keys / 2, "{found} of {keys} keys");
}
