//! A command's name or group.

use std::fmt;
use std::ops::Deref;

/// Text to show and to look up by. It has no `PartialEq`, so `command.name == "get"` and a `match`
/// on it do not compile: what depends on the command belongs in its row, as a flag or a field.
#[derive(Clone, Copy, Debug)]
pub struct Name(&'static str);

impl Name {
    pub const fn new(text: &'static str) -> Self {
        Self(text)
    }

    #[inline]
    pub const fn as_str(self) -> &'static str {
        self.0
    }
}

impl Deref for Name {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        self.0
    }
}

impl AsRef<[u8]> for Name {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
