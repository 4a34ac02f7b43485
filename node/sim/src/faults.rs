//! What is done to the nodes, their disks and their network.

use std::path::Path;

use slotwise_runtime::sim::network::{self, Weather};
use slotwise_runtime::sim::{self, DiskFault, Host};
use slotwise_runtime::thread::sleep;

use crate::choices::{millis, one_in, pick};
use crate::cluster::Cluster;
use crate::connection::command;
use crate::settings::{BUS_PORT, Files, NODE_TIMEOUT, PORT, SECRET_FILE, SHUTDOWN_TIMEOUT};

/// Probes at which a node is caught in the middle of something.
const DELICATE_POINTS: [&str; 8] = [
    "became master",
    "became replica",
    "full sync loaded",
    "full sync saved",
    "partial resync",
    "streaming",
    "AOF base written",
    "copy is not intact",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    Kill,
    PowerCut,
    /// The node keeps its `nodes.conf`, and loses all other files.
    Wipe,
}

impl Cluster {
    /// Injects random faults, each followed by `meanwhile`, and then repairs them all.
    pub fn torment(&self, faults: usize, mut meanwhile: impl FnMut()) {
        let (late, resets) = (pick(&[0, 10, 100]), pick(&[0, 0, 5, 20]));
        network::set_weather(Weather { late, longest_delay: millis(300), resets });
        for _ in 0..faults {
            self.inject_fault();
            meanwhile();
            let longest = pick(&[millis(10), millis(40), millis(300), 3 * NODE_TIMEOUT]);
            let pause = longest.mul_f64(fastrand::f64());
            if !one_in(3) {
                sleep(pause);
            } else if let Some(victim) = self.monitor.trap(pick(&DELICATE_POINTS), pause) {
                self.hit_trapped(victim);
            }
        }
        network::set_weather(Weather::default());
        self.repair();
        self.finish_stopping();
    }

    fn inject_fault(&self) {
        let nodes = self.nodes();
        let (host, other) = (pick(&nodes), pick(&nodes));
        self.victim.set(Some(host));
        match fastrand::u8(..36) {
            0..=4 => self.crash_at_random(host),
            5 => self.terminate_if_covered(host),
            6 => self.freeze(host),
            7 => self.partition(&[host, other]),
            8 => self.cut(host, other, None),
            // Replication stalls while the bus works, or the other way round.
            9..=11 => {
                let port = Some(pick(&[PORT, PORT, BUS_PORT]));
                nodes.iter().for_each(|&node| self.cut(node, host, port));
            }
            12 => self.reject(host, other),
            13 => self.set_disk_fault(host, DiskFault::Stalled),
            14 => self.set_disk_fault(host, DiskFault::Full { free: pick(&[0, 100, 5_000]) }),
            15 if one_in(2) => self.set_disk_fault(host, DiskFault::FailingSyncs),
            15 | 16 => self.save(host),
            17 => _ = self.order(host, command!["CLUSTER", "FAILOVER"]),
            18 => self.force_failovers(host),
            19..=23 => self.migrate_at_random(),
            24 => network::heal(),
            25 | 26 => self.depose_a_master(),
            27 | 28 => self.crash_repeatedly(host),
            _ => self.repair(),
        }
    }

    /// It is first cut off for a while, so that it has writes which its successor lacks.
    fn depose_a_master(&self) {
        let Some(master) = fastrand::choice(self.masters()) else { return };
        self.victim.set(Some(master));
        self.partition(&[master]);
        sleep(NODE_TIMEOUT.mul_f64(fastrand::f64()));
        if one_in(2) {
            self.crash_at_random(master);
        }
        self.force_failovers(master);
    }

    /// A crash loop, perhaps while the rest of the shard is out of reach.
    fn crash_repeatedly(&self, host: Host) {
        self.crash_at_random(host);
        if one_in(2) {
            self.partition(&self.mates(host));
        }
        self.start(host);
        sleep(millis(100).mul_f64(fastrand::f64()));
        self.crash_at_random(host);
        self.start(host);
        sleep((3 * NODE_TIMEOUT).mul_f64(fastrand::f64()));
    }

    /// Does something to a node that a trap has stopped, or to one of its shard.
    pub fn hit_trapped(&self, trapped: Host) {
        self.monitor.add("node hit at a probe", 1);
        let mates = self.mates(trapped);
        let victim = if mates.is_empty() || !one_in(3) { trapped } else { pick(&mates) };
        match fastrand::u8(..8) {
            0..=3 => self.crash_at_random(victim),
            4 => self.partition(&[victim]),
            5 => self.set_disk_fault(victim, DiskFault::Stalled),
            6 => self.force_failovers(victim),
            _ => return self.freeze(trapped),
        }
        trapped.resume();
    }

