//! The cache behind `tls-session-cache-size` and `tls-session-cache-timeout`.

use std::sync::Arc;
use std::time::Duration;

use rustls::server::{ServerSessionMemoryCache, StoresServerSessions};
use slotwise_config::Config;
use slotwise_runtime::time::Instant;

const DEFAULT_SIZE: usize = 20_480;
/// rustls allocates the whole cache at once.
const MAX_SIZE: usize = 1 << 20;

/// Stores each session with the second at which it ends.
#[derive(Debug)]
pub(super) struct ExpiringSessions {
    cache: Arc<ServerSessionMemoryCache>,
    created: Instant,
    lifetime: Duration,
}

impl ExpiringSessions {
    pub fn new(config: &Config) -> Self {
        let size = match config.tls_session_cache_size {
            0 => DEFAULT_SIZE,
            size => size.min(MAX_SIZE),
        };
        Self {
            cache: ServerSessionMemoryCache::new(size),
            created: Instant::now(),
            lifetime: config.tls_session_cache_timeout,
        }
    }

    fn if_current(&self, stored: Vec<u8>) -> Option<Vec<u8>> {
        let (session, end) = stored.split_last_chunk()?;
        (self.created.elapsed().as_secs() < u64::from_le_bytes(*end)).then(|| session.to_vec())
    }
}

impl StoresServerSessions for ExpiringSessions {
    fn put(&self, key: Vec<u8>, mut session: Vec<u8>) -> bool {
        session.extend((self.created.elapsed() + self.lifetime).as_secs().to_le_bytes());
        self.cache.put(key, session)
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.if_current(self.cache.get(key)?)
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.if_current(self.cache.take(key)?)
    }

    fn can_cache(&self) -> bool {
        true
    }
}
