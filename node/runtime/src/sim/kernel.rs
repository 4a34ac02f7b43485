//! All the state of one simulation.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::mem::ManuallyDrop;
use std::rc::Rc;

use super::Observer;
use super::clock::Agenda;
use super::host::{Host, Machine, Process};
use super::network::Network;
use super::scheduler::{Scheduler, Task};

pub struct Kernel {
    pub(super) rng: fastrand::Rng,
    pub(super) agenda: Agenda,
    pub(super) scheduler: Scheduler,
    pub(super) machines: Vec<Machine>,
    pub(super) network: Network,
    pub(super) digest: ahash::AHasher,
    pub(super) observer: Option<Rc<dyn Observer>>,
    pub(super) faults: Vec<&'static str>,
}

thread_local! {
    /// Never dropped: that would run the destructors of what the simulated processes hold.
    static KERNEL: RefCell<Option<&'static mut Kernel>> = const { RefCell::new(None) };
}

pub(super) fn boot(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed).fork();
    let kernel = Kernel {
        agenda: Agenda::default(),
        scheduler: Scheduler::new(&mut rng),
        machines: Vec::new(),
        network: Network::default(),
        digest: ahash::RandomState::with_seeds(0, 1, 2, 3).build_hasher(),
        observer: None,
        faults: Vec::new(),
        rng,
    };
    KERNEL.set(Some(Box::leak(Box::new(kernel))));
}

pub(super) fn halt() -> &'static Kernel {
    KERNEL.take().expect("a simulation runs")
}

/// `act` must not block, nor drop anything that a simulated process owns.
#[inline]
pub fn with<R>(act: impl FnOnce(&mut Kernel) -> R) -> R {
    KERNEL.with_borrow_mut(|kernel| act(kernel.as_mut().expect("a simulation runs")))
}

/// For what a dead process owned: a crash runs no destructor.
pub(super) fn abandon<T>(value: T) {
    let _ = ManuallyDrop::new(value);
}

impl Kernel {
    /// The task or thread that is running.
    pub fn task(&mut self) -> &mut Task {
        let id = self.scheduler.current;
        self.scheduler.task(id).expect("a dead process does not run")
    }

    pub(super) fn host(&self) -> Host {
        self.scheduler.current_host
    }

    pub(super) fn machine(&mut self, host: Host) -> &mut Machine {
        &mut self.machines[host.0]
    }

    pub fn process(&mut self) -> &mut Process {
        self.machine(self.host()).process.as_mut().expect("a dead process does not run")
    }
}
