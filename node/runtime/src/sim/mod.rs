//! A simulated system: hosts with one process and one disk each, on a network, in virtual time.
//!
//! All of it runs on one real thread, and every choice follows from the seed. Simulated threads and
//! polls of tasks run on coroutines, so code that blocks runs as it is.

pub(crate) mod clock;
mod disk;
pub(crate) mod event_loop;
mod fiber;
pub(crate) mod file;
pub(crate) mod host;
pub(crate) mod kernel;
pub(crate) mod locks;
pub mod network;
pub(crate) mod scheduler;
pub(crate) mod socket;
#[cfg(test)]
mod tests;
pub(crate) mod threads;

use std::cell::{Cell, RefCell};
use std::hash::Hasher;
use std::rc::Rc;
use std::sync::{Once, mpsc};
use std::time::Duration;

pub use clock::now;
pub use disk::DiskFault;
pub use host::Host;
pub use threads::{block_on, spawn};

thread_local! {
    static IS_ACTIVE: Cell<bool> = const { Cell::new(false) };
    /// Apart from the kernel, which may be borrowed when something panics.
    static PANIC: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Whether this thread is in a simulation.
#[inline(always)]
pub fn is_active() -> bool {
    IS_ACTIVE.get()
}

pub struct Outcome<R> {
    /// The error is the first panic, of any thread or task on any host.
    pub result: Result<R, String>,
    /// Of every step, and every byte sent or stored. Equal runs have equal digests.
    pub digest: u64,
    pub steps: u64,
    pub time: Duration,
}

/// Sees what the hosts do, on the thread that does it. It must not block.
pub trait Observer {
    /// `port` is that of the connection's listener, whichever end `socket` is.
    fn sent(&self, host: Host, socket: usize, port: u16, bytes: &[u8]);
    /// From [`crate::probe::reached`]. It may kill or stop `host`, which then gets no further.
    fn reached(&self, host: Host, point: &'static str);
}

/// Runs `main` on a host of its own until it returns. Whatever still runs then is leaked.
pub fn run<R: Send + 'static>(seed: u64, main: impl FnOnce() -> R + Send + 'static) -> Outcome<R> {
    record_panics();
    // On a new thread, so that no thread-local carries anything over from an earlier run.
    let thread = std::thread::spawn(move || {
        fastrand::seed(seed);
        kernel::boot(seed);
        IS_ACTIVE.set(true);
        let (sender, output) = mpsc::channel();
        Host::add("driver").start(move || drop(sender.send(main())));
        let result = loop {
            let has_stepped = scheduler::step();
            match (PANIC.take(), output.try_recv()) {
                (Some(panic), _) => break Err(panic),
                (None, Ok(output)) => break Ok(output),
                (None, Err(_)) if has_stepped => {}
                (None, Err(_)) => break Err("every thread waits, and no timer is set".to_owned()),
            }
        };
        let time = now();
        IS_ACTIVE.set(false);
        let kernel = kernel::halt();
        Outcome { result, digest: kernel.digest.finish(), steps: kernel.scheduler.steps, time }
    });
    thread.join().expect("the simulated kernel has no fault")
}

/// The node catches some panics and carries on, so they are noted where they begin.
fn record_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !is_active() || !fiber::is_inside() {
                return usual(panic);
            }
            let place = panic.location().map(ToString::to_string).unwrap_or_default();
            let mut text = format!("{} ({place})", panic.payload_as_str().unwrap_or("panic"));
            let backtrace = std::backtrace::Backtrace::capture();
            if backtrace.status() == std::backtrace::BacktraceStatus::Captured {
                text = format!("{text}\n{backtrace}");
            }
            PANIC.with_borrow_mut(|first| _ = first.get_or_insert(text));
        }));
    });
}

pub fn observe(observer: Rc<dyn Observer>) {
    kernel::with(|kernel| kernel.observer = Some(observer));
}

/// Makes [`crate::probe::fault`] true for `name`.
pub fn put_back(name: &'static str) {
    kernel::with(|kernel| kernel.faults.push(name));
}

pub(crate) fn has_fault(name: &str) -> bool {
    kernel::with(|kernel| kernel.faults.contains(&name))
}

pub(crate) fn report(point: &'static str) {
    let Some(observer) = kernel::with(|kernel| kernel.observer.clone()) else { return };
    let host = Host::current();
    observer.reached(host, point);
    if !host.is_running() || host.is_stopped() {
        threads::sleep(Duration::from_nanos(1));
    }
}
