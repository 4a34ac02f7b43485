//! What a key can hold.

use crate::StoredString;
use crate::defrag::{Defrag, WalkResult};
use crate::sharing::Footprint;
use crate::types::{Hash, List, Set, SortedSet, Stream};

/// Large values share their contents, so a clone is cheap, and a write copies the piece it changes.
#[derive(Clone, Debug)]
pub enum Value {
    String(StoredString),
    List(List),
    Hash(Hash),
    Set(Set),
    SortedSet(SortedSet),
    Stream(Stream),
}

#[derive(Clone, Copy, Debug)]
pub enum ValueRef<'a> {
    String(&'a [u8]),
    List(&'a List),
    Hash(&'a Hash),
    Set(&'a Set),
    SortedSet(&'a SortedSet),
    Stream(&'a Stream),
}

impl Value {
    #[inline]
    pub fn view(&self) -> ValueRef<'_> {
        match self {
            Self::String(bytes) => ValueRef::String(bytes),
            Self::List(list) => ValueRef::List(list),
            Self::Hash(hash) => ValueRef::Hash(hash),
            Self::Set(set) => ValueRef::Set(set),
            Self::SortedSet(set) => ValueRef::SortedSet(set),
            Self::Stream(stream) => ValueRef::Stream(stream),
        }
    }

    /// A copy that shares nothing with this one.
    pub fn duplicate(&self) -> Self {
        match self {
            Self::String(bytes) => bytes.to_vec().into(),
            Self::List(list) => list.duplicate().into(),
            Self::Hash(hash) => hash.duplicate().into(),
            Self::Set(set) => set.duplicate().into(),
            Self::SortedSet(set) => set.duplicate().into(),
            Self::Stream(stream) => stream.duplicate().into(),
        }
    }

    /// Close to what the allocator has set aside for it. The cost does not grow with the value.
    pub fn memory_usage(&self) -> usize {
        match self {
            Self::String(bytes) => bytes.memory_usage(),
            Self::List(list) => list.memory_usage(),
            Self::Hash(hash) => hash.memory_usage(),
            Self::Set(set) => set.memory_usage(),
            Self::SortedSet(set) => set.memory_usage(),
            Self::Stream(stream) => stream.memory_usage(),
        }
    }

    pub(crate) fn defragment(&mut self, defrag: &mut Defrag) -> WalkResult {
        match self {
            Self::String(bytes) => {
                bytes.defragment(defrag);
                Ok(())
            }
            Self::List(list) => list.defragment(defrag),
            Self::Hash(hash) => hash.defragment(defrag),
            Self::Set(set) => set.defragment(defrag),
            Self::SortedSet(set) => set.defragment(defrag),
            Self::Stream(stream) => stream.defragment(defrag),
        }
    }

    pub(crate) fn footprint(&self) -> &dyn Footprint {
        match self {
            Self::String(bytes) => bytes,
            Self::List(list) => list,
            Self::Hash(hash) => hash,
            Self::Set(set) => set,
            Self::SortedSet(set) => set,
            Self::Stream(stream) => stream,
        }
    }
}

impl From<StoredString> for Value {
    fn from(bytes: StoredString) -> Self {
        Self::String(bytes)
    }
}

impl From<Vec<u8>> for Value {
    fn from(bytes: Vec<u8>) -> Self {
        Self::String(bytes.into())
    }
}

impl ValueRef<'_> {
    /// As `TYPE` says it.
    pub fn type_name(self) -> &'static str {
        match self {
            Self::String(_) => "string",
            Self::List(_) => List::TYPE_NAME,
            Self::Hash(_) => Hash::TYPE_NAME,
            Self::Set(_) => Set::TYPE_NAME,
            Self::SortedSet(_) => SortedSet::TYPE_NAME,
            Self::Stream(_) => Stream::TYPE_NAME,
        }
    }

    /// How many members it has; a string counts as one.
    pub fn members(self) -> usize {
        match self {
            Self::String(_) => 1,
            Self::List(list) => list.len(),
            Self::Hash(hash) => hash.len(),
            Self::Set(set) => set.len(),
            Self::SortedSet(set) => set.len(),
            Self::Stream(stream) => stream.len(),
        }
    }

    /// Whether its key must be deleted: only strings and streams may be empty.
    pub fn is_drained(self) -> bool {
        !matches!(self, Self::Stream(_)) && self.members() == 0
    }
}

/// A value type other than the string.
pub trait Collection: Default + Into<Value> + 'static {
    const TYPE_NAME: &'static str;

    fn of(value: ValueRef<'_>) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
}

macro_rules! collection {
    ($type:ident, $name:literal) => {
        impl Collection for $type {
            const TYPE_NAME: &'static str = $name;

            #[inline]
            fn of(value: ValueRef<'_>) -> Option<&Self> {
                if let ValueRef::$type(inner) = value { Some(inner) } else { None }
            }

            #[inline]
            fn of_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$type(inner) = value { Some(inner) } else { None }
            }
        }

        impl From<$type> for Value {
            fn from(inner: $type) -> Self {
                Self::$type(inner)
            }
        }
    };
}

collection!(List, "list");
collection!(Hash, "hash");
collection!(Set, "set");
collection!(SortedSet, "zset");
collection!(Stream, "stream");
