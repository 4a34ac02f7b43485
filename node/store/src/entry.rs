//! A key, its expiry and its value in one allocation, behind one thin pointer.
//!
//! ```text
//! header (8) | expiry (8, if any) | Value (unless a short string) | key | the short string
//! ```
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::fmt;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::defrag::{Defrag, WalkResult};
use crate::sharing::{self, Footprint};
use crate::size_class::block_size;
use crate::{Keyed, Loan, StoredString, UnixMillis, Usage, Value, ValueRef};

/// A string lives in the entry if it and its key are together no longer than this.
const MAX_INLINE: usize = 2048;
const ALIGN: usize = 8;
const HAS_EXPIRY: u32 = 1 << 31;
const INLINE: u32 = 1 << 30;
/// A snapshot's copy: it counts as retained, and only borrows what it shares.
const LENT: u32 = 1 << 29;
const FLAGS: u32 = HAS_EXPIRY | INLINE | LENT;
const _: () = assert!(align_of::<Value>() <= ALIGN && size_of::<Header>() == ALIGN);
const _: () = assert!(MAX_INLINE <= u16::MAX as usize);

#[repr(C)]
struct Header {
    /// The flags, which never change once the entry is handed out, and the [`Usage`], which reads update.
    state: AtomicU32,
    /// The key's length; if `INLINE`, that in the low half and the string's in the high half.
    lengths: u32,
}

/// Where the parts of an entry are, in bytes from its start.
#[derive(Clone, Copy)]
struct Offsets {
    value: usize,
    key: usize,
    key_end: usize,
    end: usize,
}

impl Offsets {
    #[inline]
    fn new(flags: u32, lengths: u32) -> Self {
        let value = size_of::<Header>() + if flags & HAS_EXPIRY != 0 { 8 } else { 0 };
        let (key, key_len, string_len) = if flags & INLINE != 0 {
            (value, lengths & 0xffff, lengths >> 16)
        } else {
            (value + size_of::<Value>(), lengths, 0)
        };
        let key_end = key + key_len as usize;
        Self { value, key, key_end, end: key_end + string_len as usize }
    }

    fn layout(self) -> Layout {
        Layout::from_size_align(self.end, ALIGN).expect("an entry is far smaller than isize::MAX")
    }
}

enum Contents<'a> {
    Inline(&'a [u8]),
    Value(Value),
}

pub struct Entry(NonNull<u8>);

// SAFETY: an entry owns its allocation like a Box, and all that is in it is Send.
unsafe impl Send for Entry where Value: Send {}
// SAFETY: the only thing that changes behind a shared reference is an atomic.
unsafe impl Sync for Entry where Value: Sync {}

impl Entry {
    /// Keys are limited to this length where they enter the process.
    pub const MAX_KEY_LEN: usize = u32::MAX as usize;

    #[inline]
    pub fn string(key: &[u8], bytes: &[u8], expiry: Option<UnixMillis>) -> Self {
        if key.len() + bytes.len() <= MAX_INLINE {
            Self::build(key, Contents::Inline(bytes), expiry)
        } else {
            Self::build(key, Contents::Value(bytes.to_vec().into()), expiry)
        }
    }

    pub fn new(key: &[u8], value: impl Into<Value>, expiry: Option<UnixMillis>) -> Self {
        match value.into() {
            Value::String(bytes) if key.len() + bytes.len() <= MAX_INLINE => {
                Self::build(key, Contents::Inline(&bytes), expiry)
            }
            value => Self::build(key, Contents::Value(value), expiry),
        }
    }

    /// Makes the loan's bytes the key's value. They are copied only if they are short, or if
    /// another key owns them.
    pub fn from_loan(key: &[u8], loan: Loan, expiry: Option<UnixMillis>) -> Self {
        Self::new(key, StoredString::from(loan), expiry)
    }

