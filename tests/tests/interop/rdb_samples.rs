//! Dump files written by many versions of Redis and Valkey, each with its contents as JSON in the
//! form of github.com/HDT3213/rdb. `RDB_SAMPLES` names their folder.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use redis::{FromRedisValue, Value as Reply};
use serde_json::{Value as Json, json};
use slotwise_tests::{Client, Dataset, Node, text, tool};

#[test]
fn every_sample_loads_with_its_contents_or_is_refused_by_name() {
    let folder = env::var("RDB_SAMPLES").expect("RDB_SAMPLES names a folder of dump files");
    let entries = fs::read_dir(&folder).expect("RDB_SAMPLES names a folder");
    let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| file.extension().is_some_and(|extension| extension == "rdb"));
    assert!(!files.is_empty(), "{folder} holds no .rdb file");
    for file in files {
        println!("{}", file.display());
        check_sample(&file);
    }
}

fn check_sample(file: &Path) {
    let described: Option<Vec<Json>> = fs::read(file.with_extension("json"))
        .ok()
        .map(|json| serde_json::from_slice(&json).unwrap());
    let bytes = fs::read(file).unwrap();
    let builder = Node::slotwise().file("dump.rdb", bytes.clone());

    if let Some((key, reason)) = described.iter().flatten().find_map(reason_to_refuse) {
        let mut node = builder.spawn();
        assert!(!node.wait_for_exit().success());
        let log = node.log();
        assert!(log.contains("dump.rdb") && log.contains(key) && log.contains(reason), "{log}");
        return;
    }

    let node = builder.start();
    match described {
        Some(described) => check_against_json(&mut node.client(), &described),
        None => check_against_valkey(&node, bytes),
    }
    node.ok("SAVE");
    let check = Command::new(tool("redis-check-rdb")).arg(node.dir().join("dump.rdb")).output();
    let check = check.unwrap();
    assert!(check.status.success(), "{}", String::from_utf8_lossy(&check.stdout));
}

fn reason_to_refuse(item: &Json) -> Option<(&str, &str)> {
    let expiries = item["expire"].as_object().into_iter().flat_map(|times| times.values());
    let reason = if item["db"] != 0 {
        "only database 0"
    } else if expiries.into_iter().any(|time| time != 0) {
        "expiry on a hash field"
    } else {
        return None;
    };
    Some((item["key"].as_str()?, reason))
}

/// For a file with no JSON. Valkey 9 reads a version 12 file of plain keys if it is told to try.
fn check_against_valkey(node: &Node, bytes: Vec<u8>) {
    let valkey = Node::valkey().option("rdb-version-check", "relaxed").file("dump.rdb", bytes);
    Dataset::of([node]).assert_same_as(&Dataset::of([&valkey.start()]), "beside Valkey");
}

fn check_against_json(client: &mut Client, described: &[Json]) {
    let mut keys = 0;
    for item in described {
        let key = item["key"].as_str().unwrap();
        match item["type"].as_str().unwrap() {
            "aux" => {}
            "functions" => {
                let source = item["functionsLua"].as_str().unwrap();
                assert!(client.call("FUNCTION LIST WITHCODE").contains(source));
            }
            _ if has_expired(client, item) => assert_eq!(client.call_args(&["EXISTS", key]), "0"),
            kind => {
                assert_eq!(client.call_args(&["TYPE", key]), kind, "{key}");
                assert_eq!(held(client, key, kind), expected(item, kind), "{key}");
                keys += 1;
            }
        }
    }
    assert_eq!(client.query::<usize>("DBSIZE"), keys);
}

/// Checks the expiry of a key that should still be there.
fn has_expired(client: &mut Client, item: &Json) -> bool {
    let time = item["expiration"].as_str().map(|time| time.parse::<jiff::Timestamp>().unwrap());
    if time.is_some_and(|time| time < jiff::Timestamp::now()) {
        return true;
    }
    let held = client.call_args(&["PEXPIRETIME", item["key"].as_str().unwrap()]);
    assert_eq!(held, time.map_or(-1, |time| time.as_millisecond()).to_string());
    false
}

fn ask<T: FromRedisValue>(client: &mut Client, words: &[&str]) -> T {
    redis::Cmd::new().arg(words).query(client.connection()).unwrap()
}

