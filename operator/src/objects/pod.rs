//! The nodes' pod template.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{
    Affinity, Capabilities, ConfigMapVolumeSource, Container, ContainerPort, EmptyDirVolumeSource,
    EnvVar, EnvVarSource, HTTPGetAction, KeyToPath, ObjectFieldSelector, PodAffinityTerm,
    PodAntiAffinity, PodSecurityContext, PodSpec, PodTemplateSpec, Probe, ResourceRequirements,
    SeccompProfile, SecretVolumeSource, SecurityContext, Volume, VolumeMount,
    WeightedPodAffinityTerm,
};
use k8s_openapi::apimachinery::pkg::api::resource;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use serde_json::json;
use slotwise_plan::{ShardIndex, maxmemory_for};

use super::config::CONFIG_FILE;
use super::credentials::{AUTH_FILE, BUS_SECRET_KEY};
use super::names::DATA_VOLUME;
use super::{
    BUS_PORT, Blueprint, CLIENT_PORT, EXTERNAL_PORT, METRICS_PORT, REVISION_ANNOTATION, TLS_KEYS,
    fingerprint, matching, unless_empty,
};
use crate::crd::{Quantity, TERMINATION_GRACE_SECONDS};

pub const CONTAINER: &str = "node";
pub(super) const DATA_FOLDER: &str = "/data";
const CONFIG_FOLDER: &str = "/etc/slotwise/config";
pub(super) const SECRETS_FOLDER: &str = "/etc/slotwise/secrets";
pub(super) const TLS_FOLDER: &str = "/etc/slotwise/tls";
/// The image's `nonroot` user.
const USER_ID: i64 = 65_532;

impl Blueprint {
    pub fn image(&self) -> &str {
        self.spec.image.as_deref().unwrap_or(&self.pinned_image)
    }

    /// Differs exactly when pods must be replaced. It covers only what the user set, so that a new
    /// operator, which may write templates differently, restarts nothing.
    pub fn revision(&self) -> String {
        let mut set = json!({
            "image": self.image(),
            "resources": self.spec.resources,
            "podOptions": self.spec.pod_options,
            "options": self.restart_options,
        });
        // A field joins only when it is set, so that adding one here changes no existing revision.
        if let Some(tls) = &self.spec.tls {
            set["tls"] = json!(tls);
        }
        if self.spec.external_access.is_some() {
            set["externalAccess"] = json!(true);
        }
        fingerprint(&set)
    }

    pub fn pod_template(&self, shard: ShardIndex) -> PodTemplateSpec {
        let options = &self.spec.pod_options;
        let mut labels = options.labels.clone();
        labels.extend(self.names.shard_labels(shard));
        let mut annotations = options.annotations.clone();
        annotations.insert(REVISION_ANNOTATION.to_owned(), self.revision());
        PodTemplateSpec {
            metadata: Some(ObjectMeta {
                labels: Some(labels),
                annotations: Some(annotations),
                ..Default::default()
            }),
            spec: Some(PodSpec {
                containers: vec![self.node_container()],
                volumes: Some(self.volumes()),
                affinity: Some(self.affinity(shard)),
                termination_grace_period_seconds: Some(TERMINATION_GRACE_SECONDS.into()),
                ..self.restricted_pod()
            }),
        }
    }

    /// A pod that meets the `restricted` Pod Security Standard, placed as the user asks.
    pub(super) fn restricted_pod(&self) -> PodSpec {
        let options = &self.spec.pod_options;
        PodSpec {
            automount_service_account_token: Some(false),
            enable_service_links: Some(false),
            security_context: Some(
                options.security_context.clone().unwrap_or_else(restricted_context),
            ),
            node_selector: unless_empty(options.node_selector.clone()),
            tolerations: unless_empty(options.tolerations.clone()),
            priority_class_name: options.priority_class_name.clone(),
            image_pull_secrets: unless_empty(options.image_pull_secrets.clone()),
            ..Default::default()
        }
    }

