//! A simulated machine, its process, and what can be done to them.

use std::any::Any;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use tokio::signal::unix::SignalKind;
use tokio::sync::mpsc;

use super::disk::{Disk, DiskFault};
use super::kernel::{self, Kernel};
use super::scheduler::TaskId;
use super::threads;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Host(pub(super) usize);

pub(super) struct Machine {
    name: String,
    pub ip: IpAddr,
    pub has_power: bool,
    pub process: Option<Process>,
    exit_status: Option<i32>,
    pub disk: Disk,
}

#[derive(Default)]
pub struct Process {
    pub id: u32,
    pub handlers: Vec<(SignalKind, mpsc::Sender<()>)>,
    pub statics: BTreeMap<usize, &'static dyn Any>,
    /// After SIGSTOP: the tasks that would have run since.
    pub(super) stopped: Option<Vec<TaskId>>,
}

impl Host {
    pub fn add(name: &str) -> Self {
        kernel::with(|kernel| {
            let ip = kernel.unused_address();
            kernel.machines.push(Machine {
                name: name.to_owned(),
                ip,
                has_power: true,
                process: None,
                exit_status: None,
                disk: Disk::new(),
            });
            Self(kernel.machines.len() - 1)
        })
    }

    pub fn current() -> Self {
        kernel::with(|kernel| kernel.host())
    }

    fn with<R>(self, act: impl FnOnce(&mut Machine) -> R) -> R {
        kernel::with(|kernel| act(kernel.machine(self)))
    }

    pub fn name(self) -> String {
        self.with(|machine| machine.name.clone())
    }

    pub fn ip(self) -> IpAddr {
        self.with(|machine| machine.ip)
    }

    /// What is sent to the old address is never answered.
    pub fn change_address(self) {
        assert!(!self.is_running(), "a running process keeps its address");
        kernel::with(|kernel| kernel.machine(self).ip = kernel.unused_address());
    }

    /// A stopped process counts as running.
    pub fn is_running(self) -> bool {
        self.with(|machine| machine.process.is_some())
    }

    pub fn is_stopped(self) -> bool {
        self.with(|machine| machine.process.as_ref().is_some_and(|it| it.stopped.is_some()))
    }

    /// `None` unless the last process ended by itself.
    pub fn exit_status(self) -> Option<i32> {
        self.with(|machine| machine.exit_status)
    }

    /// Switches the host on, and starts its process. That ends when `main` returns.
    pub fn start(self, main: impl FnOnce() + 'static) {
        assert!(!self.is_running(), "a host has one process");
        kernel::with(|kernel| {
            let process = Process { id: kernel.rng.u32(1..100), ..Process::default() };
            let machine = kernel.machine(self);
            (machine.process, machine.exit_status) = (Some(process), None);
            machine.has_power = true;
            kernel.retransmit();
            let job = async {
                main();
                exit(0)
            };
            kernel.spawn(self, None, None, Box::pin(job));
        });
    }

    /// SIGKILL. The system closes the process's sockets and files, and keeps what it has written.
    pub fn kill(self) {
        kernel::with(|kernel| {
            kernel.end_process(self);
            kernel.close_sockets_of(self);
        });
    }

    /// Peers hear nothing, and the disk keeps what was synced and any part of the rest.
    pub fn cut_power(self) {
        kernel::with(|kernel| {
            kernel.end_process(self);
            kernel.forget_sockets_of(self);
            let machine = &mut kernel.machines[self.0];
            machine.has_power = false;
            machine.disk.lose_power(&mut kernel.rng);
        });
    }

    /// SIGTERM, which kills a process that has no handler for it yet.
    pub fn terminate(self) {
        let is_handled = self.with(|machine| {
            let mut handlers = machine.process.iter().flat_map(|process| &process.handlers);
            let handler = handlers.find(|(kind, _)| *kind == SignalKind::terminate());
            handler.map(|(_, handler)| handler.try_send(())).is_some()
        });
        if !is_handled {
            self.kill();
        }
    }

    /// SIGSTOP. The system still accepts connections and bytes for the process.
    pub fn stop(self) {
        self.with(|machine| {
            if let Some(process) = &mut machine.process {
                process.stopped.get_or_insert_default();
            }
        });
    }

    /// SIGCONT.
    pub fn resume(self) {
        kernel::with(|kernel| {
            let process = kernel.machine(self).process.as_mut();
            let held_back = process.and_then(|process| process.stopped.take());
            held_back.into_iter().flatten().for_each(|task| kernel.run_soon(task));
        });
    }

    /// `None` makes the disk healthy.
    pub fn set_disk_fault(self, fault: Option<DiskFault>) {
        self.with(|machine| machine.disk.set_fault(fault));
    }

    /// As the host's own process would see it now.
    pub fn read_file(self, path: &str) -> Option<Vec<u8>> {
        self.with(|machine| {
            let inode = machine.disk.find(Path::new(path)).ok()?;
            Some(machine.disk.inodes[inode].bytes.clone())
        })
    }

    /// For good, and at once.
    pub fn install_file(self, path: &str, bytes: &[u8]) {
        self.with(|machine| machine.disk.install(Path::new(path), bytes));
    }

    /// Deletes the files and folders that `is_kept` does not accept, for good.
    pub fn wipe(self, is_kept: impl Fn(&Path) -> bool) {
        assert!(!self.is_running(), "a volume is wiped between two processes");
        self.with(|machine| machine.disk.wipe(is_kept));
    }
}

/// Ends the current process.
pub fn exit(status: i32) -> ! {
    let host = Host::current();
    host.kill();
    host.with(|machine| machine.exit_status = Some(status));
    threads::block_until(None);
    unreachable!("a dead process does not run")
}

impl Kernel {
    fn unused_address(&mut self) -> IpAddr {
        self.network.addresses_given += 1;
        Ipv4Addr::from_bits(Ipv4Addr::new(10, 0, 0, 0).to_bits() + self.network.addresses_given)
            .into()
    }

    fn end_process(&mut self, host: Host) {
        self.scheduler.abandon_tasks_of(host);
        self.network.listeners.retain(|(owner, _), _| *owner != host);
        let machine = self.machine(host);
        kernel::abandon(machine.process.take());
        machine.disk.close_all();
    }
}
