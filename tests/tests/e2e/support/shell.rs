//! Running tools, and waiting on them.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::Value;
use slotwise_tests::{tool, wait_within};

/// Covers Kubernetes' own slow timers, such as noticing a lost host, on a busy machine.
const KUBERNETES_TIMEOUT: Duration = Duration::from_secs(300);
/// Each probe starts a process, which would starve the cluster if done flat out.
const POLL_INTERVAL: Duration = Duration::from_millis(400);

#[track_caller]
pub fn setting(name: &str) -> String {
    match std::env::var(name) {
        Ok(value) if !value.is_empty() => value,
        _ => panic!("set {name}; docs/operating.md says what it means"),
    }
}

pub fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// Its output, or on failure the command and all that it printed.
pub fn run(command: &mut Command, input: &str) -> Result<String, String> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let name = command.get_program().display().to_string();
    let mut child = command.spawn().map_err(|error| format!("{name}: {error}"))?;
    if let Some(mut stdin) = child.stdin.take() {
        // A tool that stops reading says why in its output.
        let _ = stdin.write_all(input.as_bytes());
    }
    let output = child.wait_with_output().map_err(|error| format!("{name}: {error}"))?;
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    if output.status.success() {
        return Ok(stdout);
    }
    let arguments: Vec<_> = command.get_args().collect();
    Err(format!("{name} {arguments:?}: {stdout}{}", String::from_utf8_lossy(&output.stderr)))
}

/// A tool that sees only the disposable Kubernetes, never the user's own.
pub fn kubernetes_tool(name: &str) -> Command {
    let mut command = Command::new(tool(name));
    command.env("KUBECONFIG", setting("E2E_KUBECONFIG")).env_remove("HELM_KUBECONTEXT");
    command
}

/// `line` is split on whitespace.
pub fn try_kubectl(line: &str, input: &str) -> Result<String, String> {
    run(kubernetes_tool("kubectl").args(line.split_whitespace()), input)
}

#[track_caller]
pub fn kubectl(line: &str) -> String {
    match try_kubectl(line, "") {
        Ok(output) => output,
        Err(failure) => panic!("{failure}"),
    }
}

/// The objects that `kubectl get` lists.
#[track_caller]
pub fn items(what: &str) -> Vec<Value> {
    let list: Value =
        serde_json::from_str(&kubectl(&format!("get {what} -o json"))).expect("it is JSON");
    list["items"].as_array().cloned().unwrap_or_else(|| vec![list])
}

/// What `helm template` renders with these arguments.
pub fn chart_manifests(arguments: &[&str]) -> Vec<Value> {
    let mut helm = kubernetes_tool("helm");
    helm.args(["template", "slotwise"]).arg(project_file("charts/slotwise")).args(arguments);
    let manifests =
        format!("\n{}", run(&mut helm, "").unwrap_or_else(|failure| panic!("{failure}")));
    let documents = manifests.split("\n---\n").filter(|document| !document.trim().is_empty());
    documents
        .map(|document| serde_yaml::from_str(document).expect("the chart renders YAML"))
        .collect()
}

/// The archive that `helm package` writes into the folder.
pub fn packaged_chart(folder: &Path) -> PathBuf {
    let mut helm = kubernetes_tool("helm");
    helm.arg("package").arg(project_file("charts/slotwise")).arg("--destination").arg(folder);
    run(&mut helm, "").unwrap_or_else(|failure| panic!("{failure}"));
    let mut files = std::fs::read_dir(folder).into_iter().flatten().flatten();
    files.next().expect("helm wrote an archive").path()
}

/// The string, or nothing for anything else.
pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

#[track_caller]
pub fn eventually<T>(what: &str, probe: impl FnMut() -> Result<T, String>) -> T {
    eventually_within(KUBERNETES_TIMEOUT, what, probe)
}

#[track_caller]
pub fn eventually_within<T>(
    limit: Duration,
    what: &str,
    mut probe: impl FnMut() -> Result<T, String>,
) -> T {
    wait_within(limit, what, || probe().inspect_err(|_| std::thread::sleep(POLL_INTERVAL)))
}
