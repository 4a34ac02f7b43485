//! Streams: a log of entries, and the consumer groups that read it.

mod block;
mod group;
mod id;
mod log;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::block::StreamEntry;
pub use self::group::{Consumer, Group, PendingEntry};
pub use self::id::StreamId;
pub use self::log::{BlockLimits, History, IdNotIncreasing, StreamLog, Trim, TrimPrecision};
use super::estimate_total;

#[derive(Clone, Debug, Default)]
pub struct Stream(Arc<Parts>);

#[derive(Clone, Debug, Default)]
struct Parts {
    log: StreamLog,
    /// Shared one by one, so that an append during a snapshot copies no pending entries.
    groups: BTreeMap<Box<[u8]>, Arc<Group>>,
}

impl Stream {
    pub fn len(&self) -> usize {
        self.log().len()
    }

    /// Unlike other collections, an empty stream stays in the keyspace.
    pub fn is_empty(&self) -> bool {
        self.log().is_empty()
    }

    pub fn encoding(&self) -> &'static str {
        "stream"
    }

    pub fn memory_usage(&self) -> usize {
        let groups = self.groups().map(|(name, group)| name.len() + group.memory_usage());
        size_of::<Parts>() + self.log().memory_usage() + estimate_total(groups, self.0.groups.len())
    }

    pub fn log(&self) -> &StreamLog {
        &self.0.log
    }

    pub fn log_mut(&mut self) -> &mut StreamLog {
        &mut Arc::make_mut(&mut self.0).log
    }

    /// In the order of their names.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.0.groups.iter().map(|(name, group)| (&**name, &**group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.0.groups.get(name).map(|group| &**group)
    }

    /// The group, and the log that it reads.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&mut Group, &StreamLog)> {
        let Parts { log, groups } = Arc::make_mut(&mut self.0);
        Some((Arc::make_mut(groups.get_mut(name)?), log))
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        let is_new = self.group(name).is_none();
        if is_new {
            Arc::make_mut(&mut self.0).groups.insert(name.into(), Arc::new(group));
        }
        is_new
    }

    /// Returns whether the group existed.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        Arc::make_mut(&mut self.0).groups.remove(name).is_some()
    }
}
