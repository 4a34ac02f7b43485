//! What local mode shows: a live line on a terminal, and plain lines anywhere else.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use slotwise_plan::{Member, Observation, Plan, Reason, Report, Role};

use super::manifest::{Manifest, ManifestFile};
use super::store::{PASSWORD, Store};
use crate::nodes::StepFailure;

const SPINNER: &str = "{spinner} {wide_msg}";
const BAR: &str = "{spinner} Resharding [{wide_bar}] {pos}/{len} slots";
/// Until then, a node that does not answer yet is no news.
const USUAL_START: Duration = Duration::from_secs(3);

pub struct Screen {
    file: PathBuf,
    folder: PathBuf,
    live_line: ProgressBar,
    /// The size of the reshard under way.
    slots_planned: u32,
    /// The topology on the screen, while the cluster is ready.
    shown_topology: Option<String>,
    /// What has been said since the cluster was last ready.
    said: BTreeSet<String>,
    lacks_nodes_since: Option<Instant>,
}

impl Screen {
    pub fn new(file: &ManifestFile, store: &Store) -> Self {
        Self {
            file: file.path().to_owned(),
            folder: store.folder().to_owned(),
            live_line: ProgressBar::hidden(),
            slots_planned: 0,
            shown_topology: None,
            said: BTreeSet::new(),
            lacks_nodes_since: None,
        }
    }

    /// A closed pipe is no reason to stop a database.
    fn say(&self, text: impl AsRef<str>) {
        let _ = self.live_line.suspend(|| writeln!(io::stdout(), "{}", text.as_ref()));
    }

    fn complain(&self, text: String) {
        let _ = self.live_line.suspend(|| writeln!(io::stderr(), "{text}"));
    }

    fn say_once(&mut self, text: String) {
        if self.said.insert(text.clone()) {
            self.say(text);
        }
    }

    pub fn introduce(&self, manifest: &Manifest) {
        self.say(format!("Starting {} in {}", manifest.name, self.folder.display()));
        self.mention_kubernetes_only(manifest);
    }

    fn mention_kubernetes_only(&self, manifest: &Manifest) {
        if !manifest.kubernetes_only.is_empty() {
            let fields = manifest.kubernetes_only.join(", ");
            self.complain(format!("warning: without Kubernetes these have no effect: {fields}"));
        }
    }

    pub fn reloaded(&mut self, old: &Manifest, new: &Manifest) {
        self.say(format!("Read {} again", self.file.display()));
        if old.kubernetes_only != new.kubernetes_only {
            self.mention_kubernetes_only(new);
        }
        self.said.clear();
        (self.shown_topology, self.slots_planned) = (None, 0);
    }

    pub fn refused(&self, error: &anyhow::Error) {
        self.complain(format!("error: {error:#}\nThe cluster keeps running as it was."));
    }

    pub fn exited(&self, name: &str, why: &str) {
        self.complain(format!("warning: {name} exited, and will be started again: {why}"));
    }

    pub fn show_failures(&mut self, failures: &[StepFailure]) {
        for failure in failures {
            self.say_once(format!("warning: {failure}; trying again"));
        }
    }

    pub fn show(&mut self, manifest: &Manifest, observation: &Observation, plan: &Plan) {
        for notice in &plan.notices {
            self.say_once(format!(
                "{}{}",
                if notice.warning { "warning: " } else { "" },
                notice.message
            ));
        }
        let lacks_nodes = plan.report.ready.reason == Reason::WaitingForPods;
        self.lacks_nodes_since =
            lacks_nodes.then(|| self.lacks_nodes_since.unwrap_or_else(Instant::now));
        if plan.report.ready.holds {
            self.show_ready(manifest, observation, &plan.report);
        } else {
            self.shown_topology = None;
            if self.lacks_nodes_since.is_none_or(|since| since.elapsed() > USUAL_START) {
                self.show_progress(&plan.report);
            }
        }
    }

    fn show_ready(&mut self, manifest: &Manifest, observation: &Observation, report: &Report) {
        self.live_line.finish_and_clear();
        self.said.clear();
        self.slots_planned = 0;
        let topology = topology(observation, report);
        if self.shown_topology.as_ref() == Some(&topology) {
            return;
        }
        let port = observation.members.iter().find_map(port_of).unwrap_or_default();
        let password = format!("REDISCLI_AUTH=$(cat '{}') ", self.folder.join(PASSWORD).display());
        self.say(format!(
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

    fn show_progress(&mut self, report: &Report) {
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
            self.say_once(format!("{reason}: {}", ready.message));
        } else if self.live_line.is_hidden() && is_resharding {
            self.say_once(format!("Resharding: {moved}/{} slots", self.slots_planned));
        } else if self.live_line.is_hidden() && self.said.insert(reason.to_owned()) {
            self.say(format!("{reason}: {}", ready.message));
        }
    }

    pub fn stopping(&self) {
        self.live_line.finish_and_clear();
        self.say("Stopping the nodes");
    }

    pub fn stopped(&self, manifest: &Manifest) {
        if manifest.desired.ephemeral {
            self.say("Stopped. Storage is ephemeral, so the data is gone");
        } else {
            self.say(format!("Stopped. The data stays in {}", self.folder.display()));
        }
    }
}

fn port_of(member: &Member) -> Option<u16> {
    Some(member.process.as_ref()?.address.as_ref()?.port)
}

fn topology(observation: &Observation, report: &Report) -> String {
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
