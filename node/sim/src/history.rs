//! What the clients wrote and saw, and whether the data that is left agrees with it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use slotwise_runtime::sim;
use slotwise_types::Slot;

use crate::connection::Reply;

/// A hash tag. Each has the same few keys:
///
/// | Key | Holds |
/// | --- | --- |
/// | `first` | A string that every copy had before the first fault |
/// | `log` | A list of write IDs |
/// | `count` | A counter |
/// | `left`, `right` | A list and a string, which one transaction or script appends the same ID to |
/// | `queue`, `done` | Lists. Blocking moves take IDs from the one to the other |
/// | `key:ID` | A string that one write made, with an expiry far ahead |
/// | `brief` | A string that expires soon, and says when |
/// | `padding` | A long string, to fill backlogs and disks |
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag(pub u8);

impl Tag {
    const COUNT: u8 = 8;

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    pub fn random() -> Self {
        Self(fastrand::u8(..Self::COUNT))
    }

    pub fn key(self, name: impl fmt::Display) -> String {
        format!("{{{}}}{name}", self.0)
    }

    pub fn slot(self) -> Slot {
        Slot::of_key(self.key("").as_bytes())
    }
}

/// A write's place in the history, which is also the value that it writes.
pub type WriteId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Log,
    Count,
    Pair,
    Queue,
    Key,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// No reply came.
    Unknown,
    Refused,
    /// With the list's new length, or the counter's new value, where the reply has one.
    Acknowledged(Option<usize>),
}

#[derive(Debug)]
struct Write {
    tag: Tag,
    target: Target,
    fate: Fate,
    sent_at: Duration,
}

#[derive(Debug)]
pub enum Seen {
    /// The whole of a list.
    List(String, Vec<WriteId>),
    Count(Tag, usize),
    /// A blocking move took this ID.
    Moved(Tag, WriteId),
    Keys(Vec<String>),
}

/// Of writes that were acknowledged or read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Losses {
    Forbidden,
    Counted,
}

/// Each key's value, and its expiry or -1.
pub type Data = BTreeMap<String, (Reply, i64)>;

pub fn ids(list: &Reply) -> Vec<WriteId> {
    let parse = |word: &str| word.parse().unwrap_or_else(|_| panic!("{word:?} was never written"));
    match list {
        Reply::Array(items) => items.iter().map(Reply::text).map(parse).collect(),
        string => string.text().split_terminator(',').map(parse).collect(),
    }
}

fn list(data: &Data, key: &str) -> Vec<WriteId> {
    data.get(key).map(|(value, _)| ids(value)).unwrap_or_default()
}

fn count(data: &Data, tag: Tag) -> usize {
    list(data, &tag.key("count")).pop().unwrap_or(0)
}

#[derive(Default)]
pub struct History {
    writes: Vec<Write>,
    reads: Vec<(Seen, Duration)>,
}

impl History {
    pub fn begin(&mut self, tag: Tag, target: Target) -> WriteId {
        self.writes.push(Write { tag, target, fate: Fate::Unknown, sent_at: sim::now() });
        self.writes.len() - 1
    }

    pub fn end(&mut self, id: WriteId, fate: Fate) {
        self.writes[id].fate = fate;
    }

    pub fn latest(&self, tag: Tag, target: Target) -> Option<WriteId> {
        self.writes.iter().rposition(|write| (write.tag, write.target) == (tag, target))
    }

    pub fn see(&mut self, seen: Seen) {
        self.reads.push((seen, sim::now()));
    }

    pub fn acknowledged(&self) -> usize {
        self.writes.iter().filter(|write| matches!(write.fate, Fate::Acknowledged(_))).count()
    }

    pub fn reads(&self) -> usize {
        self.reads.len()
    }

    /// What holds in both modes: nothing is applied twice, in part, or after it was refused.
    pub fn check_integrity(&self, data: &Data) {
        for tag in Tag::all() {
            assert!(data.contains_key(&tag.key("first")), "{} is lost", tag.key("first"));
            let list = |name| list(data, &tag.key(name));
            assert_eq!(list("left"), list("right"), "a write to {tag:?} was applied in part");
            let queued = [list("done"), list("queue")].concat();
            let keys = data.iter().filter(|(key, _)| key.starts_with(&tag.key("key:")));
            let keys = keys.map(|(key, (value, expiry))| {
                assert!(*expiry > 0, "{key} has lost its expiry");
                ids(value)[0]
            });
            self.check_applied(tag, Target::Log, list("log"));
            self.check_applied(tag, Target::Pair, list("left"));
            self.check_applied(tag, Target::Queue, queued);
            self.check_applied(tag, Target::Key, keys.collect());

            let may_count = |it: &&Write| {
                (it.tag, it.target) == (tag, Target::Count) && it.fate != Fate::Refused
            };
            let most = self.writes.iter().filter(may_count).count();
            assert!(count(data, tag) <= most, "an increment of {tag:?} was applied twice");
        }
    }

    fn check_applied(&self, tag: Tag, target: Target, applied: Vec<WriteId>) {
        let mut distinct = BTreeSet::new();
        for id in applied {
            let write = &self.writes[id];
            assert_eq!((write.tag, write.target), (tag, target), "write {id} is in the wrong key");
            assert!(write.fate != Fate::Refused, "refused write {id} was applied: {write:?}");
            assert!(distinct.insert(id), "write {id} was applied twice: {write:?}");
        }
    }

    /// Describes each write that was acknowledged, and each read, that `data` does not bear out.
    pub fn losses(&self, data: &Data) -> Vec<String> {
        let names = ["log", "left", "queue", "done"];
        let keys = Tag::all().flat_map(|tag| names.map(|name| tag.key(name)));
        let lists: BTreeMap<_, _> = keys.map(|key| (key.clone(), list(data, &key))).collect();
        let (mut losses, mut increments) = (Vec::new(), BTreeSet::new());

        for (id, write) in self.writes.iter().enumerate() {
            let (Fate::Acknowledged(place), tag) = (write.fate, write.tag) else { continue };
            let is_in = |name| match (&lists[&tag.key(name)], place) {
                (list, Some(place)) => list.get(place - 1) == Some(&id),
                (list, None) => list.contains(&id),
            };
            let is_kept = match write.target {
                Target::Log => is_in("log"),
                Target::Pair => is_in("left"),
                Target::Queue => is_in("queue") || is_in("done"),
                Target::Key => data.contains_key(&tag.key(format_args!("key:{id}"))),
                Target::Count => place <= Some(count(data, tag)) && increments.insert((tag, place)),
            };
            if !is_kept {
                let Write { target, sent_at, .. } = write;
                losses.push(format!(
                    "acknowledged write {id} is lost: {target:?} of {tag:?}, sent at {sent_at:?}"
                ));
            }
        }
        for (seen, at) in &self.reads {
            let lost = match seen {
                Seen::List(key, list) => {
                    (!lists[key].starts_with(list)).then(|| format!("{key} as {list:?}"))
                }
                Seen::Count(tag, seen) => {
                    (*seen > count(data, *tag)).then(|| format!("{tag:?} at {seen}"))
                }
                Seen::Moved(tag, id) => {
                    (!lists[&tag.key("done")].contains(id)).then(|| format!("the move of {id}"))
                }
                Seen::Keys(keys) => keys
                    .iter()
                    .find(|key| !data.contains_key(*key))
                    .map(|key| format!("the listed {key}")),
            };
            losses.extend(lost.map(|what| format!("what was read is lost: {what}, at {at:?}")));
        }
        losses
    }
}
