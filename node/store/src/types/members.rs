//! The table of a large hash, set or sorted set.

use std::ops::Deref;

use crate::Keyed;
use crate::defrag::{Defrag, WalkResult};
use crate::sharing::{Footprint, Member};
use crate::table::SharedTable;

/// An item that is one [`Member`], and perhaps a number.
pub(super) trait HasMember: Keyed + Footprint + Clone {
    fn member(&self) -> &Member;
    fn with_member(&self, member: Member) -> Self;

    fn duplicate(&self) -> Self {
        self.with_member(self.member()[..].into())
    }
}

impl HasMember for Member {
    fn member(&self) -> &Member {
        self
    }

    fn with_member(&self, member: Member) -> Self {
        member
    }
}

#[derive(Clone, Debug)]
pub(super) struct Members<T: HasMember> {
    table: SharedTable<T>,
    /// Counted, since a sample would miss one huge member among many small ones.
    member_bytes: usize,
}

impl<T: HasMember> Members<T> {
    /// Returns whether the key is new.
    pub fn insert(&mut self, item: T) -> bool {
        self.member_bytes += item.member().bytes();
        let old = self.table.insert(item);
        old.inspect(|old| self.member_bytes -= old.member().bytes()).is_none()
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<T> {
        self.table.remove(key).inspect(|old| self.member_bytes -= old.member().bytes())
    }

    /// The caller must not change the item's member.
    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut T> {
        self.table.get_mut(key)
    }

    pub fn duplicate(&self) -> Self {
        self.iter().map(T::duplicate).collect()
    }

    /// `relink` puts a moved item in every other place that holds it, or refuses the move.
    pub fn defragment(
        &mut self,
        defrag: &mut Defrag,
        mut relink: impl FnMut(&T) -> bool,
    ) -> WalkResult {
        self.table.defragment(defrag, |defrag, item| {
            if item.member().should_move(defrag) {
                let moved = item.duplicate();
                if relink(&moved) {
                    *item = moved;
                }
            }
            Ok(())
        })
    }

    pub fn memory_usage(&self) -> usize {
        self.table.memory_usage() + self.member_bytes
    }
}

impl<T: HasMember> Deref for Members<T> {
    type Target = SharedTable<T>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl<T: HasMember> Default for Members<T> {
    fn default() -> Self {
        Self { table: SharedTable::new(), member_bytes: 0 }
    }
}

impl<T: HasMember> FromIterator<T> for Members<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut members = Self::default();
        for item in items {
            members.insert(item);
        }
        members
    }
}

impl<T: HasMember> Footprint for Members<T> {
    fn exclusive_bytes(&self) -> usize {
        self.table.exclusive_bytes()
    }

    fn disown(&self) {
        self.table.disown();
    }
}
