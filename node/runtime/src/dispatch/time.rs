//! Clocks and timers.

use std::fmt;
use std::ops::{Add, AddAssign, Sub};
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};
use std::time::Duration;

use pin_project_lite::pin_project;

use crate::sim::{self, clock};
use crate::system;

/// Where a simulation's time 0 is among real instants, which cannot be made from a number.
static ORIGIN: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
/// In place of a deadline that no instant can hold.
const FAR_FUTURE: Duration = Duration::from_secs(30 * 365 * 86_400);

pub fn since_epoch() -> Duration {
    if sim::is_active() { clock::UNIX_START + sim::now() } else { system::time::since_epoch() }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(std::time::Instant);

impl Instant {
    #[inline]
    pub fn now() -> Self {
        Self(if sim::is_active() { *ORIGIN + sim::now() } else { std::time::Instant::now() })
    }

    pub fn elapsed(&self) -> Duration {
        Self::now() - *self
    }

    pub fn duration_since(&self, earlier: Self) -> Duration {
        *self - earlier
    }

    pub fn saturating_duration_since(&self, earlier: Self) -> Duration {
        *self - earlier
    }

    pub fn checked_add(&self, time: Duration) -> Option<Self> {
        self.0.checked_add(time).map(Self)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self(self.0 + time)
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, time: Duration) {
        self.0 += time;
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;

    fn sub(self, time: Duration) -> Self {
        Self(self.0 - time)
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_duration_since(earlier.0)
    }
}

pin_project! {
    #[project = Projected]
    enum Timer {
        Real { #[pin] sleep: tokio::time::Sleep },
        Simulated { timer: clock::Timer },
    }
}

pin_project! {
    pub struct Sleep {
        #[pin]
        timer: Timer,
    }
}

pub fn sleep(time: Duration) -> Sleep {
    sleep_until(Instant::now() + time.min(FAR_FUTURE))
}

pub fn sleep_until(deadline: Instant) -> Sleep {
    let timer = match sim::is_active() {
        true => Timer::Simulated { timer: clock::Timer::coarse(deadline - Instant(*ORIGIN)) },
        false => Timer::Real { sleep: tokio::time::sleep_until(deadline.0.into()) },
    };
    Sleep { timer }
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, task: &mut Context) -> Poll<()> {
        match self.project().timer.project() {
            Projected::Real { sleep } => sleep.poll(task),
            Projected::Simulated { timer } => Pin::new(timer).poll(task),
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Elapsed(());

impl fmt::Display for Elapsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("deadline has elapsed")
    }
}

impl std::error::Error for Elapsed {}

impl From<Elapsed> for std::io::Error {
    fn from(_: Elapsed) -> Self {
        std::io::ErrorKind::TimedOut.into()
    }
}

pin_project! {
    pub struct Timeout<F> {
        #[pin]
        future: F,
        #[pin]
        sleep: Sleep,
    }
}

pub fn timeout<F: IntoFuture>(time: Duration, future: F) -> Timeout<F::IntoFuture> {
    Timeout { future: future.into_future(), sleep: sleep(time) }
}

pub fn timeout_at<F: IntoFuture>(deadline: Instant, future: F) -> Timeout<F::IntoFuture> {
    Timeout { future: future.into_future(), sleep: sleep_until(deadline) }
}

impl<F: Future> Future for Timeout<F> {
    type Output = Result<F::Output, Elapsed>;

    fn poll(self: Pin<&mut Self>, task: &mut Context) -> Poll<Self::Output> {
        let this = self.project();
        if let Poll::Ready(output) = this.future.poll(task) {
            return Poll::Ready(Ok(output));
        }
        // A future that always uses up the task's budget must still time out.
        let mut sleep = tokio::task::coop::unconstrained(this.sleep);
        Pin::new(&mut sleep).poll(task).map(|()| Err(Elapsed(())))
    }
}