    pub(super) fn restricted_container(&self, name: &str, program: &str) -> Container {
        Container {
            name: name.to_owned(),
            image: Some(self.image().to_owned()),
            command: Some(vec![format!("/usr/local/bin/{program}")]),
            termination_message_policy: Some("FallbackToLogsOnError".to_owned()),
            security_context: Some(SecurityContext {
                allow_privilege_escalation: Some(false),
                read_only_root_filesystem: Some(true),
                capabilities: Some(Capabilities { drop: Some(vec!["ALL".to_owned()]), add: None }),
                ..Default::default()
            }),
            ..Default::default()
        }
    }

    fn node_container(&self) -> Container {
        let mut ports = vec![("redis", CLIENT_PORT), ("bus", BUS_PORT), ("metrics", METRICS_PORT)];
        ports.extend(self.spec.external_access.as_ref().map(|_| ("external", EXTERNAL_PORT)));
        let mut mounts = vec![
            VolumeMount { read_only: None, ..mount(DATA_VOLUME, DATA_FOLDER) },
            mount("config", CONFIG_FOLDER),
            mount("secrets", SECRETS_FOLDER),
        ];
        mounts.extend(self.spec.tls.as_ref().map(|_| mount("tls", TLS_FOLDER)));
        Container {
            args: Some(self.arguments()),
            env: Some(vec![
                own_field("POD_NAME", "metadata.name"),
                own_field("POD_IP", "status.podIP"),
            ]),
            ports: Some(ports.into_iter().map(container_port).collect()),
            resources: Some(ResourceRequirements {
                requests: amounts(&self.spec.resources.requests),
                limits: amounts(&self.spec.resources.limits),
                claims: None,
            }),
            volume_mounts: Some(mounts),
            readiness_probe: Some(probe("/readyz", 2, 2)),
            // A restart costs a reload, so only a node that has been stuck for a minute is killed.
            liveness_probe: Some(probe("/healthz", 10, 6)),
            ..self.restricted_container(CONTAINER, "slotwise-node")
        }
    }

    fn arguments(&self) -> Vec<String> {
        let mut options: Vec<(&str, String)> = Vec::new();
        let limit = self.spec.resources.limits.get("memory").and_then(|l| l.whole_units().ok());
        // First, so that a maxmemory in the file wins.
        options.extend(limit.map(|limit| ("maxmemory", maxmemory_for(limit).to_string())));
        options.extend([
            ("include", format!("{CONFIG_FOLDER}/{CONFIG_FILE}")),
            ("include", format!("{SECRETS_FOLDER}/{AUTH_FILE}")),
            ("cluster-announce-ip", "$(POD_IP)".to_owned()),
            ("cluster-announce-human-nodename", "$(POD_NAME)".to_owned()),
        ]);
        if self.spec.tls.is_some() {
            options.push(("cluster-announce-hostname", self.names.pod_domain("$(POD_NAME)")));
        }
        if self.spec.external_access.is_some() {
            options.push(("external-port", EXTERNAL_PORT.to_string()));
            // A pattern, because the file exists only once the pod has an outside address.
            options.push(("include", format!("{CONFIG_FOLDER}/$(POD_NAME).con[f]")));
        }
        options.extend(
            self.restart_options.iter().map(|(name, value)| (name.as_str(), literal(value))),
        );
        options.into_iter().flat_map(|(name, value)| [format!("--{name}"), value]).collect()
    }

    fn volumes(&self) -> Vec<Volume> {
        let config = ConfigMapVolumeSource { name: self.names.config(), ..Default::default() };
        let mut volumes = vec![
            Volume { name: "config".to_owned(), config_map: Some(config), ..Default::default() },
            secret_volume("secrets", self.names.internal_secret(), &[AUTH_FILE, BUS_SECRET_KEY]),
        ];
        volumes.extend(self.tls_volume());
        if self.spec.storage.ephemeral {
            volumes.push(Volume {
                name: DATA_VOLUME.to_owned(),
                empty_dir: Some(EmptyDirVolumeSource::default()),
                ..Default::default()
            });
        }
        volumes
    }

