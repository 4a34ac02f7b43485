//! Does on one machine what StatefulSets, pods and volumes do on Kubernetes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;

use anyhow::{Context, bail, ensure};
use slotwise_plan::{
    Facts, Member, MemberId, Observation, PlatformStep, PodAddress, PodState, PodView, Role,
    ShardIndex, StatefulSetView, StatusReport, VolumeState,
};

use super::POLL_INTERVAL;
use super::console::Console;
use super::data_dir::{BUS_SECRET, DataDir, PASSWORD};
use super::manifest::ClusterManifest;
use super::process::NodeProcess;
use crate::nodes::{Login, NodeAccess};
use crate::options::{node_binary, quote};

const CONFIG: &str = "node.conf";
const BUS_PORT_OFFSET: u16 = 10_000;

/// The options that need a restart.
type Template = BTreeMap<String, String>;

struct LocalShard {
    size: u32,
    template: Template,
}

struct LocalPod {
    uid: String,
    port: u16,
    template: Template,
    process: NodeProcess,
}

pub struct Platform {
    data_dir: DataDir,
    name: String,
    first_port: u16,
    ephemeral: bool,
    password: Option<String>,
    template: Template,
    shards: BTreeMap<ShardIndex, LocalShard>,
    pods: BTreeMap<MemberId, LocalPod>,
    volumes: BTreeSet<MemberId>,
    masters: BTreeSet<MemberId>,
}

impl Platform {
    pub fn new(
        data_dir: DataDir,
        first_port: u16,
        manifest: &ClusterManifest,
    ) -> anyhow::Result<Self> {
        data_dir.secret(BUS_SECRET)?;
        let mut platform = Self {
            name: manifest.name.clone(),
            first_port,
            ephemeral: manifest.desired.ephemeral,
            password: manifest.wants_password.then(|| data_dir.secret(PASSWORD)).transpose()?,
            template: Template::new(),
            shards: BTreeMap::new(),
            pods: BTreeMap::new(),
            volumes: data_dir.members()?.into_iter().collect(),
            masters: BTreeSet::new(),
            data_dir,
        };
        // Checked here, so that a port in use stops the run before any node has started.
        let first = MemberId { shard: 0, ordinal: 0 };
        for member in [first].into_iter().chain(platform.volumes.clone()) {
            let port = platform.port_of(member)?;
            ensure!(
                is_free(port),
                "port {port} or {} is in use; stop what holds it, or choose another --port",
                port + BUS_PORT_OFFSET
            );
        }
        platform.apply_manifest(manifest)?;
        Ok(platform)
    }

    /// Nodes that start from now on get this manifest's options.
    pub fn apply_manifest(&mut self, manifest: &ClusterManifest) -> anyhow::Result<()> {
        self.template = manifest.options.needing_restart().clone();
        let secret = self.data_dir.folder().join(BUS_SECRET);
        let secret = secret.to_str().context("--dir must be UTF-8")?;
        let mut config = format!(
            "bind 127.0.0.1\ncluster-announce-ip 127.0.0.1\ncluster-enabled yes\n\
             cluster-secret-file {}\n",
            quote(secret)
        );
        let secrets = self.password.iter().flat_map(|it| [("requirepass", it), ("masterauth", it)]);
        let live =
            manifest.desired.options.wanted.iter().map(|(name, value)| (name.as_str(), value));
        config
            .extend(live.chain(secrets).map(|(name, value)| format!("{name} {}\n", quote(value))));
        self.data_dir.write(CONFIG, config.as_bytes())
    }

    pub fn access(&self) -> NodeAccess {
        let default_user = |password| Login { username: "default".to_owned(), password };
        NodeAccess { login: self.password.clone().map(default_user), tls: None }
    }

    pub fn observe(&self, manifest: &ClusterManifest) -> Observation {
        let view = |pod: &LocalPod| PodView {
            uid: pod.uid.clone(),
            state: pod.process.state().clone(),
            address: Some(PodAddress {
                ip: Ipv4Addr::LOCALHOST.into(),
                port: pod.port,
                tls_name: None,
            }),
            host: None,
            zone: None,
            host_cordoned: false,
            up_to_date: pod.template == self.template,
            memory_limit: manifest.memory_limit,
        };
        let member = |&id: &MemberId| Member {
            id,
            name: self.name_of(id),
            pod: self.pods.get(&id).map(view),
            volume: if self.ephemeral {
                VolumeState::Absent
            } else {
                VolumeState::Present { uid: id.to_string() }
            },
            node: None,
            node_error: None,
        };
        let stateful_set = |shard: &LocalShard| StatefulSetView {
            size: shard.size,
            template_up_to_date: shard.template == self.template,
        };
        Observation {
            facts: self.data_dir.state.facts.clone(),
            stateful_sets: self
                .shards
                .iter()
                .map(|(id, shard)| (*id, stateful_set(shard)))
                .collect(),
            members: self.volumes.iter().map(member).collect(),
            overrides: manifest.overrides.clone(),
            ..Observation::default()
        }
    }

    /// Processes were added or removed since this observation, or one has yet to answer.
    pub fn is_changing(&self, observation: &Observation) -> bool {
        let is_starting = |member: &Member| {
            member.node.is_none()
                && member.pod.as_ref().is_some_and(|it| it.state == PodState::Running)
        };
        observation.members.len() != self.volumes.len()
            || observation.members.iter().any(is_starting)
    }

    pub fn remember_roles(&mut self, report: &StatusReport) {
        let masters = report.roles.iter().filter(|(_, role)| **role == Role::Master);
        self.masters = masters.map(|(member, _)| *member).collect();
    }

