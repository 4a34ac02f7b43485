//! Waiting for conditions.

use std::fmt::Debug;
use std::time::{Duration, Instant};

/// The timeout of every wait. It is long because tests share small machines.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(90);

/// Polls until `probe` gives a value. On timeout, panics with the last reason that it gave.
#[track_caller]
pub fn wait_within<T>(
    limit: Duration,
    what: &str,
    mut probe: impl FnMut() -> Result<T, String>,
) -> T {
    let deadline = Instant::now() + limit;
    let mut pause = Duration::from_millis(2);
    loop {
        match probe() {
            Ok(value) => return value,
            Err(reason) => {
                assert!(Instant::now() < deadline, "waited {limit:?} for {what}: {reason}")
            }
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    wait_within(WAIT_TIMEOUT, what, || probe().ok_or_else(|| "it never happened".to_owned()))
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Waits until `probe` returns `expected`; a timeout shows what it returned instead.
#[track_caller]
pub fn wait_eq<T: PartialEq<E> + Debug, E: Debug>(
    what: &str,
    expected: E,
    mut probe: impl FnMut() -> T,
) {
    wait_within(WAIT_TIMEOUT, what, || match probe() {
        found if found == expected => Ok(()),
        found => Err(format!("expected {expected:?}, last saw {found:?}")),
    });
}
