//! The queue in front of a lock, where a request waits without a thread.
//!
//! A release wakes only the oldest waiter. A newcomer may take a free lock before that waiter
//! runs, which keeps a hot slot fast; but once a waiter has been first for a while, the lock is
//! reserved for it. Threads that block on the lock ignore all this, so a reservation never
//! deadlocks with the worker that its owner needs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::{Poll, Waker};
use std::time::Duration;

use slotwise_runtime::process_local;
use slotwise_runtime::sync::order::{self, Level};
use slotwise_runtime::sync::{Mutex, MutexGuard};
use slotwise_runtime::time::Instant;

use super::queue_flags::{QUEUED, QueueFlags, RESERVED};

/// For this long, newcomers may overtake the first waiter.
const OVERTAKING_TIME: Duration = Duration::from_millis(1);
/// A request that needs several locks is starving once it has gone from queue to queue this
/// often, and for this long.
const STARVING_MOVES: u32 = 4;
const STARVING_TIME: Duration = Duration::from_millis(50);
/// Each round spins twice as long as the one before. All of them take a few microseconds.
const SPIN_ROUNDS: u32 = 8;

/// All that a lock stores of its queue. It is written only with the queue locked.
#[derive(Default)]
pub(super) struct QueueState(QueueFlags);

/// Something that has a queue.
pub(super) trait QueuedLock: Sync {
    fn queue(&self) -> &QueueState;
    /// Whether the holder of this ticket could go on now.
    fn is_free_for(&self, ticket: u64) -> bool;
}

struct WaitQueue {
    /// By ticket number, so a request keeps its seniority from one queue to the next.
    waiters: BTreeMap<u64, Waker>,
    first_since: Instant,
}

/// By the address of their state. Few locks have a queue at any time.
type Queues = BTreeMap<usize, WaitQueue>;
process_local! {
    static QUEUES: [Mutex<Queues, order::LockQueue>; 61] = [const { Mutex::new(BTreeMap::new()) }; 61];
}

impl QueueState {
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn queues(&self) -> MutexGuard<'static, Queues, order::LockQueue> {
        QUEUES[self.address() % QUEUES.len()].lock()
    }

    /// Whether others are waiting, and it is not this ticket's turn.
    pub fn is_queued_before(&self, ticket: Option<&Ticket>) -> bool {
        self.0.has(QUEUED) && !ticket.is_some_and(|ticket| ticket.waits_at(self))
    }

    /// Takes the mutex that this queue belongs to, unless that needs more than a short spin.
    #[inline]
    pub fn try_lock<T, L: Level>(
        &'static self,
        mutex: &'static Mutex<T, L>,
        ticket: Option<&Ticket>,
    ) -> Option<QueuedGuard<T, L>> {
        if self.0.has(RESERVED) && self.is_queued_before(ticket) {
            return None;
        }
        Some(self.hold(mutex.try_lock().or_else(|| self.spin(mutex, ticket))?))
    }

    #[cold]
    fn spin<'a, T, L: Level>(
        &self,
        mutex: &'a Mutex<T, L>,
        ticket: Option<&Ticket>,
    ) -> Option<MutexGuard<'a, T, L>> {
        // Others have given up already, so the holder is probably slow.
        let rounds = if self.is_queued_before(ticket) { SPIN_ROUNDS / 2 } else { SPIN_ROUNDS };
        (0..rounds).find_map(|round| {
            (0..1 << round).for_each(|_| std::hint::spin_loop());
            mutex.try_lock()
        })
    }

    /// Every guard of the mutex must pass through here, or a waiter would miss its release.
    #[inline]
    pub fn hold<T, L: Level>(&'static self, guard: MutexGuard<'static, T, L>) -> QueuedGuard<T, L> {
        QueuedGuard { guard, _then_wake: WakeOnDrop(self) }
    }

    /// Call it after the lock has become free.
    #[inline]
    fn released(&self) {
        if self.0.must_wake_after_unlock() {
            self.wake_first();
        }
    }

    #[cold]
    fn wake_first(&self) {
        let queues = self.queues();
        let Some(queue) = queues.get(&self.address()) else { return };
        self.0.set(queue.flags());
        let first = queue.waiters.values().next().cloned();
        drop(queues);
        first.into_iter().for_each(Waker::wake);
    }

    /// Whether the first waiter may go on. If not, the next release wakes it.
    fn is_open(&self, lock: &dyn QueuedLock, queue: &WaitQueue, first: u64) -> bool {
        self.0.sleep_unless_free(queue.flags(), || lock.is_free_for(first))
    }
}

