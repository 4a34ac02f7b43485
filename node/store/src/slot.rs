//! One slot's keys, and every way to change them.

use std::ops::Deref;
use std::sync::Arc;

use crate::defrag::{Defrag, DefragCursor, Mover};
use crate::sharing::{Retained, Shared};
use crate::size_class::{block_size, vec_size};
use crate::snapshot::{SnapshotWalk, WriteKind};
use crate::{Entry, FlushedKeys, Keys, PreImages, UnixMillis, Value, table};

#[derive(Debug)]
pub struct SlotTable {
    keys: Keys,
    /// No key expires before this.
    next_expiry: UnixMillis,
    /// Boxed, so that a slot with its lock fits two cache lines.
    passes: Option<Box<Passes>>,
}

/// The passes over the slot that are under way.
#[derive(Debug, Default)]
struct Passes {
    walks: Vec<SnapshotWalk>,
    sweep: Option<Sweep>,
    retained: Retained,
}

impl Passes {
    /// One walk is small, but a snapshot has one in every slot.
    fn count_walks(&mut self) {
        self.walks.shrink_to_fit();
        let bytes = block_size(size_of::<Self>()) + vec_size(&self.walks);
        self.retained.set(if self.walks.is_empty() { 0 } else { bytes });
    }
}

#[derive(Clone, Copy, Debug)]
struct Sweep {
    cursor: u64,
    /// What the slot's `next_expiry` becomes when the sweep ends.
    next_expiry: UnixMillis,
}

impl Default for SlotTable {
    fn default() -> Self {
        Self { keys: Keys::default(), next_expiry: UnixMillis::MAX, passes: None }
    }
}

impl Deref for SlotTable {
    type Target = Keys;

    #[inline]
    fn deref(&self) -> &Keys {
        &self.keys
    }
}

