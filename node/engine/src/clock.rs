//! Wall-clock time, in which expiries are given.

use std::time::{Duration, SystemTime};

use slotwise_store::UnixMillis;

#[inline]
pub fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

#[inline]
pub fn millis(time: Duration) -> UnixMillis {
    time.as_secs().saturating_mul(1000).saturating_add(time.subsec_millis().into())
}

#[inline]
pub fn now() -> UnixMillis {
    millis(since_epoch())
}
