//! A periodic timer.

use std::time::Duration;

use crate::time::{Instant, sleep_until};

pub struct Interval {
    next: Instant,
    period: Duration,
}

/// The first tick is at once. Ticks that are missed are not made up for.
pub fn interval(period: Duration) -> Interval {
    Interval { next: Instant::now(), period }
}

impl Interval {
    /// Cancelling it loses no tick.
    pub async fn tick(&mut self) {
        sleep_until(self.next).await;
        self.next = Instant::now() + self.period;
    }
}
