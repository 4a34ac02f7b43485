//! A machine, its disk, and the driver of the process that runs on it.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::net::IpAddr;

use super::data::{Dataset, Op, Stream};
use super::network::Connection;
use super::{Event, HostId, Sabotage, Sim};
use crate::{
    Cluster, Config, DurableState, Effect, Handover, Input, LinkId, Millis, NodeId, SlotSet, View,
};

/// With `Sabotage::SendBeforePersist`, how long the state may wait for its fsync.
const LAZY_FSYNC_PERIOD: Millis = 1_000;

/// What a crash costs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Loss {
    Nothing,
    /// The end of the log, which had not been fsynced.
    Tail,
    /// All data, but not `nodes.conf`.
    Data,
}

pub(super) struct Host {
    pub id: NodeId,
    pub ip: IpAddr,
    pub config: Config,
    pub saved: Option<DurableState>,
    /// In memory while the process runs, and on disk otherwise.
    pub data: Option<Dataset>,
    pub process: Option<Process>,
    pub last_handover: Option<Handover>,
}

pub(super) struct Process {
    pub cluster: Cluster,
    /// Built on first use: a large cluster changes far more often than anyone looks.
    view: OnceCell<View>,
    pub connections: BTreeMap<LinkId, Connection>,
    /// Events that wait for a frozen process.
    pub backlog: Option<Vec<Event>>,
    pub loaded_at: Millis,
    wake_at: Millis,
    saved_at: Millis,
    /// Changes with every `Lead` and `Follow`.
    pub reign: u64,
    pub leads: bool,
    pub follows: Option<HostId>,
    pub is_paused: bool,
    pub is_stopping: bool,
    pub stream: Option<Stream>,
    pub confirmed: BTreeMap<NodeId, u64>,
}

impl Host {
    pub fn awake(&self) -> Option<&Process> {
        self.process.as_ref().filter(|process| process.backlog.is_none())
    }
}

impl Process {
    pub fn view(&self) -> &View {
        self.view.get_or_init(|| self.cluster.view())
    }

    pub fn own_slots(&self) -> SlotSet {
        let view = self.view();
        view.node(view.myself).map(|me| me.info.slots.clone()).unwrap_or_default()
    }
}

impl Sim {
    pub fn add_host(&mut self, config: &Config) -> HostId {
        let host = self.hosts.len();
        let (id, ip, config) = (NodeId([0; 20]), self.network.allocate_ip(host), config.clone());
        let (saved, data, process, last_handover) = (None, None, None, None);
        self.hosts.push(Host { id, ip, config, saved, data, process, last_handover });
        self.start(host);
        host
    }

    pub fn start(&mut self, host: HostId) {
        if self.hosts[host].process.is_some() || self.retired.contains(&host) {
            return;
        }
        let mut seed = [0; 32];
        self.rng.fill(&mut seed);
        let config = self.hosts[host].config.clone();
        let (cluster, load_time) = match self.hosts[host].saved.clone() {
            Some(state) => (Cluster::restore(config, state, seed, self.now), self.rng.u64(..200)),
            None => (Ok(Cluster::new(config, seed, self.now)), 0),
        };
        let mut cluster = cluster.unwrap_or_else(|error| self.fail(&error.to_string()));
        cluster.votes_repeatedly = self.sabotage == Sabotage::VoteRepeatedly;
        self.hosts[host].id = cluster.id();
        self.hosts[host].process = Some(Process {
            cluster,
            view: OnceCell::new(),
            connections: BTreeMap::new(),
            backlog: None,
            loaded_at: self.now + load_time,
            wake_at: Millis::MAX,
            saved_at: 0,
            reign: 0,
            leads: false,
            follows: None,
            is_paused: false,
            is_stopping: false,
            stream: None,
            confirmed: BTreeMap::new(),
        });
        self.log(host, || "START".into());
        self.input(host, Input::Tick);
    }

    /// `kill -9`: the kernel resets the process's connections.
    pub fn crash(&mut self, host: HostId, loss: Loss) {
        let Some(process) = self.hosts[host].process.take() else { return };
        self.log(host, || format!("CRASH, losing {loss:?}"));
        for connection in process.connections.into_values() {
            self.hang_up(host, connection);
        }
        let lost_entries = self.rng.usize(..8);
        match (loss, &mut self.hosts[host].data) {
            (Loss::Tail, Some(data)) => {
                data.lose_tail(lost_entries, &self.clients.fully_replicated)
            }
            (Loss::Data, data) => *data = None,
            _ => {}
        }
    }

