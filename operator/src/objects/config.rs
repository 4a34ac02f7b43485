//! The ConfigMap that nodes read when they start.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ConfigMap;

use super::credentials::BUS_SECRET_KEY;
use super::pod::{DATA_FOLDER, SECRETS_FOLDER, TLS_FOLDER};
use super::{Blueprint, CLIENT_PORT, METRICS_PORT, TLS_KEYS};
use crate::options::quote;

pub(super) const CONFIG_FILE: &str = "node.conf";

/// Where clients outside Kubernetes reach one pod.
pub struct ExternalAddress {
    pub host: String,
    pub port: u16,
}

impl ExternalAddress {
    pub fn options(&self) -> BTreeMap<String, String> {
        [
            ("cluster-announce-external-host".to_owned(), self.host.clone()),
            ("cluster-announce-external-port".to_owned(), self.port.to_string()),
        ]
        .into()
    }
}

impl Blueprint {
    /// Each pod's outside address is a file of its own, so that it survives a restart while the
    /// operator is away.
    pub fn config_map(&self, external: &BTreeMap<String, ExternalAddress>) -> ConfigMap {
        let mut files = BTreeMap::from([(CONFIG_FILE.to_owned(), self.config_file())]);
        for (pod, address) in external {
            let lines = address
                .options()
                .into_iter()
                .map(|(name, value)| format!("{name} {}\n", quote(&value)));
            files.insert(format!("{pod}.conf"), lines.collect());
        }
        ConfigMap {
            metadata: self.metadata(self.names.config()),
            data: Some(files),
            ..Default::default()
        }
    }

    fn listening_lines(&self) -> Vec<String> {
        if self.spec.tls.is_none() {
            return vec![format!("port {CLIENT_PORT}")];
        }
        let [authority, certificate, key] = TLS_KEYS.map(|file| format!("{TLS_FOLDER}/{file}"));
        vec![
            "port 0".to_owned(),
            format!("tls-port {CLIENT_PORT}"),
            format!("tls-ca-cert-file {authority}"),
            format!("tls-cert-file {certificate}"),
            format!("tls-key-file {key}"),
            "tls-cluster yes".to_owned(),
            "tls-replication yes".to_owned(),
            // A certificate cannot name addresses that change with every pod.
            "cluster-preferred-endpoint-type hostname".to_owned(),
        ]
    }

    /// Every pod reads the newest version of this file, so it leaves out the options that are rolled
    /// out shard by shard: those are in the pods' arguments.
    fn config_file(&self) -> String {
        let is_live = |line: &&str| {
            !line
                .split_whitespace()
                .next()
                .is_some_and(|name| self.restart_options.contains_key(name))
        };
        let mut lines: Vec<String> =
            self.option_lines.lines().filter(is_live).map(Into::into).collect();
        lines.extend(self.listening_lines());
        lines.extend([
            format!("dir {DATA_FOLDER}"),
            format!("metrics-port {METRICS_PORT}"),
            format!("cluster-seeds {}", self.names.nodes_domain()),
            format!("cluster-secret-file {SECRETS_FOLDER}/{BUS_SECRET_KEY}"),
            // Clients are never on the pod's loopback, and spec.auth decides who may connect.
            "protected-mode no\n".to_owned(),
        ]);
        lines.join("\n")
    }
}