    #[inline]
    fn build(key: &[u8], contents: Contents, expiry: Option<UnixMillis>) -> Self {
        let key_len = u32::try_from(key.len()).expect("keys are at most MAX_KEY_LEN long");
        let (inline, lengths) = match contents {
            Contents::Inline(bytes) => {
                assert!(key.len() + bytes.len() <= MAX_INLINE);
                (INLINE, key_len | (bytes.len() as u32) << 16)
            }
            Contents::Value(_) => (0, key_len),
        };
        let flags = inline | if expiry.is_some() { HAS_EXPIRY } else { 0 };
        let at = Offsets::new(flags, lengths);
        // SAFETY: the layout is never empty, and has room for each part at its offset. The header,
        // the expiry and the value start at multiples of ALIGN.
        unsafe {
            let start = NonNull::new(alloc::alloc(at.layout()))
                .unwrap_or_else(|| alloc::handle_alloc_error(at.layout()));
            start.cast().write(Header { state: AtomicU32::new(flags), lengths });
            if let Some(expiry) = expiry {
                start.add(size_of::<Header>()).cast().write(expiry);
            }
            start.add(at.key).as_ptr().copy_from_nonoverlapping(key.as_ptr(), key.len());
            match contents {
                Contents::Inline(bytes) => {
                    let place = start.add(at.key_end).as_ptr();
                    place.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
                }
                Contents::Value(value) => start.add(at.value).cast().write(value),
            }
            Self(start)
        }
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: `build` wrote a header at the start.
        unsafe { self.0.cast().as_ref() }
    }

    #[inline]
    fn flags(&self) -> u32 {
        self.header().state.load(Ordering::Relaxed) & FLAGS
    }

    #[inline]
    fn offsets(&self) -> Offsets {
        Offsets::new(self.flags(), self.header().lengths)
    }

    #[inline]
    fn stored_value(&self) -> Option<NonNull<Value>> {
        // SAFETY: the offset is inside the allocation.
        (self.flags() & INLINE == 0).then(|| unsafe { self.0.add(self.offsets().value).cast() })
    }

    #[inline]
    fn stored(&self) -> Option<&Value> {
        // SAFETY: `build` wrote a value there, and `self` is borrowed.
        self.stored_value().map(|value| unsafe { value.as_ref() })
    }

    #[inline]
    fn is_lent(&self) -> bool {
        self.flags() & LENT != 0
    }

    #[inline]
    fn inline_string(&self) -> NonNull<[u8]> {
        let at = self.offsets();
        // SAFETY: the offset is inside the allocation, or at its end.
        NonNull::slice_from_raw_parts(unsafe { self.0.add(at.key_end) }, at.end - at.key_end)
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let at = self.offsets();
        // SAFETY: `build` wrote the key there, and it never changes.
        unsafe { std::slice::from_raw_parts(self.0.add(at.key).as_ptr(), at.key_end - at.key) }
    }

    #[inline]
    pub fn expiry(&self) -> Option<UnixMillis> {
        // SAFETY: with that flag, `build` wrote an expiry after the header.
        (self.flags() & HAS_EXPIRY != 0)
            .then(|| unsafe { self.0.add(size_of::<Header>()).cast().read() })
    }

    #[inline]
    pub fn is_expired(&self, now: UnixMillis) -> bool {
        self.expiry().is_some_and(|expiry| expiry < now)
    }