impl WaitQueue {
    fn flags(&self) -> u8 {
        if self.first_since.elapsed() > OVERTAKING_TIME { QUEUED | RESERVED } else { QUEUED }
    }

    fn first(&self) -> Option<u64> {
        self.waiters.keys().next().copied()
    }
}

/// A mutex's guard that wakes the queue once the mutex is unlocked.
pub(super) struct QueuedGuard<T: 'static, L: Level> {
    // Fields are dropped in this order.
    pub guard: MutexGuard<'static, T, L>,
    _then_wake: WakeOnDrop,
}

struct WakeOnDrop(&'static QueueState);

impl Drop for WakeOnDrop {
    #[inline]
    fn drop(&mut self) {
        self.0.released();
    }
}

/// A lock that guards no data: the right to do something, for one request at a time.
#[repr(align(128))]
pub struct Permit<L = order::WorkerPermit> {
    pub(super) mutex: Mutex<(), L>,
    queue: QueueState,
}

impl<L: Level> Default for Permit<L> {
    fn default() -> Self {
        Self { mutex: Mutex::default(), queue: QueueState::default() }
    }
}

impl<L: Level> QueuedLock for Permit<L> {
    fn queue(&self) -> &QueueState {
        &self.queue
    }

    fn is_free_for(&self, _: u64) -> bool {
        !self.mutex.is_locked()
    }
}

/// The starving requests. Younger ones that could hold a slot for long do not start meanwhile,
/// or a stream of slow scripts could keep a snapshot from ever finding all slots free.
pub(super) struct Starving {
    tickets: Mutex<BTreeSet<u64>>,
    oldest: AtomicU64,
    queue: QueueState,
}

process_local! {
    pub(super) static STARVING: Starving = Starving {
        tickets: Mutex::new(BTreeSet::new()),
        oldest: AtomicU64::new(u64::MAX),
        queue: QueueState(QueueFlags::new()),
    };
}

impl Starving {
    #[inline]
    pub fn holds_back(&self, ticket: Option<&Ticket>) -> bool {
        !self.is_free_for(ticket.map_or(u64::MAX, |ticket| ticket.0.number))
    }

    fn change(&self, change: impl FnOnce(&mut BTreeSet<u64>) -> bool) {
        let mut tickets = self.tickets.lock();
        change(&mut tickets);
        self.oldest.store(tickets.first().copied().unwrap_or(u64::MAX), SeqCst);
        drop(tickets);
        self.queue.released();
    }
}

impl QueuedLock for Starving {
    fn queue(&self) -> &QueueState {
        &self.queue
    }

    #[inline]
    fn is_free_for(&self, ticket: u64) -> bool {
        ticket <= self.oldest.load(Relaxed)
    }
}

/// A request's place in the order of waiters, from its first failure to lock until it has run.
/// Wait for [`Self::turn`], and present the ticket with the next attempt.
pub struct Ticket(Box<TicketState>);

struct TicketState {
    number: u64,
    issued: Instant,
    lock: Option<&'static dyn QueuedLock>,
    moves: u32,
    is_starving: bool,
}

impl Ticket {
    pub(super) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let (number, issued) = (NEXT.fetch_add(1, Relaxed), Instant::now());
        Self(Box::new(TicketState { number, issued, lock: None, moves: 0, is_starving: false }))
    }

    fn waits_at(&self, queue: &QueueState) -> bool {
        self.0.lock.is_some_and(|lock| std::ptr::eq(lock.queue(), queue))
    }

    /// Names the lock that was busy. A ticket that was waiting for it keeps its place.
    pub(super) fn wait_for(mut self, lock: &'static dyn QueuedLock) -> Self {
        if !self.waits_at(lock.queue()) {
            self.leave_queue();
            // Waiting behind a starving request is not a move, or the waiter would starve in turn.
            if !std::ptr::eq(lock.queue(), &STARVING.queue) {
                self.count_move();
            }
            self.0.lock = Some(lock);
        }
        self
    }

    pub(super) fn count_move(&mut self) {
        let state = &mut *self.0;
        state.moves = state.moves.saturating_add(1);
        if !state.is_starving
            && state.moves >= STARVING_MOVES
            && state.issued.elapsed() >= STARVING_TIME
        {
            state.is_starving = true;
            STARVING.change(|tickets| tickets.insert(state.number));
        }
    }

    /// How many moves it has made beyond what ordinary contention explains.
    pub(super) fn excess_moves(&self) -> u32 {
        self.0.moves.saturating_sub(STARVING_MOVES)
    }

    /// Resolves when the lock is worth another attempt, or when `gives_up`, which is asked again
    /// after [`wake_all_waiters`]. It joins the queue only when it is first polled, so a request
    /// that has something else to wait for first keeps nobody waiting.
    pub fn turn<F>(&self, gives_up: F) -> impl Future<Output = ()> + Send + Unpin + use<F>
    where
        F: Fn() -> bool + Send + Unpin,
    {
        let (number, lock) = (self.0.number, self.0.lock);
        std::future::poll_fn(move |task| {
            let Some(lock) = lock else { return Poll::Ready(()) };
            let state = lock.queue();
            let mut queues = state.queues();
            let queue = queues.entry(state.address()).or_insert_with(|| WaitQueue {
                waiters: BTreeMap::new(),
                first_since: Instant::now(),
            });
            queue.waiters.insert(number, task.waker().clone());
            let is_turn = queue.first() == Some(number) && state.is_open(lock, queue, number);
            drop(queues);
            if is_turn || gives_up() { Poll::Ready(()) } else { Poll::Pending }
        })
    }

    /// The request has its locks, so it is the next waiter's turn.
    pub(super) fn stop_waiting(&mut self) {
        self.leave_queue();
        if std::mem::take(&mut self.0.is_starving) {
            STARVING.change(|tickets| tickets.remove(&self.0.number));
        }
    }

    fn leave_queue(&mut self) {
        let Some(lock) = self.0.lock.take() else { return };
        let (state, number) = (lock.queue(), self.0.number);
        let mut queues = state.queues();
        let Some(queue) = queues.get_mut(&state.address()) else { return };
        let was_first = queue.first() == Some(number);
        queue.waiters.remove(&number);
        match queue.first() {
            None => {
                queues.remove(&state.address());
                state.0.set(0);
            }
            Some(next) if was_first => {
                queue.first_since = Instant::now();
                if state.is_open(lock, queue, next) {
                    queue.waiters[&next].wake_by_ref();
                }
            }
            Some(_) => {}
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.stop_waiting();
    }
}

/// Has every waiter ask again whether it gives up.
pub fn wake_all_waiters() {
    for queues in QUEUES.iter() {
        let queues = queues.lock();
        queues.values().flat_map(|queue| queue.waiters.values()).for_each(Waker::wake_by_ref);
    }
}

/// Repeats `attempt`, each time in its turn, until it gets its locks.
pub async fn in_turn<R>(mut attempt: impl FnMut(Option<Ticket>) -> Result<R, Ticket>) -> R {
    let mut presented = None;
    loop {
        let ticket = match attempt(presented) {
            Ok(result) => return result,
            Err(ticket) => ticket,
        };
        ticket.turn(|| false).await;
        presented = Some(ticket);
    }
}
