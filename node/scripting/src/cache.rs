//! The scripts that `EVALSHA` knows.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_engine::Error;
use slotwise_memory as memory;
use slotwise_memory::{Charge, Purpose};
use slotwise_runtime::collections::HashMap;

use super::script::{ScriptFlags, Sha, parse_script};

/// An application that builds its scripts from data would otherwise fill the memory. Scripts from
/// `SCRIPT LOAD` are never evicted.
const MAX_SCRIPTS_FROM_EVAL: usize = 500;

pub(super) struct Script {
    pub sha: Sha,
    pub flags: Option<ScriptFlags>,
    pub code: Box<[u8]>,
    _charge: Charge,
}

impl Script {
    pub fn new(sha: Sha, source: &[u8]) -> Result<Self, Error> {
        let (flags, code) = parse_script(source).map_err(Error::coded)?;
        let charge = Charge::new(Purpose::Scripts, code.len() + 2 * size_of::<Self>());
        Ok(Self { sha, flags, code: code.into(), _charge: charge })
    }
}

struct Evictable {
    script: Arc<Script>,
    last_used: AtomicU64,
}

#[derive(Default)]
pub(super) struct ScriptCache {
    loaded: HashMap<Sha, Arc<Script>>,
    from_eval: HashMap<Sha, Evictable>,
    loaded_bytes: usize,
    bytes_from_eval: usize,
    /// It moves only at an insertion, so that workers which share a script seldom write to it.
    clock: u64,
}

impl ScriptCache {
    /// Counts as a use of the script.
    pub fn get(&self, sha: Sha) -> Option<Arc<Script>> {
        let Some(cached) = self.from_eval.get(&sha) else { return self.loaded.get(&sha).cloned() };
        if cached.last_used.load(Relaxed) != self.clock {
            cached.last_used.store(self.clock, Relaxed);
        }
        Some(cached.script.clone())
    }

    pub fn contains(&self, sha: Sha) -> bool {
        self.from_eval.contains_key(&sha) || self.loaded.contains_key(&sha)
    }

    pub fn insert_loaded(&mut self, script: Arc<Script>) {
        self.remove_from_eval(script.sha);
        let len = script.code.len();
        if self.loaded.insert(script.sha, script).is_none() {
            self.loaded_bytes += len;
        }
    }

    /// Returns how many of the least recently used it has evicted.
    pub fn insert_from_eval(&mut self, script: Arc<Script>) -> u64 {
        if self.contains(script.sha) {
            return 0;
        }
        let max_bytes = memory::queue_size(usize::MAX).saturating_mul(2);
        let mut evicted = 0;
        while (self.from_eval.len() >= MAX_SCRIPTS_FROM_EVAL
            || self.bytes_from_eval + script.code.len() > max_bytes)
            && let Some(oldest) = self.least_recently_used()
        {
            self.remove_from_eval(oldest);
            evicted += 1;
        }
        self.bytes_from_eval += script.code.len();
        // Newer than every use so far, and older than every later one.
        let last_used = AtomicU64::new(self.clock + 1);
        self.clock += 2;
        self.from_eval.insert(script.sha, Evictable { script, last_used });
        evicted
    }

    fn least_recently_used(&self) -> Option<Sha> {
        let oldest = self.from_eval.values().min_by_key(|cached| cached.last_used.load(Relaxed));
        oldest.map(|cached| cached.script.sha)
    }

    fn remove_from_eval(&mut self, sha: Sha) {
        if let Some(cached) = self.from_eval.remove(&sha) {
            self.bytes_from_eval -= cached.script.code.len();
        }
    }

    pub fn count(&self) -> usize {
        self.loaded.len() + self.from_eval.len()
    }

    pub fn bytes(&self) -> usize {
        self.loaded_bytes + self.bytes_from_eval
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_least_recently_used_scripts_from_eval_are_evicted() {
        let sha = |number: usize| Sha::of(&number.to_le_bytes());
        let script = |number| Arc::new(Script::new(sha(number), b"--").unwrap());
        let mut cache = ScriptCache::default();
        cache.insert_from_eval(script(0));
        cache.insert_loaded(script(0));
        for number in 1..=MAX_SCRIPTS_FROM_EVAL {
            assert_eq!(cache.insert_from_eval(script(number)), 0);
        }
        cache.get(sha(1));
        assert_eq!(cache.insert_from_eval(script(1000)), 1);
        assert_eq!(
            [0, 1, 2, 3].map(|number| cache.contains(sha(number))),
            [true, true, false, true]
        );
        assert_eq!(cache.bytes(), 2 * cache.count());
    }
}
