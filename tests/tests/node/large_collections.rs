//! Reads and writes deep inside large collections. `SLOTWISE_MEMBERS` sets their size.

use slotwise_tests::{Client, Node};

/// A node whose key `k` has been given the members 0, 1, 2…, and how many: an even number.
fn filled(command: &str, member: fn(usize) -> Vec<String>) -> (Node, Client, usize) {
    let size = std::env::var("SLOTWISE_MEMBERS").map_or(20_000, |size| size.parse().unwrap());
    let (node, numbers) = (Node::slotwise().start(), Vec::from_iter(0..size / 2 * 2));
    let mut client = node.client();
    for batch in numbers.chunks(5000) {
        let mut pipeline = redis::pipe();
        for &number in batch {
            pipeline.cmd(command).arg("k").arg(member(number));
        }
        pipeline.exec(client.connection()).unwrap();
    }
    (node, client, numbers.len())
}

#[test]
fn a_large_list_is_indexed_edited_and_trimmed() {
    let (_node, mut client, size) = filled("RPUSH", |n| vec![format!("m{n}")]);
    let half = size / 2;
    assert_eq!(client.call(&format!("LINDEX k {half}")), format!("m{half}"));
    client.call(&format!("LINSERT k BEFORE m{half} new"));
    assert_eq!(client.call("LPOS k new RANK -1"), half.to_string());
    client.ok(&format!("LTRIM k {half} -2"));
    assert_eq!(client.call("LPOP k 2"), format!("[new, m{half}]"));
    assert_eq!(client.call("RPOP k"), format!("m{}", size - 2));
}

#[test]
fn a_large_sorted_set_is_ranked_and_cut() {
    let (_node, mut client, size) = filled("ZADD", |n| vec![n.to_string(), format!("m{n}")]);
    let half = size / 2;
    assert_eq!(client.call(&format!("ZRANK k m{half}")), half.to_string());
    assert_eq!(client.call(&format!("ZCOUNT k ({half} +inf")), (half - 1).to_string());
    let deep = client.call(&format!("ZRANGE k +inf -inf BYSCORE REV LIMIT {half} 1"));
    assert_eq!(deep, format!("[m{}]", half - 1));
    assert_eq!(client.call(&format!("ZREMRANGEBYSCORE k 1 {half}")), half.to_string());
    assert_eq!(client.call("ZRANGE k 0 1"), format!("[m0, m{}]", half + 1));
    assert_eq!(client.call("ZSCORE k m1"), "nil");
}

#[test]
fn a_large_hash_is_scanned_once_while_it_grows() {
    let (_node, mut client, size) = filled("HSET", |n| vec![n.to_string(), "old".to_owned()]);
    let (mut cursor, mut seen) = (0, Vec::<usize>::new());
    loop {
        let (next, pairs): (u64, Vec<(String, String)>) =
            client.query(&format!("HSCAN k {cursor} COUNT 1000"));
        seen.extend(
            pairs
                .iter()
                .filter(|pair| pair.1 == "old")
                .map(|pair| pair.0.parse::<usize>().unwrap()),
        );
        let added: String = (0..500).map(|n| format!(" {cursor}:{n} new")).collect();
        assert_eq!(client.call(&format!("HSET k{added}")), "500");
        cursor = next;
        if cursor == 0 {
            break;
        }
    }
    seen.sort_unstable();
    assert!(seen.into_iter().eq(0..size));
}

#[test]
fn a_large_set_gives_up_distinct_members() {
    let (_node, mut client, size) = filled("SADD", |n| vec![format!("m{n}")]);
    let popped: Vec<String> = client.query("SPOP k 2000");
    assert_eq!(client.call(&format!("SADD popped {}", popped.join(" "))), "2000");
    assert_eq!(client.call("SINTERCARD 2 k popped"), "0");
    assert_eq!(client.call("SCARD k"), (size - 2000).to_string());
}

#[test]
fn a_large_stream_is_ranged_and_trimmed() {
    let (_node, mut client, size) =
        filled("XADD", |n| vec![format!("{n}-1"), "f".into(), "v".into()]);
    let half = size / 2;
    assert_eq!(client.call(&format!("XDEL k {half}-1")), "1");
    let before = client.call(&format!("XREVRANGE k {half} - COUNT 1"));
    assert_eq!(before, format!("[[{}-1, [f, v]]]", half - 1));
    assert_eq!(client.call(&format!("XTRIM k MINID {half}")), half.to_string());
    assert_eq!(client.call("XRANGE k - + COUNT 1"), format!("[[{}-1, [f, v]]]", half + 1));
}