/// As the JSON has it: each byte that is not part of a UTF-8 character is replaced.
fn readable(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks();
    chunks
        .map(|chunk| chunk.valid().to_owned() + &"\u{fffd}".repeat(chunk.invalid().len()))
        .collect()
}

fn strings(client: &mut Client, words: &[&str]) -> Vec<String> {
    ask::<Vec<Vec<u8>>>(client, words).iter().map(|bytes| readable(bytes)).collect()
}

fn sorted(mut items: Vec<Json>) -> Json {
    items.sort_by_key(Json::to_string);
    Json::Array(items)
}

fn items(list: &Json) -> impl Iterator<Item = &Json> {
    list.as_array().into_iter().flatten()
}

fn held(client: &mut Client, key: &str, kind: &str) -> Json {
    match kind {
        "string" => json!(readable(&ask::<Vec<u8>>(client, &["GET", key]))),
        "list" => json!(strings(client, &["LRANGE", key, "0", "-1"])),
        "set" => sorted(strings(client, &["SMEMBERS", key]).into_iter().map(Json::from).collect()),
        "hash" => (strings(client, &["HGETALL", key]).chunks(2))
            .map(|pair| (pair[0].clone(), pair[1].clone()))
            .collect(),
        "zset" => {
            let pairs = strings(client, &["ZRANGE", key, "0", "-1", "WITHSCORES"]);
            let scored = |pair: &[String]| json!([pair[0], pair[1].parse::<f64>().unwrap()]);
            sorted(pairs.chunks(2).map(scored).collect())
        }
        _ => held_stream(client, key),
    }
}

fn expected(item: &Json, kind: &str) -> Json {
    match kind {
        "string" => item["value"].clone(),
        "list" => item["values"].clone(),
        "set" => sorted(items(&item["members"]).cloned().collect()),
        "hash" => item["hash"].clone(),
        "zset" => {
            let scored = |entry: &Json| json!([entry["member"], entry["score"].as_f64()]);
            sorted(items(&item["entries"]).map(scored).collect())
        }
        _ => expected_stream(item),
    }
}

fn held_stream(client: &mut Client, key: &str) -> Json {
    type Info = BTreeMap<String, Reply>;
    let list = |reply: &Reply| Vec::<Info>::from_redis_value_ref(reply).unwrap();
    let number = |reply: &Reply| i64::from_redis_value_ref(reply).unwrap();
    let info: Info = ask(client, &["XINFO", "STREAM", key, "FULL", "COUNT", "0"]);
    let entries: Vec<(String, BTreeMap<String, String>)> =
        FromRedisValue::from_redis_value_ref(&info["entries"]).unwrap();
    let group = |group: &Info| {
        let pending: Vec<(String, String, i64, i64)> =
            FromRedisValue::from_redis_value_ref(&group["pending"]).unwrap();
        let consumer = |one: &Info| json!([text(&one["name"]), number(&one["seen-time"])]);
        let consumers: Vec<_> = list(&group["consumers"]).iter().map(consumer).collect();
        json!([text(&group["name"]), text(&group["last-delivered-id"]), pending, consumers])
    };
    let groups: Vec<_> = list(&info["groups"]).iter().map(group).collect();
    json!({"last": text(&info["last-generated-id"]), "entries": entries, "groups": groups})
}

fn expected_stream(item: &Json) -> Json {
    let entries: Vec<_> = items(&item["entries"])
        .flat_map(|node| items(&node["msgs"]))
        .filter(|entry| entry["deleted"] == false)
        .map(|entry| json!([entry["id"], entry["fields"]]))
        .collect();
    let group = |group: &Json| {
        let pending = |entry: &Json| {
            let owns = |consumer: &&Json| items(&consumer["pending"]).any(|id| *id == entry["id"]);
            let owner = items(&group["consumers"]).find(owns).unwrap();
            json!([entry["id"], owner["name"], entry["deliveryTime"], entry["deliveryCount"]])
        };
        let pending: Vec<_> = items(&group["pending"]).map(pending).collect();
        let consumers: Vec<_> =
            items(&group["consumers"]).map(|one| json!([one["name"], one["seenTime"]])).collect();
        json!([group["name"], group["lastId"], pending, consumers])
    };
    let groups: Vec<_> = items(&item["groups"]).map(group).collect();
    json!({"last": item["lastId"], "entries": entries, "groups": groups})
}
