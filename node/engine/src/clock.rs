//! Wall-clock time, in which expiries are given.

use std::time::Duration;

pub use slotwise_runtime::time::since_epoch;
use slotwise_store::UnixMillis;

#[inline]
pub fn millis(time: Duration) -> UnixMillis {
    time.as_secs().saturating_mul(1000).saturating_add(time.subsec_millis().into())
}

#[inline]
pub fn now() -> UnixMillis {
    millis(since_epoch())
}
