//! Hash maps whose order is secret in a real process, and follows from the seed in a simulation.

use std::hash::BuildHasher;
use std::sync::LazyLock;

pub type HashMap<K, V> = std::collections::HashMap<K, V, RandomState>;
pub type HashSet<T> = std::collections::HashSet<T, RandomState>;

#[derive(Clone, Debug)]
pub struct RandomState(ahash::RandomState);

impl Default for RandomState {
    #[inline]
    fn default() -> Self {
        #[cfg(feature = "simulation")]
        if crate::sim::is_active() {
            return Self(ahash::RandomState::with_seeds(fastrand::u64(..), 1, 2, 3));
        }
        Self(ahash::RandomState::new())
    }
}

impl BuildHasher for RandomState {
    type Hasher = ahash::AHasher;

    #[inline]
    fn build_hasher(&self) -> Self::Hasher {
        self.0.build_hasher()
    }
}

/// The same keys for the whole process, for tables that have no room for keys of their own.
#[inline]
pub fn process_hasher() -> ahash::AHasher {
    static KEYS: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);
    #[cfg(feature = "simulation")]
    if crate::sim::is_active() {
        return ahash::RandomState::with_seeds(0, 1, 2, 3).build_hasher();
    }
    KEYS.build_hasher()
}
