//! The ConfigMap that nodes read when they start.

use k8s_openapi::api::core::v1::ConfigMap;

use super::credentials::BUS_SECRET_KEY;
use super::pod::{DATA_FOLDER, SECRETS_FOLDER};
use super::{Blueprint, CLIENT_PORT, METRICS_PORT};

pub(super) const CONFIG_FILE: &str = "node.conf";

impl Blueprint {
    pub fn config_map(&self) -> ConfigMap {
        ConfigMap {
            metadata: self.metadata(self.names.config()),
            data: Some([(CONFIG_FILE.to_owned(), self.config_file())].into()),
            ..Default::default()
        }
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
        lines.extend([
            format!("dir {DATA_FOLDER}"),
            format!("port {CLIENT_PORT}"),
            format!("metrics-port {METRICS_PORT}"),
            format!("cluster-seeds {}", self.names.nodes_domain()),
            format!("cluster-secret-file {SECRETS_FOLDER}/{BUS_SECRET_KEY}"),
            // Clients are never on the pod's loopback, and spec.auth decides who may connect.
            "protected-mode no\n".to_owned(),
        ]);
        lines.join("\n")
    }
}
