//! A real Prometheus, set up as prometheus-operator would set it up from the chart's PodMonitors.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};
use slotwise_tests::{Folder, Port, Process, tool};

use super::shell::kubernetes_tool;
use super::{http, project_file, run, setting, text};

pub struct Prometheus {
    _process: Process,
    _folder: Folder,
    port: Port,
}

impl Prometheus {
    pub fn start() -> Self {
        let (folder, port) = (Folder::create(), Port::free());
        let jobs: Vec<Value> = pod_monitors().iter().map(scrape_job).collect();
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

fn pod_monitors() -> Vec<Value> {
    let mut helm = kubernetes_tool("helm");
    helm.args(["template", "slotwise"]).arg(project_file("charts/slotwise"));
    helm.args(["--set=podMonitor.enabled=true", "--show-only=templates/podmonitor.yaml"]);
    let manifests = run(&mut helm, "").unwrap_or_else(|failure| panic!("{failure}"));
    let documents = manifests.split("---\n").filter(|document| !document.trim().is_empty());
    documents
        .map(|document| serde_yaml::from_str(document).expect("the chart renders YAML"))
        .collect()
}

fn scrape_job(monitor: &Value) -> Value {
    let endpoint = &monitor["spec"]["podMetricsEndpoints"][0];
    let meta = |name: &str| [format!("__meta_kubernetes_{}", name.replace(['.', '/', '-'], "_"))];
    let keep = |name: &str, value: &Value| json!({"action": "keep", "source_labels": meta(name), "regex": value});
    let selector = monitor["spec"]["selector"]["matchLabels"].as_object().into_iter().flatten();
    let mut rules: Vec<Value> =
        selector.map(|(label, value)| keep(&format!("pod_label_{label}"), value)).collect();
    rules.extend([
        keep("pod_container_port_name", &endpoint["port"]),
        json!({"source_labels": meta("namespace"), "target_label": "namespace"}),
        json!({"source_labels": meta("pod_name"), "target_label": "pod"}),
    ]);
    let own_rules = endpoint["relabelings"].as_array().into_iter().flatten();
    rules.extend(own_rules.map(
        |rule| json!({"source_labels": rule["sourceLabels"], "target_label": rule["targetLabel"]}),
    ));
    json!({
        "job_name": monitor["metadata"]["name"],
        "honor_labels": endpoint["honorLabels"] == true,
        "kubernetes_sd_configs": [{"role": "pod", "kubeconfig_file": setting("E2E_KUBECONFIG")}],
        "relabel_configs": rules,
    })
}
