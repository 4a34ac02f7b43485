//! Drives Kubernetes as a user does: with `kubectl`, `helm` and a Redis client.

mod certificates;
mod cluster;
mod http;
mod prometheus;
mod sandbox;
mod shell;
mod traffic;

pub use certificates::Authority;
pub use cluster::{Pod, RedisCluster};
pub use prometheus::Prometheus;
pub use sandbox::{OPERATOR_NAMESPACE, Sandbox};
pub use shell::{
    chart_manifests, eventually, eventually_within, items, kubectl, packaged_chart, project_file,
    run, setting, text, try_kubectl,
};
pub use traffic::Access;
