//! What local mode shows: a live line on a terminal, and plain lines anywhere else.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use slotwise_plan::{Member, Observation, Plan, Reason, Role, StatusReport};

use super::data_dir::{DataDir, PASSWORD};
use super::manifest::{ClusterManifest, ManifestFile};
use crate::nodes::StepFailure;

const SPINNER: &str = "{spinner} {wide_msg}";
const BAR: &str = "{spinner} Resharding [{wide_bar}] {pos}/{len} slots";
/// For this long, nodes that do not answer yet are not reported.
const STARTUP_QUIET_PERIOD: Duration = Duration::from_secs(3);

pub struct Console {
    file: PathBuf,
    folder: PathBuf,
    live_line: ProgressBar,
    /// The size of the reshard under way.
    slots_planned: u32,
    /// The topology last printed, while the cluster is ready.
    shown_topology: Option<String>,
    /// What has been printed since the cluster was last ready.
    printed: BTreeSet<String>,
    lacks_nodes_since: Option<Instant>,
}

impl Console {
    pub fn new(file: &ManifestFile, data_dir: &DataDir) -> Self {
        Self {
            file: file.path().to_owned(),
            folder: data_dir.folder().to_owned(),
            live_line: ProgressBar::hidden(),
            slots_planned: 0,
            shown_topology: None,
            printed: BTreeSet::new(),
            lacks_nodes_since: None,
        }
    }

    /// Write errors are ignored, so that a closed pipe does not stop the cluster.
    fn print(&self, text: impl AsRef<str>) {
        let _ = self.live_line.suspend(|| writeln!(io::stdout(), "{}", text.as_ref()));
    }

    fn print_error(&self, text: String) {
        let _ = self.live_line.suspend(|| writeln!(io::stderr(), "{text}"));
    }

    fn print_once(&mut self, text: String) {
        if self.printed.insert(text.clone()) {
            self.print(text);
        }
    }

    pub fn starting(&self, manifest: &ClusterManifest) {
        self.print(format!("Starting {} in {}", manifest.name, self.folder.display()));
        self.mention_kubernetes_only(manifest);
    }

    fn mention_kubernetes_only(&self, manifest: &ClusterManifest) {
        if !manifest.kubernetes_only.is_empty() {
            let fields = manifest.kubernetes_only.join(", ");
            self.print_error(format!("warning: without Kubernetes these have no effect: {fields}"));
        }
    }

    pub fn reloaded(&mut self, old: &ClusterManifest, new: &ClusterManifest) {
        self.print(format!("Read {} again", self.file.display()));
        if old.kubernetes_only != new.kubernetes_only {
            self.mention_kubernetes_only(new);
        }
        self.printed.clear();
        (self.shown_topology, self.slots_planned) = (None, 0);
    }

    pub fn refused(&self, error: &anyhow::Error) {
        self.print_error(format!("error: {error:#}\nThe cluster keeps running as it was."));
    }

    pub fn exited(&self, name: &str, why: &str) {
        self.print_error(format!("warning: {name} exited, and will be started again: {why}"));
    }

    pub fn show_failures(&mut self, failures: &[StepFailure]) {
        for failure in failures {
            self.print_once(format!("warning: {failure}; trying again"));
        }
    }

    pub fn show(&mut self, manifest: &ClusterManifest, observation: &Observation, plan: &Plan) {
        for event in &plan.events {
            self.print_once(format!(
                "{}{}",
                if event.warning { "warning: " } else { "" },
                event.message
            ));
        }
        let lacks_nodes = plan.report.ready.reason == Reason::WaitingForPods;
        self.lacks_nodes_since =
            lacks_nodes.then(|| self.lacks_nodes_since.unwrap_or_else(Instant::now));
        if plan.report.ready.is_true {
            self.show_ready(manifest, observation, &plan.report);
        } else {
            self.shown_topology = None;
            if self.lacks_nodes_since.is_none_or(|since| since.elapsed() > STARTUP_QUIET_PERIOD) {
                self.show_progress(&plan.report);
            }
        }
    }

