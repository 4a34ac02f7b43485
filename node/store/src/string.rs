//! Strings that have an allocation of their own, and loans of them.

use std::fmt;
use std::ops::Deref;

use crate::defrag::Defrag;
use crate::sharing::{Footprint, Shared};

/// A string that counts as data. A clone shares its bytes.
#[derive(Clone)]
pub struct StoredString(pub(crate) Shared<Vec<u8>>);

/// Keeps a string's bytes as they are, for the log or a reply. While no key owns them, they count
/// in [`retained_bytes`](crate::retained_bytes).
#[derive(Clone)]
pub struct Loan(Shared<Vec<u8>>);

impl StoredString {
    /// Copies the bytes first if they are shared.
    #[inline]
    pub fn make_mut(&mut self) -> &mut Vec<u8> {
        self.0.make_mut()
    }

    /// Whether [`Self::make_mut`] would copy the bytes.
    pub fn is_shared(&self) -> bool {
        self.0.is_shared()
    }

    pub(crate) fn defragment(&mut self, defrag: &mut Defrag) {
        if let Some(bytes) = self.0.defragment(defrag) {
            defrag.vec(bytes);
        }
    }

    pub fn lend(&self) -> Loan {
        Loan(self.0.lend())
    }

    pub fn memory_usage(&self) -> usize {
        self.0.bytes()
    }
}

impl From<Vec<u8>> for StoredString {
    /// Keeps the vector's allocation, spare capacity included.
    fn from(bytes: Vec<u8>) -> Self {
        Self(Shared::new(bytes))
    }
}

impl From<Loan> for StoredString {
    /// Adopts the bytes. They are copied only if they have an owner, so that no two keys share
    /// them and removing either frees what it seems to.
    fn from(mut loan: Loan) -> Self {
        if loan.0.adopt() { Self(loan.0) } else { loan.to_vec().into() }
    }
}

impl From<Vec<u8>> for Loan {
    /// Keeps the vector's allocation, which has no owner yet.
    fn from(bytes: Vec<u8>) -> Self {
        StoredString::from(bytes).lend()
    }
}

impl Footprint for StoredString {
    fn disown(&self) {
        self.0.disown();
    }
}

macro_rules! reads_as_bytes {
    ($type:ident) => {
        impl Deref for $type {
            type Target = [u8];

            #[inline]
            fn deref(&self) -> &[u8] {
                &self.0
            }
        }

        impl AsRef<[u8]> for $type {
            #[inline]
            fn as_ref(&self) -> &[u8] {
                self
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "\"{}\"", self.escape_ascii())
            }
        }
    };
}

reads_as_bytes!(StoredString);
reads_as_bytes!(Loan);