    pub(super) fn tls_volume(&self) -> Option<Volume> {
        Some(secret_volume("tls", self.spec.tls.as_ref()?.secret_name.clone(), &TLS_KEYS))
    }

    /// Preferred rather than required, so that a cluster also runs on one host. Keeping a shard's
    /// copies apart far outweighs evening out the whole cluster.
    fn affinity(&self, shard: ShardIndex) -> Affinity {
        let avoid = |labels: BTreeMap<String, String>, weight: i32| {
            ["kubernetes.io/hostname", "topology.kubernetes.io/zone"].map(|key| {
                WeightedPodAffinityTerm {
                    weight,
                    pod_affinity_term: PodAffinityTerm {
                        topology_key: key.to_owned(),
                        label_selector: Some(matching(labels.clone())),
                        ..Default::default()
                    },
                }
            })
        };
        let terms =
            [avoid(self.names.shard_labels(shard), 100), avoid(self.names.match_labels(), 10)];
        let mut affinity = self.spec.pod_options.affinity.clone().unwrap_or_default();
        affinity.pod_anti_affinity.get_or_insert(PodAntiAffinity {
            preferred_during_scheduling_ignored_during_execution: Some(terms.concat()),
            required_during_scheduling_ignored_during_execution: None,
        });
        affinity
    }
}

fn restricted_context() -> PodSecurityContext {
    PodSecurityContext {
        run_as_non_root: Some(true),
        run_as_user: Some(USER_ID),
        run_as_group: Some(USER_ID),
        fs_group: Some(USER_ID),
        fs_group_change_policy: Some("OnRootMismatch".to_owned()),
        seccomp_profile: Some(SeccompProfile {
            type_: "RuntimeDefault".to_owned(),
            localhost_profile: None,
        }),
        ..Default::default()
    }
}

/// The kubelet expands `$(NAME)` in arguments, and reads `$$` as `$`.
pub(super) fn literal(argument: &str) -> String {
    argument.replace('$', "$$")
}

fn amounts(amounts: &BTreeMap<String, Quantity>) -> Option<BTreeMap<String, resource::Quantity>> {
    unless_empty(amounts.iter().map(|(name, amount)| (name.clone(), amount.into())).collect())
}

fn container_port((name, port): (&str, u16)) -> ContainerPort {
    ContainerPort {
        name: Some(name.to_owned()),
        container_port: port.into(),
        protocol: Some("TCP".to_owned()),
        ..Default::default()
    }
}

fn own_field(variable: &str, path: &str) -> EnvVar {
    let field = ObjectFieldSelector { field_path: path.to_owned(), api_version: None };
    EnvVar {
        name: variable.to_owned(),
        value: None,
        value_from: Some(EnvVarSource { field_ref: Some(field), ..Default::default() }),
    }
}

pub(super) fn mount(volume: &str, folder: &str) -> VolumeMount {
    VolumeMount {
        name: volume.to_owned(),
        mount_path: folder.to_owned(),
        read_only: Some(true),
        ..Default::default()
    }
}

/// With no keys, it holds all of them.
pub(super) fn secret_volume(volume: &str, secret: String, keys: &[&str]) -> Volume {
    let file =
        |key: &&str| KeyToPath { key: (*key).to_owned(), path: (*key).to_owned(), mode: None };
    let source = SecretVolumeSource {
        secret_name: Some(secret),
        items: unless_empty(keys.iter().map(file).collect()),
        ..Default::default()
    };
    Volume { name: volume.to_owned(), secret: Some(source), ..Default::default() }
}

fn probe(path: &str, period_seconds: i32, failure_threshold: i32) -> Probe {
    Probe {
        http_get: Some(HTTPGetAction {
            path: Some(path.to_owned()),
            port: IntOrString::String("metrics".to_owned()),
            ..Default::default()
        }),
        period_seconds: Some(period_seconds),
        failure_threshold: Some(failure_threshold),
        timeout_seconds: Some(3),
        ..Default::default()
    }
}