    #[inline]
    pub fn value(&self) -> ValueRef<'_> {
        // SAFETY: `build` wrote whichever of the two the flags name, and `self` is borrowed.
        unsafe {
            match self.stored_value() {
                Some(value) => value.as_ref().view(),
                None => ValueRef::String(self.inline_string().as_ref()),
            }
        }
    }

    /// `None` for a string that is short enough to live in the entry, and for other types.
    #[inline]
    pub fn lend_string(&self) -> Option<Loan> {
        if let Value::String(bytes) = self.stored()? { Some(bytes.lend()) } else { None }
    }

    /// Whether changing its string in place would copy it first.
    pub fn is_string_shared(&self) -> bool {
        matches!(self.stored(), Some(Value::String(bytes)) if bytes.is_shared())
    }

    /// Moves a short string into an allocation of its own first, where it can grow.
    pub fn value_mut(&mut self) -> &mut Value {
        if self.is_lent() {
            *self = self.duplicate(self.key(), self.expiry());
        }
        loop {
            if let Some(mut value) = self.stored_value() {
                // SAFETY: `build` wrote a value there, and `self` is borrowed exclusively.
                return unsafe { value.as_mut() };
            }
            // SAFETY: with no stored value there is an inline string.
            let bytes = unsafe { self.inline_string().as_ref() }.to_vec();
            let moved = Self::build(self.key(), Contents::Value(bytes.into()), self.expiry());
            moved.set_usage(self.usage());
            *self = moved;
        }
    }

    /// The same value and usage under another key or expiry, to take this entry's place. Large
    /// contents are not copied.
    pub fn rekeyed(&self, key: &[u8], expiry: Option<UnixMillis>) -> Self {
        self.rebuilt(key, expiry, if self.is_lent() { Value::duplicate } else { Value::clone })
    }

    /// As [`Self::rekeyed`], but the two share nothing, so both can be in the keyspace.
    pub fn duplicate(&self, key: &[u8], expiry: Option<UnixMillis>) -> Self {
        self.rebuilt(key, expiry, Value::duplicate)
    }

    /// A copy for a snapshot. Whatever only that copy keeps alive counts as retained.
    pub(crate) fn lend(&self) -> Self {
        let copy = self.rebuilt(self.key(), self.expiry(), Value::clone);
        copy.header().state.store(copy.flags() | LENT | copy.usage().bits(), Ordering::Relaxed);
        copy.disown();
        sharing::retain(copy.exclusive_bytes());
        copy
    }

    fn rebuilt(&self, key: &[u8], expiry: Option<UnixMillis>, copy: fn(&Value) -> Value) -> Self {
        let rebuilt = match self.stored() {
            Some(value) => Self::build(key, Contents::Value(copy(value)), expiry),
            // SAFETY: with no stored value there is an inline string.
            None => Self::string(key, unsafe { self.inline_string().as_ref() }, expiry),
        };
        rebuilt.set_usage(self.usage());
        rebuilt
    }

    pub(crate) fn defragment(&mut self, defrag: &mut Defrag) -> WalkResult {
        let layout = self.offsets().layout();
        if defrag.picks(self.0.as_ptr(), layout.size()) {
            // SAFETY: `build` allocated with this layout, nothing in an entry points into it, and
            // `self` is borrowed exclusively.
            unsafe {
                let moved = NonNull::new(alloc::alloc(layout))
                    .unwrap_or_else(|| alloc::handle_alloc_error(layout));
                moved.copy_from_nonoverlapping(self.0, layout.size());
                alloc::dealloc(std::mem::replace(&mut self.0, moved).as_ptr(), layout);
            }
        }
        // SAFETY: `build` wrote a value there, and `self` is borrowed exclusively.
        self.stored_value().map_or(Ok(()), |mut value| unsafe { value.as_mut() }.defragment(defrag))
    }

    pub fn is_inline(&self) -> bool {
        self.flags() & INLINE != 0
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        Usage::from_bits(self.header().state.load(Ordering::Relaxed))
    }

    #[inline]
    pub fn set_usage(&self, usage: Usage) {
        self.header().state.store(self.flags() | (usage.bits() & !FLAGS), Ordering::Relaxed);
    }

    /// Close to what the allocator has set aside for it. The cost does not grow with the value.
    pub fn memory_usage(&self) -> usize {
        block_size(self.offsets().end) + self.stored().map_or(0, Value::memory_usage)
    }
}

impl Footprint for Entry {
    fn exclusive_bytes(&self) -> usize {
        let outside = self.stored().map_or(0, |value| value.footprint().exclusive_bytes());
        block_size(self.offsets().end) + outside
    }

