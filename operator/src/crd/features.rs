//! The optional parts of the spec: who may connect, from where, and how data gets in and out.

use std::collections::BTreeMap;

use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct UserSpec {
    /// The name to authenticate with.
    #[schemars(length(min = 1, max = 128))]
    pub name: String,
    /// What the user may do, as for `ACL SETUSER` but with no passwords: `~app:* +@read +@connection`.
    #[schemars(length(min = 1, max = 4096))]
    pub rules: String,
    /// A Secret with the user's password under the key `password`.
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Tls {
    /// A Secret with `tls.crt`, `tls.key` and `ca.crt`, as cert-manager writes them. The certificate
    /// must cover `*.NAME-nodes.NAMESPACE.svc` and `NAME.NAMESPACE.svc`, for servers and for clients.
    /// A renewed one needs no restart.
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct NetworkPolicySpec {
    /// Who may reach the client port, as in a NetworkPolicy's `from`. Default: the pods of this namespace.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub clients: Vec<NetworkPolicyPeer>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ExternalAccess {
    /// The type of the Services.
    #[serde(rename = "type")]
    pub service_type: ServiceType,
    /// Annotations for the Services, such as those that make a load balancer internal.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    NodePort,
    LoadBalancer,
}

impl ServiceType {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NodePort => "NodePort",
            Self::LoadBalancer => "LoadBalancer",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Durability {
    #[default]
    Async,
    Replicated,
}

impl Durability {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Async => "async",
            Self::Replicated => "replicated",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Backup {
    /// When, in cron's syntax, such as `0 3 * * *`.
    pub schedule: String,
    /// Where: `s3://`, `gs://` or `az://`, a bucket, and a prefix that only this cluster uses.
    pub url: String,
    /// A Secret whose keys become the Job's environment, such as `AWS_ACCESS_KEY_ID`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_name: Option<String>,
    /// The Job's ServiceAccount, for stores that take a workload's identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service_account_name: Option<String>,
    /// How many complete backups to keep. Default: all of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 10_000))]
    pub keep: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Bootstrap {
    /// A backup's URL, the URL that backups go to (for the newest), or a live server's `redis://` or
    /// `rediss://` URL.
    pub from: String,
    /// A Secret whose keys become the Job's environment: the store's credentials, or
    /// `SLOTWISE_FROM_USER` and `SLOTWISE_FROM_PASSWORD`. Its keys are also files in `/etc/slotwise/job`,
    /// for `SLOTWISE_FROM_CA_FILE` to name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_name: Option<String>,
    /// The Job's ServiceAccount, for stores that take a workload's identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service_account_name: Option<String>,
}
