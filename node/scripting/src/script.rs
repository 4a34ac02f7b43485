//! A script's source, name and flags.

use std::fmt;

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Sha([u8; 20]);

impl Sha {
    pub fn of(source: &[u8]) -> Self {
        let mut sha = [0; 20];
        sha.copy_from_slice(digest(&SHA1_FOR_LEGACY_USE_ONLY, source).as_ref());
        Self(sha)
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut sha = [0; 20];
        hex::decode_to_slice(text, &mut sha).ok().map(|()| Self(sha))
    }
}

impl fmt::Display for Sha {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1 << 0;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    const NAMES: [(&str, Self); 5] = [
        ("no-writes", Self::NO_WRITES),
        ("allow-oom", Self::ALLOW_OOM),
        ("allow-stale", Self::ALLOW_STALE),
        ("no-cluster", Self::NO_CLUSTER),
        ("allow-cross-slot-keys", Self::ALLOW_CROSS_SLOT_KEYS),
    ];

    pub(super) fn named(name: &[u8]) -> Option<Self> {
        let found = Self::NAMES.iter().find(|(own, _)| own.as_bytes().eq_ignore_ascii_case(name));
        found.map(|(_, flag)| *flag)
    }

    pub(super) fn names(self) -> Vec<&'static str> {
        Self::NAMES.iter().filter(|(_, flag)| self.contains(*flag)).map(|(name, _)| *name).collect()
    }
}

/// Splits a source that starts with `#!` into the words of that line and the code. The code
/// keeps the line's end, so that errors have the right line numbers.
pub(super) fn split_shebang(source: &[u8]) -> Option<(Vec<Vec<u8>>, &[u8])> {
    let (line, code) = source.split_at(memchr::memchr(b'\n', source)?);
    Some((slotwise_resp::split_words(line)?, code))
}

/// The flags of a script and its code. A script without a shebang has no flags at all: it is
/// checked command by command.
pub(super) fn parse_script(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8]), String> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (words, code) = split_shebang(source).ok_or("ERR Invalid script shebang")?;
    let error = |problem, word: &[u8]| format!("ERR {problem}: {}", String::from_utf8_lossy(word));
    let mut flags = ScriptFlags::empty();
    for (position, word) in words.iter().enumerate() {
        match word.strip_prefix(b"flags=") {
            _ if position == 0 && word == b"#!lua" => {}
            _ if position == 0 => return Err(error("Unexpected engine in script shebang", word)),
            None => return Err(error("Unknown lua shebang option", word)),
            Some([]) => {}
            Some(names) => {
                for name in names.split(|byte| *byte == b',') {
                    flags |= ScriptFlags::named(name)
                        .ok_or_else(|| error("Unexpected flag in script shebang", name))?;
                }
            }
        }
    }
    Ok((Some(flags), code))
}
