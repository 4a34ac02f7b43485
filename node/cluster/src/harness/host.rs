//! A machine, its `nodes.conf`, and the driver of the process that runs on it.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::net::IpAddr;

use super::network::Connection;
use super::{Event, Harness, HostId, Sabotage};
use crate::{
    BusVersion, Cluster, ClusterConfig, DataPosition, DataStatus, DurableState, Effect, Holding,
    Input, LinkId, Millis, NodeId, SlotSet, View,
};

/// With `Sabotage::SendBeforePersist`, how long the state may wait for its fsync.
const LAZY_FSYNC_PERIOD: Millis = 1_000;

pub(super) struct Host {
    pub id: NodeId,
    pub ip: IpAddr,
    pub config: ClusterConfig,
    /// What its next process speaks.
    pub bus_version: BusVersion,
    pub saved: Option<DurableState>,
    pub data: DataStatus,
    pub process: Option<Process>,
    /// Of its latest process.
    effects: Vec<Effect>,
    warnings: Vec<String>,
}

pub(super) struct Process {
    pub cluster: Cluster,
    /// Built on first use: a large cluster changes far more often than anyone looks.
    view: OnceCell<View>,
    pub connections: BTreeMap<LinkId, Connection>,
    /// Events that wait for a frozen process.
    pub backlog: Option<Vec<Event>>,
    wake_at: Millis,
    saved_at: Millis,
    pub leads: bool,
    pub is_paused: bool,
    pub is_stopping: bool,
}

impl Host {
    /// The process, unless it is frozen.
    pub fn awake(&self) -> Option<&Process> {
        self.process.as_ref().filter(|process| process.backlog.is_none())
    }

    /// Returns the input that answers the effect, if one does.
    fn carry_out(&mut self, effect: &Effect) -> Option<Input> {
        let process = self.process.as_mut()?;
        let offset = self.data.holding.position().unwrap_or_default().offset;
        match *effect {
            Effect::Lead { epoch } => {
                process.leads = true;
                let holding =
                    Holding::Copy { position: DataPosition { epoch, offset }, intact: true };
                self.data = DataStatus { holding, ..DataStatus::default() };
            }
            Effect::Follow { .. } => {
                process.leads = false;
                self.data = DataStatus { holding: self.data.holding, ..DataStatus::default() };
            }
            Effect::PauseWrites(pause) => {
                process.is_paused = true;
                return Some(Input::WritesPaused { pause, offset });
            }
            Effect::ResumeWrites => process.is_paused = false,
            Effect::DropKeys(_) | Effect::TransferEnded { .. } | Effect::HandoverEnded(_) => {}
        }
        None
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

impl Harness {
    pub fn add_host(&mut self, config: &ClusterConfig) -> HostId {
        let host = self.hosts.len();
        self.hosts.push(Host {
            id: NodeId([0; 20]),
            ip: self.network.allocate_ip(host),
            config: config.clone(),
            bus_version: self.first_bus_version,
            saved: None,
            data: DataStatus { holding: Holding::Nothing, ..DataStatus::default() },
            process: None,
            effects: Vec::new(),
            warnings: Vec::new(),
        });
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
        let cluster = match self.hosts[host].saved.clone() {
            Some(state) => Cluster::restore(config, state, seed, self.now),
            None => Ok(Cluster::new(config, seed, self.now)),
        };
        let mut cluster = cluster.unwrap_or_else(|error| self.fail(&error.to_string()));
        cluster.votes_repeatedly = self.sabotage == Sabotage::VoteRepeatedly;
        let machine = &mut self.hosts[host];
        cluster.bus_version = machine.bus_version;
        machine.id = cluster.id();
        machine.effects.clear();
        machine.warnings.clear();
        machine.process = Some(Process {
            cluster,
            view: OnceCell::new(),
            connections: BTreeMap::new(),
            backlog: None,
            wake_at: Millis::MAX,
            saved_at: 0,
            leads: false,
            is_paused: false,
            is_stopping: false,
        });
        self.log(host, || "START".into());
        self.input(host, Input::Tick);
    }

    /// `kill -9`: the kernel resets the process's connections.
    pub fn crash(&mut self, host: HostId) {
        let machine = &mut self.hosts[host];
        let Some(process) = machine.process.take() else { return };
        machine.data = DataStatus { holding: machine.data.holding, ..DataStatus::default() };
        self.log(host, || "CRASH".into());
        self.disconnect(host, process.connections.into_values());
    }

    pub fn restart(&mut self, host: HostId) {
        self.crash(host);
        self.start(host);
    }

    /// Upgrades the host, or rolls it back, from its next start.
    pub fn install(&mut self, host: HostId, version: BusVersion) {
        self.hosts[host].bus_version = version;
    }

    /// `SIGTERM`. The process ends by itself when its handover does.
    pub fn terminate(&mut self, host: HostId) {
        self.log(host, || "SIGTERM".into());
        if let Some(process) = &mut self.hosts[host].process {
            process.is_stopping = true;
        }
        self.input(host, Input::Stopping);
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

    /// What the host's latest process has asked of its data path.
    pub fn effects(&self, host: HostId) -> &[Effect] {
        &self.hosts[host].effects
    }

    pub fn warnings(&self, host: HostId) -> &[String] {
        &self.hosts[host].warnings
    }

    pub(super) fn input(&mut self, host: HostId, input: Input) {
        self.step(host, |cluster, now| cluster.handle(input, now));
    }

    pub(super) fn wake(&mut self, host: HostId) {
        if let Some(process) = self.hosts[host].process.as_mut().filter(|p| p.wake_at <= self.now) {
            process.wake_at = Millis::MAX;
            self.input(host, Input::Tick);
        }
    }

    /// One pass of the driver's loop. `None` if the host is down or frozen.
    pub(super) fn step<T>(
        &mut self,
        host: HostId,
        act: impl FnOnce(&mut Cluster, Millis) -> T,
    ) -> Option<T> {
        let (now, machine) = (self.now, &mut self.hosts[host]);
        let process = machine.process.as_mut().filter(|process| process.backlog.is_none())?;
        process.cluster.handle(Input::Data(machine.data.clone()), now);
        let result = act(&mut process.cluster, now);
        let output = process.cluster.take_output();

        let saves = match self.sabotage {
            Sabotage::SendBeforePersist => now - process.saved_at >= LAZY_FSYNC_PERIOD,
            _ => output.persist,
        };
        if saves && !self.is_measuring {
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
        for notice in output.notices {
            self.log(host, || notice.text.clone());
            self.hosts[host].warnings.extend(notice.warning.then_some(notice.text));
        }
        let has_ended = output.effects.iter().any(|it| matches!(it, Effect::HandoverEnded(_)));
        let mut answers = Vec::new();
        for effect in output.effects {
            self.log(host, || format!("{effect:?}"));
            answers.extend(self.hosts[host].carry_out(&effect));
            self.hosts[host].effects.push(effect);
        }
        output.network.into_iter().for_each(|action| self.transmit(host, action));
        answers.into_iter().for_each(|answer| self.input(host, answer));
        if has_ended {
            self.crash(host);
        }
        Some(result)
    }
}