    pub fn record(&mut self, facts: Facts) -> anyhow::Result<()> {
        self.data_dir.state.facts = facts;
        self.data_dir.save()
    }

    /// Nothing here is cached, so a step's preconditions always hold.
    pub fn apply(&mut self, step: &PlatformStep) -> anyhow::Result<()> {
        let template = self.template.clone();
        match *step {
            PlatformStep::CreateOrScale { shard, size } => {
                self.shards.entry(shard).or_insert(LocalShard { size, template }).size = size;
            }
            PlatformStep::RemoveShard { shard } => drop(self.shards.remove(&shard)),
            PlatformStep::UpdateTemplate { shard } => {
                self.shards.entry(shard).and_modify(|shard| shard.template = template);
            }
            PlatformStep::Evict { member, .. } | PlatformStep::Delete { member, .. } => {
                self.pods.entry(member).and_modify(|pod| pod.process.stop());
            }
            PlatformStep::DeleteVolume { member, .. } => self.delete_volume(member)?,
            PlatformStep::StartRestore => bail!("local mode has no spec.bootstrap"),
        }
        Ok(())
    }

    fn delete_volume(&mut self, member: MemberId) -> anyhow::Result<()> {
        self.data_dir.remove(member)?;
        self.volumes.remove(&member);
        if !self.is_wanted(member) {
            self.data_dir.state.port_offsets.remove(&member);
        }
        self.data_dir.save()
    }

    fn is_wanted(&self, member: MemberId) -> bool {
        self.shards.get(&member.shard).is_some_and(|shard| member.ordinal < shard.size)
    }

    /// Starts, restarts and stops processes. Returns whether any started or ended.
    pub fn supervise(&mut self, console: &Console) -> anyhow::Result<bool> {
        let wanted = self.shards.iter().flat_map(|(&shard, it)| {
            (0..it.size).map(move |ordinal| (MemberId { shard, ordinal }, it.template.clone()))
        });
        let missing: Vec<_> =
            wanted.filter(|(member, _)| !self.pods.contains_key(member)).collect();
        for (member, template) in missing {
            self.create(member, template)?;
        }
        let mut changed = false;
        for member in self.pods.keys().copied().collect::<Vec<_>>() {
            let (name, wanted) = (self.name_of(member), self.is_wanted(member));
            let Some(LocalPod { process, .. }) = self.pods.get_mut(&member) else { continue };
            if !wanted {
                process.stop();
            }
            if process.supervise().with_context(|| format!("cannot run {name}"))? {
                changed = true;
                if let PodState::Exited(why) = process.state() {
                    console.exited(&name, why);
                }
            }
            if process.has_stopped() {
                self.pods.remove(&member);
                if self.ephemeral {
                    self.delete_volume(member)?;
                }
            }
        }
        Ok(changed)
    }

    fn create(&mut self, member: MemberId, template: Template) -> anyhow::Result<()> {
        let (port, folder) = (self.port_of(member)?, self.data_dir.folder_of(member));
        std::fs::create_dir_all(&folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        self.volumes.insert(member);
        let mut command = Command::new(node_binary());
        command.arg(self.data_dir.folder().join(CONFIG)).arg("--dir").arg(&folder);
        command.args(["--port", &port.to_string()]);
        command.args(["--cluster-announce-human-nodename", &self.name_of(member)]);
        for (name, value) in &template {
            command.arg(format!("--{name}")).arg(value);
        }
        let uid = format!("{:016x}", fastrand::u64(..));
        let process = NodeProcess::new(command, &folder);
        self.pods.insert(member, LocalPod { uid, port, template, process });
        Ok(())
    }

    fn name_of(&self, member: MemberId) -> String {
        format!("{}-{member}", self.name)
    }

    /// The first member has the first port. A new one takes the next that is free.
    fn port_of(&mut self, member: MemberId) -> anyhow::Result<u16> {
        const NO_PORT: &str = "there are no more ports above --port; choose a lower one";
        let first = self.first_port;
        let port_at =
            |offset| first.checked_add(offset).filter(|it| *it <= u16::MAX - BUS_PORT_OFFSET);
        let offsets = &mut self.data_dir.state.port_offsets;
        if let Some(&offset) = offsets.get(&member) {
            return port_at(offset).context(NO_PORT);
        }
        let mut unused = (0..).map_while(|offset| Some((offset, port_at(offset)?)));
        let (offset, port) = unused
            .find(|(offset, port)| {
                !offsets.values().any(|it| it == offset) && (*offset == 0 || is_free(*port))
            })
            .context(NO_PORT)?;
        offsets.insert(member, offset);
        self.data_dir.save()?;
        Ok(port)
    }

    /// Replicas stop first, so that no master hands over on its way out.
    pub async fn stop(&mut self) -> anyhow::Result<()> {
        for stop_masters in [false, true] {
            let is_due =
                |(member, _): &(&MemberId, _)| self.masters.contains(member) == stop_masters;
            let mut stopping: Vec<_> =
                self.pods.iter_mut().filter(is_due).map(|(_, it)| &mut it.process).collect();
            stopping.iter_mut().for_each(|process| process.stop());
            for process in stopping {
                while process.supervise().map(|_| !process.has_stopped())? {
                    tokio::time::sleep(POLL_INTERVAL / 10).await;
                }
            }
        }
        if self.ephemeral { self.data_dir.clear() } else { Ok(()) }
    }
}

fn is_free(port: u16) -> bool {
    [port, port + BUS_PORT_OFFSET]
        .into_iter()
        .all(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
}