    fn crash_at_random(&self, host: Host) {
        let wanted = pick(&[Crash::Kill, Crash::PowerCut, Crash::Wipe]);
        if !host.is_running() {
            return self.start(host);
        }
        if self.is_redundant(host) {
            self.crash(host, wanted);
            self.monitor.process_mut(host).started_redundant = true;
        } else if self.has_everything_in_its_aof(host) {
            let is_synced = wanted != Crash::Kill && self.settings.files == Files::Aof("always");
            self.crash(host, if is_synced { Crash::PowerCut } else { Crash::Kill });
            self.monitor.add("crash of a shard's only copy", 1);
        } else {
            return;
        }
        if one_in(4) {
            host.change_address();
            self.monitor.add("new address", 1);
        }
        if one_in(2) {
            self.start(host);
        }
    }

    pub fn crash(&self, host: Host, crash: Crash) {
        tracing::info!("{crash:?} of {}", host.name());
        let (name, end): (_, fn(Host)) = match crash {
            Crash::Kill => ("kill", Host::kill),
            Crash::PowerCut => ("power cut", Host::cut_power),
            Crash::Wipe => ("wipe", Host::kill),
        };
        self.monitor.add(name, 1);
        end(host);
        if crash == Crash::Wipe {
            let is_identity =
                |path: &Path| path.starts_with(SECRET_FILE) || path.ends_with("nodes.conf");
            host.wipe(is_identity);
        }
    }

    /// A master may go on alone for a while after the signal, so it must be able to save.
    fn terminate_if_covered(&self, host: Host) {
        let process = self.monitor.process(host);
        let is_healthy = process.held_up_since.is_none() && !process.had_disk_error;
        let can_save = self.settings.files != Files::None && is_healthy && host.is_running();
        if can_save && (process.is_master || self.is_redundant(host)) {
            self.terminate(host);
        }
    }

    pub fn terminate(&self, host: Host) {
        tracing::info!("SIGTERM for {}", host.name());
        self.monitor.add("SIGTERM", 1);
        self.monitor.process_mut(host).is_stopping = true;
        host.terminate();
    }

    /// Restarts each node that was sent SIGTERM, once it has ended.
    pub fn finish_stopping(&self) {
        for host in self.nodes() {
            let deadline = sim::now() + 2 * SHUTDOWN_TIMEOUT;
            while host.is_running() && self.monitor.process(host).is_stopping {
                assert!(sim::now() < deadline, "{} ignores SIGTERM", host.name());
                sleep(millis(20));
            }
            self.start(host);
        }
    }

    fn freeze(&self, host: Host) {
        if self.monitor.process(host).is_stopping {
            return host.resume();
        }
        tracing::info!("SIGSTOP for {}", host.name());
        self.monitor.add("SIGSTOP", 1);
        self.monitor.process_mut(host).held_up_since.get_or_insert(sim::now());
        host.stop();
    }

    pub fn set_disk_fault(&self, host: Host, fault: DiskFault) {
        let mut process = self.monitor.process_mut(host);
        if process.is_stopping && host.is_running() {
            return;
        }
        tracing::info!("The disk of {}: {fault:?}", host.name());
        self.monitor.add("disk fault", 1);
        process.held_up_since.get_or_insert(sim::now());
        process.had_disk_error |= fault != DiskFault::Stalled;
        self.disk_faults.borrow_mut().insert(host, fault);
        host.set_disk_fault(Some(fault));
    }

    pub fn partition(&self, side: &[Host]) {
        for &inside in side {
            for outside in self.nodes().into_iter().filter(|node| !side.contains(node)) {
                network::cut(inside, outside, None);
                network::cut(outside, inside, None);
            }
        }
        tracing::info!("Cutting off {:?}", side.iter().map(|it| it.name()).collect::<Vec<_>>());
        self.monitor.add("partition", 1);
    }

    pub fn cut(&self, from: Host, to: Host, port: Option<u16>) {
        tracing::info!("Cutting {} to {}, port {port:?}", from.name(), to.name());
        network::cut(from, to, port);
    }

    /// A running process then looks dead, to one peer or to all of them.
    fn reject(&self, host: Host, peer: Host) {
        let (peers, is_mutual) = (if one_in(2) { vec![peer] } else { self.nodes() }, one_in(2));
        tracing::info!("{} rejects {} nodes, mutually: {is_mutual}", host.name(), peers.len());
        for peer in peers {
            network::reject(peer, host);
            if is_mutual {
                network::reject(host, peer);
            }
        }
    }

    /// Every replica of the shard stands at once.
    fn force_failovers(&self, host: Host) {
        for rival in self.mates(host).into_iter().chain([host]) {
            self.order(rival, command!["CLUSTER", "FAILOVER", "FORCE"]);
        }
    }

    pub fn save(&self, host: Host) {
        match self.settings.files {
            Files::None => {}
            Files::Snapshots => _ = self.order(host, command!["BGSAVE"]),
            Files::Aof(_) => _ = self.order(host, command!["BGREWRITEAOF"]),
        }
    }

    pub fn repair(&self) {
        tracing::info!("Repairing everything");
        network::heal();
        self.disk_faults.borrow_mut().clear();
        for host in self.nodes() {
            host.set_disk_fault(None);
            host.resume();
            let mut process = self.monitor.process_mut(host);
            if process.held_up_since.take().is_some() {
                process.aof_behind_at = sim::now();
            }
            drop(process);
            self.start(host);
        }
    }
}