    /// `SIGTERM`. The process ends by itself when its handover does.
    pub fn terminate(&mut self, host: HostId) {
        self.log(host, || "SIGTERM".into());
        if let Some(process) = &mut self.hosts[host].process {
            process.is_stopping = true;
        }
        self.input(host, Input::Stopping);
    }

    pub fn last_handover(&self, host: HostId) -> Option<Handover> {
        self.hosts[host].last_handover
    }

    /// `SIGSTOP`.
    pub fn freeze(&mut self, host: HostId) {
        self.log(host, || "FREEZE".into());
        if let Some(process) = &mut self.hosts[host].process {
            process.backlog.get_or_insert_default();
        }
    }

    pub fn thaw(&mut self, host: HostId) {
        let backlog = self.hosts[host].process.as_mut().and_then(|process| process.backlog.take());
        for event in backlog.into_iter().flatten() {
            self.deliver(host, event);
        }
    }

    pub(super) fn input(&mut self, host: HostId, input: Input) {
        self.turn(host, |cluster, now| cluster.handle(input, now));
    }

    pub(super) fn wake(&mut self, host: HostId) {
        if let Some(process) = self.hosts[host].process.as_mut().filter(|p| p.wake_at <= self.now) {
            process.wake_at = Millis::MAX;
            self.input(host, Input::Tick);
        }
    }

    /// One pass of the driver's loop.
    pub(super) fn turn<T>(
        &mut self,
        host: HostId,
        act: impl FnOnce(&mut Cluster, Millis) -> T,
    ) -> Option<T> {
        let (now, status) = (self.now, self.data_status(host)?);
        let machine = &mut self.hosts[host];
        let process = machine.process.as_mut()?;
        process.cluster.handle(Input::Data(status), now);
        let result = act(&mut process.cluster, now);
        let output = process.cluster.take_output();

        let saves = match self.sabotage {
            Sabotage::SendBeforePersist => now - process.saved_at >= LAZY_FSYNC_PERIOD,
            _ => output.persist,
        };
        if saves && !self.history.skips_disks {
            machine.saved = Some(process.cluster.durable_state());
            process.saved_at = now;
        }
        if output.view_changed {
            process.view.take();
        }
        let wake_at = output.wake_at.max(now + 1);
        if wake_at < process.wake_at {
            process.wake_at = wake_at;
            self.schedule(wake_at, host, Event::Wake);
        }
        output.notices.into_iter().for_each(|notice| self.log(host, || notice.text));
        let answers: Vec<_> =
            output.effects.iter().filter_map(|effect| self.carry_out(host, effect)).collect();
        output.network.into_iter().for_each(|action| self.transmit(host, action));
        answers.into_iter().for_each(|answer| self.input(host, answer));
        if output.effects.iter().any(|effect| matches!(effect, Effect::HandoverEnded(_))) {
            self.crash(host, Loss::Nothing);
        }
        Some(result)
    }

    fn carry_out(&mut self, host: HostId, effect: &Effect) -> Option<Input> {
        self.log(host, || format!("{effect:?}"));
        let follows = match effect {
            Effect::Follow { master } => self.host_of(*master),
            Effect::Lead { .. } => {
                self.check_lead(host);
                None
            }
            _ => None,
        };
        let serial = self.next_serial();
        let machine = &mut self.hosts[host];
        let process = machine.process.as_mut()?;
        match effect {
            Effect::Lead { .. } | Effect::Follow { .. } => {
                (process.reign, process.leads, process.follows) = (serial, false, follows);
                process.stream = None;
                process.confirmed.clear();
                if let Effect::Lead { epoch } = *effect {
                    process.leads = true;
                    let data = machine.data.get_or_insert_default();
                    (data.epoch, data.intact) = (epoch, true);
                }
            }
            Effect::PauseWrites(pause) => {
                process.is_paused = true;
                return Some(Input::WritesPaused {
                    pause: *pause,
                    offset: machine.data.as_ref()?.end(),
                });
            }
            Effect::ResumeWrites => process.is_paused = false,
            Effect::DropKeys(slots) => {
                machine.data.as_mut()?.append(serial, Op::Drop(slots.clone()))
            }
            Effect::TransferEnded { .. } => {}
            Effect::HandoverEnded(result) => machine.last_handover = Some(*result),
        }
        None
    }
}
