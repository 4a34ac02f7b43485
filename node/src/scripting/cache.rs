//! The scripts that `EVALSHA` knows.

use std::collections::VecDeque;
use std::sync::Arc;

use ahash::AHashMap;

use super::script::{ScriptFlags, Sha, parse_script};
use crate::engine::Error;

/// An application that builds its scripts from data would otherwise fill the memory. Scripts from
/// `SCRIPT LOAD` are never dropped.
const MAX_SCRIPTS_FROM_EVAL: usize = 10_000;

pub(super) struct Script {
    pub sha: Sha,
    pub flags: Option<ScriptFlags>,
    pub code: Box<[u8]>,
}

impl Script {
    pub fn new(sha: Sha, source: &[u8]) -> Result<Self, Error> {
        let (flags, code) = parse_script(source).map_err(Error::coded)?;
        Ok(Self { sha, flags, code: code.into() })
    }
}

struct Cached {
    script: Arc<Script>,
    pinned: bool,
}

#[derive(Default)]
pub(super) struct ScriptCache {
    scripts: AHashMap<Sha, Cached>,
    /// Oldest first.
    from_eval: VecDeque<Sha>,
    bytes: usize,
}

impl ScriptCache {
    pub fn get(&self, sha: Sha) -> Option<Arc<Script>> {
        self.scripts.get(&sha).map(|cached| cached.script.clone())
    }

    pub fn insert(&mut self, script: Arc<Script>, pinned: bool) {
        if let Some(cached) = self.scripts.get_mut(&script.sha) {
            cached.pinned |= pinned;
            return;
        }
        if !pinned {
            self.from_eval.push_back(script.sha);
        }
        self.bytes += script.code.len();
        self.scripts.insert(script.sha, Cached { script, pinned });
        if self.from_eval.len() > MAX_SCRIPTS_FROM_EVAL
            && let Some(oldest) = self.from_eval.pop_front()
            && self.scripts.get(&oldest).is_some_and(|cached| !cached.pinned)
        {
            self.bytes -= self.scripts.remove(&oldest).map_or(0, |cached| cached.script.code.len());
        }
    }

    pub fn count(&self) -> usize {
        self.scripts.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_oldest_scripts_from_eval_are_dropped() {
        let sha = |number: usize| Sha::of(&number.to_le_bytes());
        let script = |number| Arc::new(Script::new(sha(number), b"--").unwrap());
        let mut cache = ScriptCache::default();
        cache.insert(script(0), false);
        cache.insert(script(0), true);
        (1..=MAX_SCRIPTS_FROM_EVAL + 1).for_each(|number| cache.insert(script(number), false));
        assert_eq!([0, 1, 2].map(|number| cache.get(sha(number)).is_some()), [true, false, true]);
        assert_eq!(cache.bytes(), 2 * cache.count());
    }
}
