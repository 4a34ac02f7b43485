//! StatefulSets, pods, volumes and hosts.

use std::net::{IpAddr, Ipv4Addr};

use slotwise_types::NodeId;

use super::nodes::ModelNode;
use super::{HOSTS, World};
use crate::{
    Member, MemberId, Observation, PlatformStep, PodAddress, PodState, PodView, RestoreState,
    StatefulSetView, VolumeState,
};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Template {
    pub version: u32,
    /// Its image cannot be pulled.
    pub broken: bool,
    /// No pod of it is created, as under a quota.
    pub refused: bool,
    pub memory_limit: Option<u64>,
}

#[derive(Debug)]
pub struct ModelStatefulSet {
    pub size: u32,
    pub template: Template,
}

#[derive(Debug)]
pub struct ModelPod {
    pub serial: u32,
    pub template: Template,
    pub host: usize,
    pub state: PodState,
}

impl ModelPod {
    pub fn ip(&self) -> IpAddr {
        Ipv4Addr::from(self.serial).into()
    }
}

/// A volume, or an ephemeral pod's scratch folder.
#[derive(Debug)]
pub struct Disk {
    pub serial: u32,
    pub node: Option<NodeId>,
}

impl World {
    pub fn run_platform(&mut self) {
        let wanted: Vec<_> = (self.sets.iter())
            .flat_map(|(&shard, set)| {
                (0..set.size).map(move |ordinal| (MemberId { shard, ordinal }, set.template))
            })
            .collect();
        for member in self.pods.keys().copied().collect::<Vec<_>>() {
            if !self.cut_hosts.contains(&self.pods[&member].host) && self.happens_now() {
                self.run_kubelet(member);
            }
        }
        for (member, template) in wanted {
            if !self.pods.contains_key(&member) && !template.refused && self.happens_now() {
                let serial = self.next_serial();
                let host = (member.shard + member.ordinal) as usize % HOSTS;
                let state = PodState::Pending(String::new());
                self.pods.insert(member, ModelPod { serial, template, host, state });
                self.disks.entry(member).or_insert(Disk { serial, node: None });
            }
        }
    }

    fn run_kubelet(&mut self, member: MemberId) {
        let pod = &self.pods[&member];
        match pod.state {
            PodState::Running => {}
            PodState::Stopping => {
                if let Some(id) = self.node_in(member) {
                    self.terminate(id);
                }
                self.remove_pod(member);
            }
            _ if pod.template.broken => {
                self.pod(member).state = PodState::Pending("ImagePullBackOff".to_owned());
            }
            _ if !self.disks.contains_key(&member) => {}
            PodState::Pending(_) | PodState::Exited(_) => {
                let id = self.node_in(member).unwrap_or_else(|| {
                    let id =
                        format!("{:08x}{:032}", self.rng.u32(..), self.serial).parse().unwrap();
                    self.nodes.insert(id, ModelNode::new(id, member));
                    id
                });
                self.disks.get_mut(&member).unwrap().node = Some(id);
                self.pod(member).state = PodState::Running;
                self.start(id);
            }
        }
    }

    pub fn pod(&mut self, member: MemberId) -> &mut ModelPod {
        self.pods.get_mut(&member).unwrap()
    }

    pub fn node_in(&self, member: MemberId) -> Option<NodeId> {
        self.disks.get(&member)?.node
    }

    pub fn delete_pod(&mut self, member: MemberId) {
        self.pod(member).state = PodState::Stopping;
        if let Some(id) = self.node_in(member) {
            let ephemeral = self.desired.ephemeral;
            let node = self.node(id);
            node.stopping = true;
            node.storage_lost |= ephemeral;
        }
    }

    pub fn remove_pod(&mut self, member: MemberId) {
        self.pods.remove(&member);
        if self.desired.ephemeral {
            self.destroy_disk(member);
        }
    }

    pub fn destroy_disk(&mut self, member: MemberId) {
        if let Some(id) = self.disks.remove(&member).and_then(|disk| disk.node) {
            self.node(id).storage_lost = true;
        }
    }

    pub fn apply_to_platform(&mut self, step: &PlatformStep) {
        match step {
            &PlatformStep::CreateOrScale { shard, size } => {
                self.sets
                    .entry(shard)
                    .or_insert(ModelStatefulSet { size, template: self.template })
                    .size = size;
            }
            PlatformStep::RemoveShard { shard } => drop(self.sets.remove(shard)),
            PlatformStep::UpdateTemplate { shard } => {
                self.sets.entry(*shard).and_modify(|set| set.template = self.template);
            }
            PlatformStep::Evict { member, pod_uid } | PlatformStep::Delete { member, pod_uid } => {
                if self.pods.get(member).is_some_and(|pod| pod.serial.to_string() == *pod_uid) {
                    self.delete_pod(*member);
                }
            }
            PlatformStep::DeleteVolume { member, uid } => {
                assert!(self.facts.retired.contains(member), "{member} is not marked as retired");
                if self.disks.get(member).is_some_and(|disk| disk.serial.to_string() == *uid) {
                    self.destroy_disk(*member);
                }
            }
            PlatformStep::StartRestore => self.restore = RestoreState::Running,
        }
        self.stop_unwanted_pods();
    }

    pub fn stop_unwanted_pods(&mut self) {
        for member in self.pods.keys().copied().collect::<Vec<_>>() {
            if self.sets.get(&member.shard).is_none_or(|set| member.ordinal >= set.size) {
                self.delete_pod(member);
            }
        }
    }

    /// What the platform would tell the operator at this moment.
    pub fn platform_view(&self) -> Observation {
        let ids: std::collections::BTreeSet<_> =
            self.pods.keys().chain(self.disks.keys()).collect();
        let member = |&id: &MemberId| Member {
            id,
            name: format!("demo-{id}"),
            pod: self.pods.get(&id).map(|pod| self.pod_view(pod)),
            volume: match self.disks.get(&id).filter(|_| !self.desired.ephemeral) {
                Some(disk) => VolumeState::Present { uid: disk.serial.to_string() },
                None => VolumeState::Absent,
            },
            node: None,
            node_error: None,
        };
        let view = |set: &ModelStatefulSet| StatefulSetView {
            size: set.size,
            template_up_to_date: set.template == self.template,
        };
        let ready_hosts = (0..HOSTS).filter(|host| !self.cut_hosts.contains(host));
        Observation {
            stateful_sets: self.sets.iter().map(|(shard, set)| (*shard, view(set))).collect(),
            members: ids.into_iter().map(member).collect(),
            ready_hosts: ready_hosts.map(|host| format!("host-{host}")).collect(),
            restore: self.restore.clone(),
            ..Observation::default()
        }
    }

    fn pod_view(&self, pod: &ModelPod) -> PodView {
        let has_started = !matches!(pod.state, PodState::Pending(_));
        PodView {
            uid: pod.serial.to_string(),
            state: pod.state.clone(),
            address: has_started.then(|| PodAddress { ip: pod.ip(), port: 6379, tls_name: None }),
            host: Some(format!("host-{}", pod.host)),
            zone: Some(format!("zone-{}", pod.host)),
            host_cordoned: false,
            up_to_date: pod.template == self.template,
            memory_limit: pod.template.memory_limit,
        }
    }
}