    fn show_ready(
        &mut self,
        manifest: &ClusterManifest,
        observation: &Observation,
        report: &StatusReport,
    ) {
        self.live_line.finish_and_clear();
        self.printed.clear();
        self.slots_planned = 0;
        let topology = topology(observation, report);
        if self.shown_topology.as_ref() == Some(&topology) {
            return;
        }
        let port = observation.members.iter().find_map(port_of).unwrap_or_default();
        let password = format!("REDISCLI_AUTH=$(cat '{}') ", self.folder.join(PASSWORD).display());
        self.print(format!(
            "\n{name} is ready: {masters} masters, {nodes} nodes\n\n{topology}\n\
             Connect:  {password}redis-cli -c -p {port}\n\
             Reshard:  change spec.replicas in {file}, and save\n\
             Stop:     Ctrl-C\n",
            name = manifest.name,
            masters = report.masters,
            nodes = observation.members.len(),
            password = if manifest.wants_password { &password } else { "" },
            file = self.file.display(),
        ));
        self.shown_topology = Some(topology);
    }

    fn show_progress(&mut self, report: &StatusReport) {
        let ready = &report.ready;
        if self.live_line.is_finished() || self.live_line.is_hidden() {
            self.live_line = ProgressBar::with_draw_target(None, ProgressDrawTarget::stdout());
            if !self.live_line.is_hidden() {
                self.live_line.enable_steady_tick(Duration::from_millis(120));
            }
        }
        self.slots_planned = self.slots_planned.max(report.slots_to_move);
        let moved = self.slots_planned - report.slots_to_move;
        let is_resharding = ready.reason == Reason::Resharding && self.slots_planned > 0;
        if let Ok(style) = ProgressStyle::with_template(if is_resharding { BAR } else { SPINNER }) {
            self.live_line.set_style(style.progress_chars("=> "));
        }
        self.live_line.set_length(self.slots_planned.into());
        self.live_line.set_position(moved.into());
        self.live_line.set_message(ready.message.clone());

        // These wait for the user, and are too long for the live line.
        let needs_user = ready.reason <= Reason::ForeignNode
            || ready.reason == Reason::ScaleInHeld
            || (is_resharding && ready.message.contains("failed"));
        let reason = ready.reason.as_str();
        if needs_user {
            self.print_once(format!("{reason}: {}", ready.message));
        } else if self.live_line.is_hidden() && is_resharding {
            self.print_once(format!("Resharding: {moved}/{} slots", self.slots_planned));
        } else if self.live_line.is_hidden() && self.printed.insert(reason.to_owned()) {
            self.print(format!("{reason}: {}", ready.message));
        }
    }

    pub fn stopping(&self) {
        self.live_line.finish_and_clear();
        self.print("Stopping the nodes");
    }

    pub fn stopped(&self, manifest: &ClusterManifest) {
        if manifest.desired.ephemeral {
            self.print("Stopped. Storage is ephemeral, so the data is gone");
        } else {
            self.print(format!("Stopped. The data stays in {}", self.folder.display()));
        }
    }
}

fn port_of(member: &Member) -> Option<u16> {
    Some(member.pod.as_ref()?.address.as_ref()?.port)
}

fn topology(observation: &Observation, report: &StatusReport) -> String {
    let row = |shard: &str, master: &str, replicas: &str, slots: &str| {
        format!("  {shard:<7}{master:<17}{slots:<7}{replicas}\n")
    };
    let mut table = row("SHARD", "MASTER", "REPLICAS", "SLOTS");
    for shard in &report.shards {
        let addresses = |role| {
            let has_role = |it: &&Member| {
                it.id.shard == shard.shard && report.roles.get(&it.id) == Some(&role)
            };
            let ports = observation.members.iter().filter(has_role).filter_map(port_of);
            let addresses: Vec<_> = ports.map(|port| format!("127.0.0.1:{port}")).collect();
            if addresses.is_empty() { "none".to_owned() } else { addresses.join(" ") }
        };
        let (master, replicas) = (addresses(Role::Master), addresses(Role::Replica));
        table += &row(&shard.shard.to_string(), &master, &replicas, &shard.slots.len().to_string());
    }
    table
}
