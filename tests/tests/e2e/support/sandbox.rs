//! One test's namespace, and the operator that it runs under.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::{Value, json};

use super::shell::kubernetes_tool;
use super::{
    RedisCluster, eventually, http, items, kubectl, project_file, run, setting, text, try_kubectl,
};

pub const OPERATOR_NAMESPACE: &str = "slotwise-e2e";
const SANDBOX_LABEL: &str = "slotwise.dev/e2e";
const OPERATOR_PODS: &str = "-l app.kubernetes.io/name=slotwise-operator";

/// Tests stop the operator and power hosts off, so they take turns.
static TURN: Mutex<()> = Mutex::new(());

pub struct Sandbox {
    pub namespace: String,
    _turn: MutexGuard<'static, ()>,
}

impl Sandbox {
    /// An empty namespace, and the operator with the chart's default values.
    pub fn new(name: &str) -> Self {
        let sandbox = Self::without_operator(name);
        sandbox.install_operator(&[]);
        sandbox
    }

    /// An empty namespace, for a test that installs an operator of its choice.
    pub fn without_operator(name: &str) -> Self {
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let sandbox = Self { namespace: format!("e2e-{name}"), _turn: turn };
        sandbox.create_namespace(&sandbox.namespace);
        sandbox
    }

    /// It is deleted with the sandbox.
    pub fn create_namespace(&self, name: &str) {
        kubectl(&format!("delete namespace {name} --ignore-not-found --timeout=5m"));
        let labels = json!({SANDBOX_LABEL: self.namespace, "pod-security.kubernetes.io/enforce": "restricted"});
        self.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}}));
    }

    /// Installs or upgrades the chart with these `--set` values, and waits for older pods to end.
    pub fn install_operator(&self, values: &[&str]) {
        self.install_chart("helm", &project_file("charts/slotwise"), &setting("E2E_IMAGE"), values);
    }

    /// The same with another Helm, chart or image. Values of an earlier release are dropped.
    pub fn install_chart(&self, helm: &str, chart: &Path, image: &str, values: &[&str]) {
        let mut helm = helm_upgrade(helm, chart, image);
        helm.args(["--install", "--create-namespace"]);
        helm.args(values.iter().map(|value| format!("--set={value}")));
        self.roll_out(helm);
    }

    /// Upgrades to this chart and image with the command in docs/operating.md.
    pub fn upgrade_operator(&self) {
        let mut helm =
            helm_upgrade("helm", &project_file("charts/slotwise"), &setting("E2E_IMAGE"));
        helm.arg("--reset-then-reuse-values");
        self.roll_out(helm);
    }

    fn roll_out(&self, mut helm: Command) {
        run(&mut helm, "").unwrap_or_else(|failure| panic!("{failure}"));
        kubectl("wait crd/redisclusters.slotwise.dev --for=condition=Established");
        kubectl(&format!(
            "-n {OPERATOR_NAMESPACE} rollout status deployment/slotwise-operator --timeout=5m"
        ));
        let wanted = items(&format!("-n {OPERATOR_NAMESPACE} deployment/slotwise-operator"))[0]["spec"]["replicas"].clone();
        eventually("older operator pods to end", || match self.operator_pods().len() {
            count if wanted == count => Ok(()),
            count => Err(format!("there are {count}")),
        });
    }

    pub fn uninstall_operator(&self) {
        let mut helm = kubernetes_tool("helm");
        helm.args(["uninstall", "slotwise", "--namespace", OPERATOR_NAMESPACE]);
        run(&mut helm, "").unwrap_or_else(|failure| panic!("{failure}"));
    }

    pub fn operator_pods(&self) -> Vec<Value> {
        items(&format!("-n {OPERATOR_NAMESPACE} pods {OPERATOR_PODS}"))
    }

    /// The operator pod that leads, and its `/metrics`.
    pub fn leader(&self) -> (String, String) {
        eventually("an operator pod to lead", || {
            let leading = self.operator_pods().into_iter().filter_map(|pod| {
                let address = SocketAddr::new(text(&pod["status"]["podIP"]).parse().ok()?, 8080);
                let metrics = http::get(address, "/metrics").ok()?;
                metrics
                    .contains("\nslotwise_operator_leader 1")
                    .then(|| (text(&pod["metadata"]["name"]), metrics))
            });
            let mut leading: Vec<_> = leading.collect();
            assert!(leading.len() <= 1, "several operator pods lead");
            leading.pop().ok_or_else(|| "none does".to_owned())
        })
    }

    /// The sum of the leader's series that have this name and these labels.
    pub fn operator_metric(&self, name: &str, labels: &[&str]) -> f64 {
        let (_, metrics) = self.leader();
        let series = metrics.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
        series
            .filter(|line| labels.iter().all(|label| line.contains(label)))
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .sum()
    }

    /// Returns after several reconciles, each of which could have changed something.
    pub fn wait_for_reconciles(&self, cluster: &RedisCluster) {
        let label = format!("cluster=\"{}\"", cluster.name);
        let namespace = format!("namespace=\"{}\"", self.namespace);
        let count =
            || self.operator_metric("slotwise_operator_reconciles_total", &[&label, &namespace]);
        let goal = count() + 4.0;
        eventually("more reconciles", || (count() >= goal).then_some(()).ok_or(String::new()));
    }

    /// Another name for the same image: its digest.
    pub fn image_alias(&self) -> String {
        let id = text(&self.operator_pods()[0]["status"]["containerStatuses"][0]["imageID"]);
        id.rsplit("://").next().unwrap_or_default().to_owned()
    }

    #[track_caller]
    pub fn kubectl(&self, line: &str) -> String {
        kubectl(&format!("-n {} {line}", self.namespace))
    }

    #[track_caller]
    pub fn items(&self, what: &str) -> Vec<Value> {
        items(&format!("-n {} {what}", self.namespace))
    }

    pub fn names(&self, what: &str) -> Vec<String> {
        self.items(what).iter().map(|item| text(&item["metadata"]["name"])).collect()
    }

    pub fn try_apply(&self, manifest: &Value) -> Result<String, String> {
        let namespace = manifest["metadata"]["namespace"].as_str().unwrap_or(&self.namespace);
        try_kubectl(&format!("-n {namespace} apply -f -"), &manifest.to_string())
    }

    #[track_caller]
    pub fn apply(&self, manifest: &Value) {
        if let Err(failure) = self.try_apply(manifest) {
            panic!("{failure}");
        }
    }

    pub fn apply_example(&self, file: &str) {
        let manifest =
            std::fs::read_to_string(project_file("examples").join(file)).expect("it exists");
        if let Err(failure) = try_kubectl(&format!("-n {} apply -f -", self.namespace), &manifest) {
            panic!("{failure}");
        }
    }

    pub fn put_secret(&self, name: &str, entries: Value) {
        self.apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": entries}));
    }

    /// Applies a cluster, without waiting for it.
    pub fn create(&self, name: &str, spec: Value) -> RedisCluster<'_> {
        self.apply(&RedisCluster::manifest(name, spec));
        RedisCluster::named(self, name)
    }

    /// Applies a cluster named `demo`, and waits until it is ready.
    pub fn start(&self, spec: Value) -> RedisCluster<'_> {
        let cluster = self.create("demo", spec);
        cluster.wait_until_ready();
        cluster
    }

    fn describe_failure(&self) {
        let namespace = &self.namespace;
        for line in [
            format!("-n {namespace} get rdc,pods,pvc -o wide"),
            format!("-n {namespace} logs -l app.kubernetes.io/managed-by!=Helm --prefix --tail=30"),
            format!("-n {OPERATOR_NAMESPACE} logs {OPERATOR_PODS} --tail=60"),
        ] {
            let output = try_kubectl(&format!("--request-timeout=20s {line}"), "");
            eprintln!("---- kubectl {line}\n{}", output.unwrap_or_else(|failure| failure));
        }
    }
}

fn helm_upgrade(helm: &str, chart: &Path, image: &str) -> Command {
    let (repository, tag) = image.rsplit_once(':').expect("the image is repository:tag");
    let mut helm = kubernetes_tool(helm);
    helm.args(["upgrade", "slotwise"]).arg(chart);
    helm.args(["--namespace", OPERATOR_NAMESPACE, "--history-max=2"]);
    helm.arg(format!("--set=image.repository={repository},image.tag={tag}"));
    helm
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.describe_failure();
            if std::env::var_os("E2E_KEEP").is_some() {
                return;
            }
        }
        let own = format!("-l {SANDBOX_LABEL}={}", self.namespace);
        if let Err(failure) = try_kubectl(&format!("delete namespace {own} --wait=false"), "") {
            eprintln!("{failure}");
        }
    }
}