impl SlotTable {
    /// Returns the entry that it replaces.
    #[inline]
    pub fn insert(&mut self, entry: Entry) -> Option<Entry> {
        let hash = self.before_write(entry.key(), WriteKind::ReplaceOrRemove);
        let Keys { persistent, expiring } = &mut self.keys;
        let (home, other) = match entry.expiry() {
            None => (persistent, expiring),
            Some(expiry) => {
                self.next_expiry = self.next_expiry.min(expiry);
                if let Some(sweep) = self.passes.as_mut().and_then(|passes| passes.sweep.as_mut()) {
                    sweep.next_expiry = sweep.next_expiry.min(expiry);
                }
                (expiring, persistent)
            }
        };
        if let Some(old) = home.get_mut_hashed(hash, entry.key()) {
            return Some(std::mem::replace(old, entry));
        }
        let old = other.remove_hashed(hash, entry.key());
        home.insert_new(hash, entry);
        old
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Entry> {
        let hash = self.before_write(key, WriteKind::ReplaceOrRemove);
        let Keys { persistent, expiring } = &mut self.keys;
        persistent.remove_hashed(hash, key).or_else(|| expiring.remove_hashed(hash, key))
    }

    #[inline]
    pub fn value_mut(&mut self, key: &[u8]) -> Option<&mut Value> {
        let hash = self.before_write(key, WriteKind::InPlace);
        let Keys { persistent, expiring } = &mut self.keys;
        let entry =
            persistent.get_mut_hashed(hash, key).or_else(|| expiring.get_mut_hashed(hash, key));
        entry.map(Entry::value_mut)
    }

    /// Swaps in other keys at once. Returns the old ones, to be dropped outside the slot's lock.
    pub fn replace(&mut self, other: Self) -> FlushedKeys {
        let keys = Shared::new(std::mem::replace(&mut self.keys, other.keys));
        self.next_expiry = other.next_expiry;
        if let Some(passes) = &mut self.passes {
            passes.walks.iter_mut().for_each(|walk| walk.on_flush(&keys));
            passes.sweep = None;
        }
        self.forget_finished_passes();
        FlushedKeys(keys)
    }

    #[inline]
    fn before_write(&mut self, key: &[u8], write: WriteKind) -> u64 {
        let hash = table::hash(key);
        for walk in self.passes.iter_mut().flat_map(|passes| &mut passes.walks) {
            walk.before_write(&self.keys, hash, key, write);
        }
        hash
    }

    /// Reallocates the blocks that `mover` picks, until its time is up. Returns where to go on, or
    /// `None` at the slot's end. Every call makes progress.
    pub fn defragment(
        &mut self,
        cursor: DefragCursor,
        mover: &mut impl Mover,
    ) -> Option<DefragCursor> {
        let tables = [&mut self.keys.persistent, &mut self.keys.expiring];
        let visit =
            |defrag: &mut Defrag, entry: &mut Entry| defrag.key(|defrag| entry.defragment(defrag));
        Defrag::run(cursor, mover, |defrag| {
            defrag.each(tables.len(), |defrag, index| tables[index].defragment(defrag, visit))
        })
    }

    /// No key expires before this time, though none need expire at it.
    #[inline]
    pub fn next_expiry(&self) -> UnixMillis {
        self.next_expiry
    }

    /// Looks at the next segment of keys with an expiry, and adds the expired ones to `expired`,
    /// for the caller to remove. Returns how many keys it looked at.
    pub fn sweep(&mut self, now: UnixMillis, expired: &mut Vec<Box<[u8]>>) -> usize {
        let under_way = self.passes.as_mut().and_then(|passes| passes.sweep.take());
        let mut sweep = under_way.unwrap_or(Sweep { cursor: 0, next_expiry: UnixMillis::MAX });
        let mut seen = 0;
        sweep.cursor = self.keys.expiring.scan(sweep.cursor, |entry| {
            seen += 1;
            if entry.is_expired(now) {
                expired.push(entry.key().into());
            } else if let Some(expiry) = entry.expiry() {
                sweep.next_expiry = sweep.next_expiry.min(expiry);
            }
        });
        if sweep.cursor == 0 {
            self.next_expiry = sweep.next_expiry;
            self.forget_finished_passes();
        } else {
            self.passes.get_or_insert_default().sweep = Some(sweep);
        }
        seen
    }

    pub fn is_mid_sweep(&self) -> bool {
        self.passes.as_ref().is_some_and(|passes| passes.sweep.is_some())
    }

    fn forget_finished_passes(&mut self) {
        self.passes.take_if(|passes| passes.walks.is_empty() && passes.sweep.is_none());
    }

    /// From now on, each entry that the slot holds at this moment comes out exactly once: from
    /// `continue_snapshot`, or through `pre_images`.
    pub fn begin_snapshot(&mut self, pre_images: &Arc<PreImages>) {
        if !self.is_empty() {
            let passes = self.passes.get_or_insert_default();
            passes.walks.reserve_exact(1);
            passes.walks.push(SnapshotWalk::new(pre_images.clone()));
            passes.count_walks();
        }
    }

    /// Adds about a hundred entries to `out`, and says whether the slot has more.
    pub fn continue_snapshot(&mut self, pre_images: &Arc<PreImages>, out: &mut Vec<Entry>) -> bool {
        let mut walks = self.passes.iter_mut().flat_map(|passes| &mut passes.walks);
        let walk = walks.find(|walk| walk.belongs_to(pre_images));
        walk.is_some_and(|walk| walk.step(&self.keys, out))
    }

    /// Returns what the snapshot still held, to be dropped outside the slot's lock.
    pub fn end_snapshot(&mut self, pre_images: &Arc<PreImages>) -> Option<impl Send + use<>> {
        let passes = self.passes.as_mut()?;
        let index = passes.walks.iter().position(|walk| walk.belongs_to(pre_images))?;
        let walk = passes.walks.swap_remove(index);
        passes.count_walks();
        self.forget_finished_passes();
        Some(walk)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::ValueRef;

    type Contents = Vec<(Vec<u8>, Vec<u8>, Option<u64>)>;

    fn contents<'a>(entries: impl Iterator<Item = &'a Entry>) -> Contents {
        let parts = |entry: &Entry| match entry.value() {
            ValueRef::String(bytes) => (entry.key().to_vec(), bytes.to_vec(), entry.expiry()),
            other => panic!("{other:?}"),
        };
        let mut contents: Contents = entries.map(parts).collect();
        contents.sort();
        contents
    }

    fn write_at_random(slot: &mut SlotTable, rng: &mut fastrand::Rng) {
        let key = rng.u16(..1500).to_be_bytes();
        match rng.u16(..4000) {
            0 => drop(slot.replace(SlotTable::default())),
            1..1000 => drop(slot.remove(&key)),
            1000..1500 => {
                if let Some(Value::String(bytes)) = slot.value_mut(&key) {
                    bytes.make_mut().push(b'+');
                }
            }
            _ => {
                let expiry = rng.bool().then(|| rng.u64(..1000));
                slot.insert(Entry::string(&key, &rng.u32(..).to_be_bytes(), expiry));
            }
        }
    }

    #[test]
    fn overlapping_snapshots_each_see_the_moment_of_their_cut() {
        for seed in 0..15 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut slot = SlotTable::default();
            let mut running = Vec::new();
            for round in 0.. {
                if round < 3 {
                    (0..1500).for_each(|_| write_at_random(&mut slot, &mut rng));
                    let pre_images = Arc::new(PreImages::default());
                    slot.begin_snapshot(&pre_images);
                    running.push((pre_images, contents(slot.iter()), Vec::new()));
                }
                (0..100).for_each(|_| write_at_random(&mut slot, &mut rng));
                running.retain_mut(|(pre_images, expected, saved)| {
                    if slot.continue_snapshot(pre_images, saved) {
                        return true;
                    }
                    slot.end_snapshot(pre_images);
                    pre_images.drain_into(saved);
                    assert_eq!(&contents(saved.iter()), expected, "seed {seed}");
                    false
                });
                if round >= 3 && running.is_empty() {
                    break;
                }
            }
        }
    }

    #[test]
    fn a_scan_finds_keys_that_gain_or_lose_an_expiry_meanwhile() {
        let mut slot = SlotTable::default();
        let (mut seen, mut cursor) = (BTreeMap::new(), 0);
        for step in 0..u16::MAX {
            for n in 0..1000u16 {
                slot.insert(Entry::string(
                    &n.to_be_bytes(),
                    b"",
                    ((n + step) % 5 == 0).then_some(1),
                ));
            }
            cursor = slot.scan(cursor, |entry| *seen.entry(entry.key().to_vec()).or_insert(0) += 1);
            if cursor == 0 {
                break;
            }
        }
        assert_eq!(seen.into_values().collect::<Vec<_>>(), [1; 1000]);
    }

    #[test]
    fn a_sweep_finds_the_expired_keys_and_the_next_expiry() {
        let mut slot = SlotTable::default();
        for n in 0..1000u64 {
            slot.insert(Entry::string(&n.to_be_bytes(), b"", Some(n)));
        }
        let mut expired = Vec::new();
        slot.sweep(400, &mut expired);
        while slot.is_mid_sweep() {
            slot.sweep(400, &mut expired);
        }
        assert_eq!((expired.len(), slot.next_expiry()), (400, 400));
    }
}
