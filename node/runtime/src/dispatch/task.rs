//! Event loops, their tasks, and their spare threads.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use tokio::sync::oneshot;

use super::{Either, either};
use crate::sim::scheduler::TaskId;
use crate::sim::{self, clock, event_loop};
use crate::system::task as system;
pub use crate::system::task::Threads;

/// Longer than the scheduler usually delays a task, so that those that are ready go first.
const YIELD_TIME: Duration = Duration::from_micros(30);
/// Tokio lets a task do this much before it must yield.
const BUDGET: u8 = 128;

pub struct Runtime {
    real: Option<system::Runtime>,
    handle: Handle,
}

#[derive(Clone)]
pub struct Handle(Either<system::Handle, event_loop::EventLoop>);

#[must_use]
pub struct EnterGuard<'a> {
    _guard: Either<system::EnterGuard<'a>, event_loop::Entered>,
}

/// Each real thread, spare or not, runs `on_start` first.
pub fn start_runtime(
    threads: Threads,
    on_start: impl Fn() + Send + Sync + 'static,
) -> io::Result<Runtime> {
    Runtime::new(threads.count, threads.spare, || system::start_runtime(threads, on_start))
}

/// An event loop for the one thread that will call its `block_on`.
pub fn runtime_for_one_thread(spare: usize) -> io::Result<Runtime> {
    Runtime::new(0, spare, || system::runtime_for_one_thread(spare))
}

/// The same without sockets or timers, which makes it cheaper to wake.
pub fn runtime_without_io() -> io::Result<Runtime> {
    Runtime::new(0, 1, system::runtime_without_io)
}

impl Runtime {
    fn new(
        threads: usize,
        spare: usize,
        start: impl FnOnce() -> io::Result<system::Runtime>,
    ) -> io::Result<Self> {
        if sim::is_active() {
            let simulated = event_loop::EventLoop::new(threads, spare);
            return Ok(Self { real: None, handle: Handle(Either::Simulated(simulated)) });
        }
        let real = start()?;
        Ok(Self { handle: Handle(Either::Real(real.handle().clone())), real: Some(real) })
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    pub fn enter(&self) -> EnterGuard<'_> {
        self.handle.enter()
    }

    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.handle.spawn(future)
    }

    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        match (&self.real, &self.handle.0) {
            (Some(real), _) => real.block_on(future),
            (None, Either::Simulated(simulated)) => simulated.drive(future),
            (None, Either::Real(_)) => unreachable!("a real handle has a real runtime"),
        }
    }
}

impl Handle {
    pub fn current() -> Self {
        match sim::is_active() {
            true => Self(Either::Simulated(event_loop::EventLoop::current())),
            false => Self(Either::Real(system::Handle::current())),
        }
    }

    pub fn enter(&self) -> EnterGuard<'_> {
        let guard = match &self.0 {
            Either::Real(real) => Either::Real(real.enter()),
            Either::Simulated(simulated) => Either::Simulated(simulated.enter()),
        };
        EnterGuard { _guard: guard }
    }

    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        either!(&self.0, handle => handle.block_on(future))
    }

    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        match &self.0 {
            Either::Real(real) => JoinHandle(Either::Real(real.spawn(future))),
            Either::Simulated(simulated) => {
                let (sender, output) = oneshot::channel();
                let task = simulated.spawn(async { drop(sender.send(future.await)) });
                JoinHandle(Either::Simulated((task, output)))
            }
        }
    }

    pub fn spawn_blocking<R: Send + 'static>(
        &self,
        run: impl FnOnce() -> R + Send + 'static,
    ) -> JoinHandle<R> {
        match &self.0 {
            Either::Real(real) => JoinHandle(Either::Real(real.spawn_blocking(run))),
            Either::Simulated(simulated) => {
                let (sender, output) = oneshot::channel();
                let task = simulated.spawn_blocking(|| drop(sender.send(run())));
                JoinHandle(Either::Simulated((task, output)))
            }
        }
    }
}

pub fn spawn<F>(future: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    match sim::is_active() {
        true => Handle::current().spawn(future),
        false => JoinHandle(Either::Real(system::spawn(future))),
    }
}

pub fn spawn_blocking<R: Send + 'static>(
    run: impl FnOnce() -> R + Send + 'static,
) -> JoinHandle<R> {
    match sim::is_active() {
        true => Handle::current().spawn_blocking(run),
        false => JoinHandle(Either::Real(system::spawn_blocking(run))),
    }
}

pub async fn yield_now() {
    match sim::is_active() {
        true => clock::Timer::after(YIELD_TIME).await,
        false => system::yield_now().await,
    }
}

pub async fn consume_budget() {
    if !sim::is_active() {
        system::consume_budget().await;
    } else if fastrand::u8(..BUDGET) == 0 {
        yield_now().await;
    }
}

/// Runs something slow while a spare thread runs this event loop's other tasks. On a worker, the
/// caller must hold a permit for slow work, or there may be no thread to spare.
pub fn off_worker<R>(slow: impl FnOnce() -> R) -> R {
    if !sim::is_active() {
        return system::off_worker(slow);
    }
    event_loop::step_aside();
    slow()
}

/// Leaves the event loop to a spare thread until this task next waits.
pub fn step_aside() {
    if sim::is_active() { event_loop::step_aside() } else { system::step_aside() }
}

pub struct JoinHandle<T>(Either<system::JoinHandle<T>, (TaskId, oneshot::Receiver<T>)>);

pub struct AbortHandle(Either<system::AbortHandle, TaskId>);

/// A simulated task can only have been aborted, since a panic ends the simulation.
#[derive(Debug)]
pub struct JoinError(Option<system::JoinError>);

impl<T> JoinHandle<T> {
    pub fn abort(&self) {
        self.abort_handle().abort();
    }

    pub fn abort_handle(&self) -> AbortHandle {
        match &self.0 {
            Either::Real(real) => AbortHandle(Either::Real(real.abort_handle())),
            Either::Simulated((task, _)) => AbortHandle(Either::Simulated(*task)),
        }
    }

    pub fn is_finished(&self) -> bool {
        either!(self.abort_handle().0, task => task.is_finished())
    }
}

impl AbortHandle {
    pub fn abort(&self) {
        either!(&self.0, task => task.abort());
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    fn poll(mut self: Pin<&mut Self>, task: &mut Context) -> Poll<Self::Output> {
        match &mut self.0 {
            Either::Real(real) => Pin::new(real).poll(task).map_err(|error| JoinError(Some(error))),
            Either::Simulated((_, output)) => {
                Pin::new(output).poll(task).map_err(|_| JoinError(None))
            }
        }
    }
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(real) => real.fmt(f),
            None => f.write_str("task was cancelled"),
        }
    }
}

impl std::error::Error for JoinError {}

impl From<JoinError> for io::Error {
    fn from(error: JoinError) -> Self {
        Self::other(error.to_string())
    }
}
