//! Which task runs next. A thread is a task whose one poll lasts to its end.

use std::any::Any;
use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::hash::Hasher;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use super::clock::{self, Event, MICRO, MILLI, Nanos};
use super::event_loop::EventLoop;
use super::fiber::{Fiber, Resumed};
use super::host::Host;
use super::kernel::{self, Kernel};
use super::locks;
use super::threads::Parker;

type Job = Pin<Box<dyn Future<Output = ()>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TaskId(usize);

/// Some threads that tasks take turns on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct PoolId(usize);

struct Pool {
    idle: usize,
    queue: VecDeque<TaskId>,
}

pub struct Task {
    host: Host,
    /// Where `spawn` puts what this task starts.
    pub(super) event_loop: Option<EventLoop>,
    /// Each poll waits for a thread of this pool.
    needs: Option<PoolId>,
    pub(super) holds: Option<PoolId>,
    state: State,
    /// It is on the agenda, in a pool's queue, or waiting for its process to be continued.
    is_due: bool,
    wants_poll: bool,
    is_aborted: bool,
    waker: Waker,
    pub(super) parker: Option<Arc<Parker>>,
    pub cells: BTreeMap<usize, Box<dyn Any>>,
}

enum State {
    Idle(Job),
    Running,
    /// In the middle of a poll, which gives the job back unless it has ended.
    Blocked(Fiber<Option<Job>>),
}

pub(super) struct Scheduler {
    tasks: Vec<Option<Box<Task>>>,
    pools: Vec<Pool>,
    pub current: TaskId,
    pub current_host: Host,
    pub steps: u64,
    /// Threads that wait for a lock, with its address.
    pub lock_waiters: Vec<(usize, TaskId)>,
    /// In 1,000 steps, about this many are preempted, and as many are delayed.
    jitter: u32,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Wakeup {
    Poll(TaskId),
    Unblock(TaskId),
}

thread_local! {
    /// Apart from the kernel, so that a waker may be called while that is borrowed.
    static WAKEUPS: RefCell<Vec<Wakeup>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn wake(wakeup: Wakeup) {
    WAKEUPS.with_borrow_mut(|wakeups| wakeups.push(wakeup));
}

impl Wake for TaskId {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        wake(Wakeup::Poll(**self));
    }
}

impl TaskId {
    pub fn is_finished(self) -> bool {
        kernel::with(|kernel| kernel.scheduler.task(self).is_none())
    }

    pub fn abort(self) {
        kernel::with(|kernel| kernel.scheduler.task(self).map(|task| task.is_aborted = true));
        wake(Wakeup::Poll(self));
    }
}

impl Scheduler {
    pub fn new(rng: &mut fastrand::Rng) -> Self {
        Self {
            tasks: Vec::new(),
            pools: Vec::new(),
            current: TaskId(0),
            current_host: Host(0),
            steps: 0,
            lock_waiters: Vec::new(),
            jitter: [2, 10, 50, 150][rng.usize(..4)],
        }
    }

    pub fn task(&mut self, id: TaskId) -> Option<&mut Task> {
        self.tasks[id.0].as_deref_mut()
    }

    pub fn add_pool(&mut self, threads: usize) -> PoolId {
        self.pools.push(Pool { idle: threads, queue: VecDeque::new() });
        PoolId(self.pools.len() - 1)
    }

    pub fn try_take_thread(&mut self, pool: PoolId) -> bool {
        let idle = &mut self.pools[pool.0].idle;
        idle.checked_sub(1).map(|left| *idle = left).is_some()
    }

    /// False if the task has to queue. It then runs once it has been given a thread.
    pub fn take_thread(&mut self, id: TaskId, pool: PoolId) -> bool {
        let is_taken = self.try_take_thread(pool);
        if !is_taken {
            self.pools[pool.0].queue.push_back(id);
        }
        let task = self.task(id).expect("it is alive");
        (task.holds, task.is_due) = (is_taken.then_some(pool), !is_taken);
        is_taken
    }

    pub fn abandon_tasks_of(&mut self, host: Host) {
        for task in &mut self.tasks {
            kernel::abandon(task.take_if(|task| task.host == host));
        }
        self.lock_waiters.retain(|(_, id)| self.tasks[id.0].is_some());
        locks::note_waiters(self);
    }
}

/// Carries out the next event. False if there is none.
pub(super) fn step() -> bool {
    let next = kernel::with(|kernel| {
        kernel.take_wakeups();
        Some(match kernel.agenda.advance()? {
            Event::Run(id) => kernel.begin_step(id),
            Event::Alarm(id) => {
                let is_due = kernel.scheduler.task(id).is_none_or(|task| task.is_due);
                if is_due { None } else { kernel.begin_step(id) }
            }
            Event::Wake(waker) => {
                waker.wake();
                None
            }
            Event::Deliver(socket) => {
                kernel.deliver(socket);
                None
            }
        })
    });
    let Some(fiber) = next else { return false };
    if let Some(resumed) = fiber.map(Fiber::resume) {
        kernel::with(|kernel| kernel.end_step(resumed));
    }
    true
}

impl Kernel {
    pub(super) fn spawn(
        &mut self,
        host: Host,
        event_loop: Option<EventLoop>,
        needs: Option<PoolId>,
        job: Job,
    ) -> TaskId {
        let id = TaskId(self.scheduler.tasks.len());
        self.scheduler.tasks.push(Some(Box::new(Task {
            host,
            event_loop,
            needs,
            holds: None,
            state: State::Idle(job),
            is_due: false,
            wants_poll: false,
            is_aborted: false,
            waker: Arc::new(id).into(),
            parker: None,
            cells: BTreeMap::new(),
        })));
        wake(Wakeup::Poll(id));
        id
    }