    fn disown(&self) {
        if let Some(value) = self.stored() {
            value.footprint().disown();
        }
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let retained = self.is_lent().then(|| self.exclusive_bytes());
        // SAFETY: `build` allocated with this layout, and wrote a value unless INLINE is set.
        unsafe {
            if let Some(value) = self.stored_value() {
                value.drop_in_place();
            }
            alloc::dealloc(self.0.as_ptr(), self.offsets().layout());
        }
        if let Some(bytes) = retained {
            sharing::release(bytes);
        }
    }
}

impl Clone for Entry {
    /// The clone is a loan, as a snapshot's entries are.
    fn clone(&self) -> Self {
        self.lend()
    }
}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        Self::key(self)
    }

    #[inline]
    fn prefetch(&self) {
        crate::prefetch(self.0.as_ptr());
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} = {:?} until {:?}", self.key().escape_ascii(), self.value(), self.expiry())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::defrag::move_everything;
    use crate::types::Hash;

    fn parts(entry: &Entry) -> (Vec<u8>, Vec<u8>, Option<u64>) {
        let ValueRef::String(bytes) = entry.value() else { panic!("not a string") };
        (entry.key().to_vec(), bytes.to_vec(), entry.expiry())
    }

    #[test]
    fn every_layout_keeps_its_parts_through_every_change() {
        let sizes = [0, 1, 7, 16, MAX_INLINE - 1, MAX_INLINE, 70_000];
        for (key_len, len) in sizes.into_iter().flat_map(|a| sizes.map(|b| (a, b))) {
            for expiry in [None, Some(u64::MAX - 1)] {
                let (key, mut bytes) = (vec![b'k'; key_len], vec![b'v'; len]);
                let mut entry = Entry::string(&key, &bytes, expiry);
                entry.set_usage(Usage::from_bits(u32::MAX));
                let copy = entry.clone();
                assert_eq!(parts(&copy), (key.clone(), bytes.clone(), expiry));
                let renamed = entry.rekeyed(b"other", Some(5));
                assert_eq!(parts(&renamed), (b"other".to_vec(), bytes.clone(), Some(5)));

                let Value::String(shared) = entry.value_mut() else { panic!("not a string") };
                shared.make_mut().push(b'!');
                assert_eq!(parts(&copy).1, bytes);
                bytes.push(b'!');
                assert_eq!(parts(&entry), (key, bytes, expiry));
                assert_eq!(entry.usage(), copy.usage());
            }
        }
    }

    #[test]
    fn every_layout_keeps_its_parts_when_it_moves() {
        for len in [0, 5, MAX_INLINE + 1] {
            for expiry in [None, Some(9)] {
                let bytes = vec![b'v'; len];
                let mut entry = Entry::string(b"key", &bytes, expiry);
                let before = entry.0;
                move_everything(|defrag| entry.defragment(defrag));
                assert_ne!(entry.0, before);
                assert_eq!(parts(&entry), (b"key".to_vec(), bytes, expiry));
            }
        }
    }

    #[test]
    fn a_lent_collection_outlives_the_entry_that_moved_and_changed_it() {
        let mut hash = Hash::default();
        for field in 0..600u32 {
            hash.insert(&field.to_be_bytes(), &[b'v'; 70]);
        }
        let mut entry = Entry::new(b"key", hash, None);
        move_everything(|defrag| entry.defragment(defrag));
        let lent = entry.lend();
        let Value::Hash(hash) = entry.value_mut() else { panic!("not a hash") };
        assert!((0..300u32).all(|field| hash.remove(&field.to_be_bytes())));
        move_everything(|defrag| entry.defragment(defrag));
        drop(entry);
        let ValueRef::Hash(hash) = lent.value() else { panic!("not a hash") };
        assert_eq!(hash.iter().filter(|(_, value)| **value == [b'v'; 70]).count(), 600);
    }
}
