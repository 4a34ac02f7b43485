//! Everything that servers hold, in a form that compares across Slotwise, Redis and Valkey.

use std::collections::{BTreeMap, BTreeSet};

use redis::{Connection, FromRedisValue, Value};

use crate::{Node, text};

type Bytes = Vec<u8>;
type ReplyMap = BTreeMap<String, Value>;

#[derive(Clone, Debug, Default)]
pub struct Dataset(BTreeMap<String, Vec<String>>);

impl Dataset {
    /// The keys of all these nodes together, with their expiry times, and their function libraries.
    #[track_caller]
    pub fn of<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Self {
        let mut contents = BTreeMap::new();
        for node in nodes {
            let mut client = node.client();
            // Lets a cluster's replica answer; a standalone server refuses it.
            client.call("READONLY");
            let libraries: Vec<ReplyMap> = client.query("FUNCTION LIST WITHCODE");
            for library in libraries {
                let name = format!("library {}", text(&library["library_name"]));
                contents.insert(name, vec![text(&library["library_code"])]);
            }
            let keys: Vec<Bytes> = client.query("KEYS *");
            for key in keys {
                let value = KeyReader { connection: client.connection(), name: &key }.describe();
                let name = format!("key {}", key.escape_ascii());
                assert_eq!(contents.insert(name.clone(), value), None, "{name} is on two nodes");
            }
        }
        Self(contents)
    }

    /// Keys and libraries.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Names the first difference, rather than printing both sides whole.
    #[track_caller]
    pub fn assert_same_as(&self, expected: &Self, what: &str) {
        assert!(expected.count() > 0, "{what}: there is nothing to compare");
        for name in self.0.keys().chain(expected.0.keys()) {
            let [ours, theirs] = [self, expected].map(|it| it.0.get(name).map_or(&[][..], |it| it));
            for part in 0..ours.len().max(theirs.len()) {
                assert_eq!(ours.get(part), theirs.get(part), "{what}: part {part} of {name}");
            }
        }
    }
}

struct KeyReader<'a> {
    connection: &'a mut Connection,
    name: &'a [u8],
}

impl KeyReader<'_> {
    fn query<T: FromRedisValue>(&mut self, before: &str, after: &[&str]) -> T {
        let mut command = redis::Cmd::new();
        command.arg(before.split(' ').collect::<Vec<_>>()).arg(self.name).arg(after);
        command.query(self.connection).unwrap_or_else(|error| panic!("{before} failed: {error}"))
    }

    fn describe(mut self) -> Vec<String> {
        let shown = |bytes: &Bytes| bytes.escape_ascii().to_string();
        let kind: String = self.query("TYPE", &[]);
        let parts: Vec<String> = match &*kind {
            "string" => vec![shown(&self.query("GET", &[]))],
            "list" => self.query::<Vec<Bytes>>("LRANGE", &["0", "-1"]).iter().map(shown).collect(),
            "set" => self.query::<BTreeSet<Bytes>>("SMEMBERS", &[]).iter().map(shown).collect(),
            "hash" => (self.query::<BTreeMap<Bytes, Bytes>>("HGETALL", &[]).iter())
                .map(|(field, value)| format!("{}={}", shown(field), shown(value)))
                .collect(),
            "zset" => {
                (self.query::<Vec<(Bytes, f64)>>("ZRANGE", &["0", "-1", "WITHSCORES"]).iter())
                    // Adding zero turns -0 into 0, as Redis's small encoding does.
                    .map(|(member, score)| format!("{}={:e}", shown(member), score + 0.0))
                    .collect()
            }
            "stream" => self.describe_stream(),
            other => panic!("key {} is of type {other}", self.name.escape_ascii()),
        };
        [vec![format!("{kind} until {}", self.query::<i64>("PEXPIRETIME", &[]))], parts].concat()
    }

    /// Leaves out the times at which consumers were seen, which no copy of a stream keeps exactly.
    fn describe_stream(&mut self) -> Vec<String> {
        let pick = |info: &ReplyMap, names: &[&str]| {
            names.iter().map(|&name| format!("{name} {}", text(&info[name]))).collect::<Vec<_>>()
        };
        let counters = ["length", "last-generated-id", "max-deleted-entry-id", "entries-added"];
        let mut parts = pick(&self.query("XINFO STREAM", &[]), &counters);
        parts.push(text(&self.query("XRANGE", &["-", "+"])));
        for group in self.query::<Vec<ReplyMap>>("XINFO GROUPS", &[]) {
            parts.extend(pick(&group, &["name", "last-delivered-id", "entries-read"]));
            let name = text(&group["name"]);
            for consumer in self.query::<Vec<ReplyMap>>("XINFO CONSUMERS", &[&name]) {
                parts.extend(pick(&consumer, &["name", "pending"]));
            }
            let pending: Vec<(String, String, i64, i64)> =
                self.query("XPENDING", &[&name, "-", "+", "1000000"]);
            let shown = |(id, owner, _idle, count): &(_, _, _, _)| format!("{id} {owner} x{count}");
            parts.extend(pending.iter().map(shown));
        }
        parts
    }
}