    /// Puts a task that is due on the agenda, a random moment from now.
    pub(super) fn run_soon(&mut self, id: TaskId) {
        let is_delayed = self.rng.u32(..1_000) < self.scheduler.jitter;
        let delay = if is_delayed { self.long_delay() } else { self.rng.u64(MICRO..20 * MICRO) };
        self.agenda.add(clock::nanos() + delay, Event::Run(id));
    }

    /// How long a busy host keeps a thread from its processor.
    pub(super) fn long_delay(&mut self) -> Nanos {
        let longest = match self.rng.u8(..64) {
            0 => 20 * MILLI,
            1..16 => 2 * MILLI,
            _ => 200 * MICRO,
        };
        self.rng.u64(MICRO..longest)
    }

    pub(super) fn give_thread_back(&mut self, pool: PoolId) {
        let Some(next) = self.scheduler.pools[pool.0].queue.pop_front() else {
            self.scheduler.pools[pool.0].idle += 1;
            return;
        };
        self.scheduler.task(next).expect("a pool dies with its tasks").holds = Some(pool);
        self.run_soon(next);
    }

    fn take_wakeups(&mut self) {
        WAKEUPS.with_borrow_mut(|wakeups| {
            // Tokio's `watch` wakes in an order that no seed decides.
            wakeups.sort_unstable();
            for wakeup in wakeups.drain(..) {
                let (Wakeup::Poll(id) | Wakeup::Unblock(id)) = wakeup;
                let Some(task) = self.scheduler.task(id) else { continue };
                let is_poll = matches!(wakeup, Wakeup::Poll(_));
                task.wants_poll |= is_poll;
                if is_poll == matches!(task.state, State::Idle(_)) && !task.is_due {
                    task.is_due = true;
                    self.run_soon(id);
                }
            }
        });
    }

    fn begin_step(&mut self, id: TaskId) -> Option<Fiber<Option<Job>>> {
        let task = self.scheduler.task(id)?;
        if let Some(held_back) = &mut self.machines[task.host.0].process.as_mut()?.stopped {
            task.is_due = true;
            held_back.push(id);
            return None;
        }
        if let (State::Idle(_), Some(pool), None) = (&task.state, task.needs, task.holds)
            && !self.scheduler.take_thread(id, pool)
        {
            return None;
        }
        let is_preempted = self.rng.u32(..1_000) < self.scheduler.jitter;
        locks::preempt_after(is_preempted.then(|| {
            let most = 2 << self.rng.u8(..6);
            self.rng.u32(..most)
        }));
        self.digest.write_u64(clock::nanos());
        self.digest.write_usize(id.0);
        self.scheduler.steps += 1;

        let task = self.scheduler.tasks[id.0].as_mut()?;
        (self.scheduler.current, self.scheduler.current_host) = (id, task.host);
        task.is_due = false;
        match std::mem::replace(&mut task.state, State::Running) {
            State::Idle(job) => {
                task.wants_poll = false;
                let (waker, is_aborted) = (task.waker.clone(), task.is_aborted);
                Some(Fiber::new(move || poll(job, &waker, is_aborted)))
            }
            State::Blocked(fiber) => Some(fiber),
            State::Running => unreachable!("one task runs at a time"),
        }
    }

    fn end_step(&mut self, resumed: Resumed<Option<Job>>) {
        let id = self.scheduler.current;
        let Some(task) = self.scheduler.task(id) else { return kernel::abandon(resumed) };
        let job = match resumed {
            Resumed::Suspended(fiber) => return task.state = State::Blocked(fiber),
            Resumed::Returned(job) => job,
        };
        let thread = task.holds.take();
        match job {
            Some(job) => {
                task.state = State::Idle(job);
                if task.wants_poll {
                    wake(Wakeup::Poll(id));
                }
            }
            None => self.scheduler.tasks[id.0] = None,
        }
        thread.into_iter().for_each(|pool| self.give_thread_back(pool));
    }
}

/// A job that has ended is dropped here, since its destructors may block.
fn poll(mut job: Job, waker: &Waker, is_aborted: bool) -> Option<Job> {
    let poll = move || {
        let goes_on =
            !is_aborted && job.as_mut().poll(&mut Context::from_waker(waker)).is_pending();
        goes_on.then_some(job)
    };
    // The panic hook has recorded it, and the simulation ends.
    catch_unwind(AssertUnwindSafe(poll)).ok().flatten()
}
