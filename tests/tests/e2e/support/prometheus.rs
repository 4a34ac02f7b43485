//! A real Prometheus, set up as prometheus-operator would set it up from the chart's PodMonitors.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};
use slotwise_tests::{Folder, Port, Process, tool};

use super::{OPERATOR_NAMESPACE, chart_manifests, http, items, text};

pub struct Prometheus {
    _process: Process,
    _folder: Folder,
    port: Port,
}

impl Prometheus {
    /// Scrapes the operator, and the nodes that run in the namespace now.
    pub fn start(namespace: &str) -> Self {
        let (folder, port) = (Folder::create(), Port::free());
        let monitors = chart_manifests(&[
            "--set=podMonitor.enabled=true",
            "--show-only=templates/podmonitor.yaml",
        ]);
        let jobs: Vec<Value> =
            monitors.iter().map(|monitor| scrape_job(monitor, namespace)).collect();
        let config = folder.path().join("prometheus.json");
        let settings = json!({"global": {"scrape_interval": "2s"}, "scrape_configs": jobs});
        std::fs::write(&config, settings.to_string()).expect("the folder is writable");
        let mut command = Command::new(tool("prometheus"));
        command
            .arg("--config.file")
            .arg(config)
            .arg("--storage.tsdb.path")
            .arg(folder.path().join("data"));
        command.arg(format!("--web.listen-address=127.0.0.1:{}", port.number()));
        let process = Process::spawn(&mut command, &folder.path().join("prometheus.log"));
        Self { _process: process, _folder: folder, port }
    }

    /// The values of an instant query's series.
    pub fn query(&self, expression: &str) -> Result<Vec<f64>, String> {
        let address = SocketAddr::from(([127, 0, 0, 1], self.port.number()));
        let body =
            http::get(address, &format!("/api/v1/query?query={}", http::escape(expression)))?;
        let reply: Value = serde_json::from_str(&body).map_err(|_| body.clone())?;
        let series = reply["data"]["result"].as_array().ok_or(body)?;
        Ok(series.iter().filter_map(|series| text(&series["value"][1]).parse().ok()).collect())
    }
}

/// Targets are listed here, because some builds of Prometheus lack Kubernetes discovery.
fn scrape_job(monitor: &Value, namespace: &str) -> Value {
    let endpoint = &monitor["spec"]["podMetricsEndpoints"][0];
    let selector = monitor["spec"]["selector"]["matchLabels"].as_object().into_iter().flatten();
    let selector: Vec<_> =
        selector.map(|(label, value)| format!("{label}={}", text(value))).collect();
    let pods = items(&format!("pods --all-namespaces -l {}", selector.join(",")));
    let is_wanted = |pod: &&Value| {
        [namespace, OPERATOR_NAMESPACE].contains(&&*text(&pod["metadata"]["namespace"]))
    };
    let targets: Vec<_> =
        pods.iter().filter(is_wanted).filter_map(|pod| target(pod, &endpoint["port"])).collect();
    let rules = endpoint["relabelings"].as_array().into_iter().flatten();
    let rules: Vec<_> = rules
        .map(|rule| json!({"source_labels": rule["sourceLabels"], "target_label": rule["targetLabel"]}))
        .collect();
    json!({
        "job_name": monitor["metadata"]["name"],
        "honor_labels": endpoint["honorLabels"] == true,
        "static_configs": targets,
        "relabel_configs": rules,
    })
}

/// A pod's named port, with the labels that discovery would give it.
fn target(pod: &Value, port_name: &Value) -> Option<Value> {
    let ports = pod["spec"]["containers"][0]["ports"].as_array()?;
    let port = &ports.iter().find(|port| port["name"] == *port_name)?["containerPort"];
    let mut labels =
        json!({"namespace": pod["metadata"]["namespace"], "pod": pod["metadata"]["name"]});
    for (name, value) in pod["metadata"]["labels"].as_object()? {
        labels[format!("__meta_kubernetes_pod_label_{}", name.replace(['.', '/', '-'], "_"))] =
            value.clone();
    }
    Some(
        json!({"targets": [format!("{}:{port}", text(&pod["status"]["podIP"]))], "labels": labels}),
    )
}
