//! The lines of a section of `INFO`.

use std::borrow::Cow;
use std::fmt::Display;

#[derive(Default)]
pub struct Fields(Vec<(Cow<'static, str>, String)>);

impl Fields {
    pub fn add(&mut self, name: impl Into<Cow<'static, str>>, value: impl Display) {
        // A path or an error's text must not start a line of its own.
        self.0.push((name.into(), value.to_string().replace(['\r', '\n'], " ")));
    }

    /// As 1 or 0.
    pub fn flag(&mut self, name: &'static str, value: bool) {
        self.add(name, u8::from(value));
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(field, _)| *field == name).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }
}

/// As `name:value` lines.
impl Display for Fields {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.iter().try_for_each(|(name, value)| write!(f, "{name}:{value}\r\n"))
    }
}
