//! Streams: a log of entries, and the consumer groups that read it.

mod block;
mod group;
mod id;
mod log;
mod name;

pub use self::block::StreamEntry;
pub use self::group::{Consumer, Group, PendingEntry};
pub use self::id::StreamId;
pub use self::log::{BlockLimits, History, IdNotIncreasing, StreamLog, Trim, TrimPrecision};
pub use self::name::Name;
use super::OrderedMap;
use crate::defrag::{Defrag, WalkResult};
use crate::sharing::{Footprint, Shared};

#[derive(Clone, Debug, Default)]
pub struct Stream(Shared<Parts>);

#[derive(Clone, Debug, Default)]
struct Parts {
    log: StreamLog,
    /// Shared one by one, so that an append during a snapshot copies no pending entries.
    groups: OrderedMap<Name, Shared<Group>>,
}

impl Footprint for Parts {
    fn exclusive_bytes(&self) -> usize {
        self.log.exclusive_bytes() + self.groups.exclusive_bytes()
    }

    fn disown(&self) {
        self.log.disown();
        self.groups.disown();
    }
}

impl Footprint for Stream {
    fn disown(&self) {
        self.0.disown();
    }
}

/// The total of `sizes`, judged by the first few.
fn estimate_total(sizes: impl ExactSizeIterator<Item = usize>) -> usize {
    const SAMPLES: usize = 32;
    let count = sizes.len();
    let sampled: usize = sizes.take(SAMPLES).sum();
    sampled.saturating_mul(count).checked_div(count.min(SAMPLES)).unwrap_or(0)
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
        let Parts { log, groups } = &*self.0;
        let each =
            groups.counted().map(|(name, group)| name.0.memory_usage() + group.memory_usage());
        Shared::<Parts>::block_size()
            + log.memory_usage()
            + groups.memory_usage()
            + estimate_total(each)
    }

    pub(crate) fn duplicate(&self) -> Self {
        let log = self.log().duplicate();
        let mut copy = Self(Shared::new(Parts { log, groups: OrderedMap::default() }));
        for (name, group) in self.groups() {
            copy.add_group(name, group.duplicate());
        }
        copy
    }

    pub(crate) fn defragment(&mut self, defrag: &mut Defrag) -> WalkResult {
        let Some(Parts { log, groups }) = self.0.defragment(defrag) else { return Ok(()) };
        defrag.each(2, |defrag, part| match part {
            0 => log.defragment(defrag),
            _ => groups.0.defragment(defrag, |defrag, (name, group)| {
                let Some(group) = group.defragment(defrag) else { return Ok(()) };
                name.defragment(defrag);
                group.defragment(defrag)
            }),
        })
    }

    pub fn log(&self) -> &StreamLog {
        &self.0.log
    }

    pub fn log_mut(&mut self) -> &mut StreamLog {
        &mut self.0.make_mut().log
    }

    /// In the order of their names.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.0.groups.counted().map(|(name, group)| (&**name, &**group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.0.groups.get(name).map(|group| &**group)
    }

    /// The group, and the log that it reads.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&mut Group, &StreamLog)> {
        let Parts { log, groups } = self.0.make_mut();
        Some((groups.get_mut(name)?.make_mut(), log))
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        let is_new = self.group(name).is_none();
        if is_new {
            self.0.make_mut().groups.insert(name.into(), Shared::new(group));
        }
        is_new
    }

    /// Returns whether the group existed.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        self.0.make_mut().groups.remove(name).is_some()
    }
}
