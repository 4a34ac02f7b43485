//! The name of a consumer or a group.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::ops::Deref;

use crate::StoredString;
use crate::defrag::Defrag;
use crate::sharing::Footprint;

/// A clone shares its bytes.
#[derive(Clone, Debug)]
pub struct Name(pub(super) StoredString);

impl Name {
    /// Its clones keep the old bytes alive until they are replaced too.
    pub(super) fn defragment(&mut self, defrag: &mut Defrag) {
        if self.0.0.should_move(defrag) {
            *self = Self::from(&**self);
        }
    }
}

impl From<&[u8]> for Name {
    fn from(name: &[u8]) -> Self {
        Self(name.to_vec().into())
    }
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for Name {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Name {}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Footprint for Name {
    fn disown(&self) {
        self.0.disown();
    }
}
