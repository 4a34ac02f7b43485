//! Virtual time, and what is due when.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::kernel;
use super::scheduler::TaskId;

/// The wall clock at time 0. All hosts have the same.
pub const UNIX_START: Duration = Duration::from_secs(1_800_000_000);

/// Since the simulation began.
pub(super) type Nanos = u64;
pub(super) const MICRO: Nanos = 1_000;
pub(super) const MILLI: Nanos = 1_000_000;

thread_local! {
    static NOW: Cell<Nanos> = const { Cell::new(0) };
}

/// Since the simulation began.
#[inline]
pub fn now() -> Duration {
    Duration::from_nanos(NOW.get())
}

#[inline]
pub(super) fn nanos() -> Nanos {
    NOW.get()
}

pub(super) fn after(time: Duration) -> Nanos {
    nanos().saturating_add(time.as_nanos().try_into().unwrap_or(Nanos::MAX))
}

pub(super) enum Event {
    Run(TaskId),
    /// The time limit of a blocked thread.
    Alarm(TaskId),
    Wake(Waker),
    /// The oldest segment that this socket has sent arrives.
    Deliver(usize),
}

/// An event's time, and its place among those of that time.
pub(super) type EventId = (Nanos, u64);

#[derive(Default)]
pub(super) struct Agenda {
    events: BTreeMap<EventId, Event>,
    added: u64,
}

impl Agenda {
    pub fn add(&mut self, at: Nanos, event: Event) -> EventId {
        self.added += 1;
        self.events.insert((at, self.added), event);
        (at, self.added)
    }

    pub fn cancel(&mut self, id: EventId) {
        self.events.remove(&id);
    }

    /// Moves the clock to the next event.
    pub fn advance(&mut self) -> Option<Event> {
        let ((at, _), event) = self.events.pop_first()?;
        NOW.set(NOW.get().max(at));
        Some(event)
    }
}

pub struct Timer {
    deadline: Nanos,
    event: Option<(EventId, Waker)>,
}

impl Timer {
    pub fn after(time: Duration) -> Self {
        Self { deadline: after(time), event: None }
    }

    /// Tokio's timers end on whole milliseconds.
    pub fn coarse(deadline: Duration) -> Self {
        let exact = Nanos::try_from(deadline.as_nanos()).unwrap_or(Nanos::MAX);
        Self { deadline: exact.div_ceil(MILLI).saturating_mul(MILLI), event: None }
    }

    fn cancel(&mut self) {
        if let Some((id, _)) = self.event.take().filter(|_| nanos() <= self.deadline) {
            kernel::with(|kernel| kernel.agenda.cancel(id));
        }
    }
}

impl Future for Timer {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, task: &mut Context) -> Poll<()> {
        if nanos() >= self.deadline {
            return Poll::Ready(());
        }
        // Registering again must change nothing, since `will_wake` may differ from run to run.
        let wake = Event::Wake(task.waker().clone());
        let id = kernel::with(|kernel| match &self.event {
            Some((id, waker)) if waker.will_wake(task.waker()) => *id,
            Some((id, _)) => {
                kernel.agenda.events.insert(*id, wake);
                *id
            }
            None => kernel.agenda.add(self.deadline, wake),
        });
        self.event = Some((id, task.waker().clone()));
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.cancel();
    }
}
