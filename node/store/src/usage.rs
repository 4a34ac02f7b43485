//! How recently or how often a key is used, in 24 bits, for eviction to go by.

use crate::UnixMillis;

const MASK: u32 = (1 << 24) - 1;
/// A new key starts above zero, so that it is not evicted before it had a chance to be used.
const INITIAL_FREQUENCY: u8 = 5;

/// Either a clock in seconds, or a clock in minutes above a logarithmic counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage(u32);

/// Which of its two meanings a [`Usage`] has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tracking {
    Recency,
    Frequency { log_factor: u32, decay_minutes: u32 },
}

impl Usage {
    #[inline]
    pub(crate) fn from_bits(bits: u32) -> Self {
        Self(bits & MASK)
    }

    #[inline]
    pub(crate) fn bits(self) -> u32 {
        self.0
    }

    #[inline]
    pub fn fresh(tracking: Tracking, now: UnixMillis) -> Self {
        match tracking {
            Tracking::Recency => Self::idle_for(0, now),
            Tracking::Frequency { .. } => Self::with_frequency(INITIAL_FREQUENCY, now),
        }
    }

    #[inline]
    pub fn idle_for(seconds: u64, now: UnixMillis) -> Self {
        Self::from_bits((now / 1000).wrapping_sub(seconds.min(MASK.into())) as u32)
    }

    pub fn with_frequency(frequency: u8, now: UnixMillis) -> Self {
        Self(u32::from(minutes(now)) << 8 | u32::from(frequency))
    }

    #[inline]
    pub fn touched(self, tracking: Tracking, now: UnixMillis) -> Self {
        let Tracking::Frequency { log_factor, decay_minutes } = tracking else {
            return Self::idle_for(0, now);
        };
        let frequency = self.frequency(decay_minutes, now);
        let odds = u64::from(frequency.saturating_sub(INITIAL_FREQUENCY)) * u64::from(log_factor);
        Self::with_frequency(frequency.saturating_add(u8::from(fastrand::u64(..=odds) == 0)), now)
    }

    pub fn idle_seconds(self, now: UnixMillis) -> u64 {
        // Another thread's clock may be a moment ahead of the caller's.
        match Self::idle_for(0, now).0.wrapping_sub(self.0) & MASK {
            MASK => 0,
            idle => idle.into(),
        }
    }

    pub fn frequency(self, decay_minutes: u32, now: UnixMillis) -> u8 {
        let elapsed = match minutes(now).wrapping_sub((self.0 >> 8) as u16) {
            u16::MAX => 0,
            elapsed => u32::from(elapsed),
        };
        let decay = elapsed.checked_div(decay_minutes).unwrap_or(0);
        (self.0 & 0xff).saturating_sub(decay) as u8
    }
}

fn minutes(now: UnixMillis) -> u16 {
    (now / 60_000) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_survives_the_clock_wrapping() {
        let before_wrap = u64::from(MASK) * 1000;
        let usage = Usage::fresh(Tracking::Recency, before_wrap);
        assert_eq!(usage.idle_seconds(before_wrap + 10_000), 10);
        assert_eq!(usage.idle_seconds(before_wrap - 1), 0);
    }

    #[test]
    fn frequency_grows_slowly_and_decays_with_time() {
        fastrand::seed(1);
        let tracking = Tracking::Frequency { log_factor: 10, decay_minutes: 1 };
        let usage =
            (0..1000).fold(Usage::fresh(tracking, 0), |usage, _| usage.touched(tracking, 0));
        let frequency = usage.frequency(1, 0);
        assert!((12..30).contains(&frequency), "{frequency}");
        assert_eq!(usage.frequency(1, 3 * 60_000), frequency - 3);
    }
}
