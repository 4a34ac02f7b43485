//! Whether a cluster has recovered, judged by what its nodes report.

use std::collections::BTreeMap;

use slotwise_runtime::sim::Host;

use crate::cluster::Cluster;
use crate::connection::{Reply, command};

/// One line of `CLUSTER NODES`, without what differs from one node to the next.
#[derive(Debug, PartialEq, Eq)]
struct Line {
    id: String,
    master: String,
    slots: String,
}

macro_rules! require {
    ($holds:expr, $($obstacle:tt)*) => {
        if !$holds {
            return Err(format!($($obstacle)*));
        }
    };
}

impl Cluster {
    /// Waits until all nodes agree and suspect nobody, every slot is served, no slot is moving,
    /// every disk works, and every replica is in sync.
    pub fn settle(&self) {
        self.wait_until("the cluster recovers", || self.is_settled());
    }

    pub fn is_settled(&self) -> Result<(), String> {
        let mut agreed = None;
        for host in self.nodes() {
            let on_host = |obstacle| format!("{}: {obstacle}", host.name());
            let lines = self.lines(host).map_err(on_host)?;
            self.does_its_duty(host, &lines).map_err(on_host)?;
            require!(agreed.as_ref().is_none_or(|it| *it == lines), "{} disagrees", host.name());
            agreed = Some(lines);
        }
        Ok(())
    }

    pub fn have_all_met(&self) -> Result<(), String> {
        self.nodes().into_iter().try_for_each(|host| self.lines(host).map(drop))
    }

    /// For a cluster without writers.
    pub fn have_replicas_caught_up(&self) -> Result<(), String> {
        let mut offsets = BTreeMap::new();
        for host in self.nodes() {
            let (history, offset) = self.position(host).ok_or("a node does not answer")?;
            let mates_offset = *offsets.entry(history).or_insert(offset);
            require!(mates_offset == offset, "{} is at another offset", host.name());
        }
        Ok(())
    }

    /// The node's replication ID and offset.
    pub fn position(&self, host: Host) -> Option<(String, u64)> {
        let info = self.call(host, command!["INFO", "replication"])?;
        Some((
            info.field("master_replid")?.to_owned(),
            info.field("master_repl_offset")?.parse().ok()?,
        ))
    }

    pub fn log_views(&self) {
        for host in self.nodes() {
            for question in [command!["CLUSTER", "NODES"], command!["INFO", "replication"]] {
                if let Some(Reply::Text(answer)) = self.call(host, question) {
                    tracing::info!("{} says:\n{answer}", host.name());
                }
            }
        }
    }

    fn lines(&self, host: Host) -> Result<Vec<Line>, String> {
        let Some(Reply::Text(text)) = self.call(host, command!["CLUSTER", "NODES"]) else {
            return Err("it does not list the nodes".into());
        };
        let mut lines = Vec::new();
        for line in text.lines() {
            let words: Vec<_> = line.split(' ').collect();
            let is_sound = ["fail", "handshake", "noaddr"].iter().all(|it| !words[2].contains(it));
            require!(is_sound && words[7] == "connected", "it has the line {line}");
            lines.push(Line {
                id: words[0].into(),
                master: words[3].into(),
                slots: words[8..].join(" "),
            });
        }
        require!(lines.len() == self.nodes().len(), "it knows {} nodes", lines.len());
        lines.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(lines)
    }

    fn does_its_duty(&self, host: Host, lines: &[Line]) -> Result<(), String> {
        let questions = [
            command!["CLUSTER", "MYID"],
            command!["CLUSTER", "INFO"],
            command!["INFO", "replication", "persistence"],
            command!["CLUSTER", "GETSLOTMIGRATIONS"],
        ];
        let answers = self.call_all(host, &questions).ok_or("it does not answer")?;
        let [id, cluster, info, migrations] = &answers[..] else { unreachable!() };
        let process = self.monitor.process(host);
        let myself = lines.iter().find(|line| line.id == id.text()).ok_or("it is not listed")?;
        let is_master = myself.master == "-";
        require!(if is_master { process.is_master } else { process.is_replica }, "it has no role");
        require!(process.is_intact && process.unsaved_syncs == 0, "its copy is not whole");
        require!(!process.is_stopping, "it is stopping");

        let of_any_node = [
            (cluster, "cluster_state", "ok"),
            (cluster, "cluster_slots_ok", "16384"),
            (info, "slotwise_synced", "1"),
            (info, "slotwise_importing_keys", "0"),
            (info, "aof_last_write_status", "ok"),
            (info, "aof_rewrite_in_progress", "0"),
            (info, "aof_rewrite_scheduled", "0"),
            (info, "rdb_last_bgsave_status", "ok"),
        ];
        let of_a_replica = (!is_master).then_some((info, "master_link_status", "up"));
        for (answer, name, wanted) in of_any_node.into_iter().chain(of_a_replica) {
            require!(answer.field(name) == Some(wanted), "{name} is {:?}", answer.field(name));
        }
        let replicas = lines.iter().filter(|line| line.master == myself.id).count();
        let mark = if self.settings.is_replicated { "in_sync=1" } else { "state=online" };
        require!(info.text().matches(mark).count() == replicas, "not each replica has {mark}");

        let has_ended = |job: &Reply| {
            let endings = ["success", "failed", "cancelled"].map(|it| Reply::Text(it.into()));
            job.items().iter().any(|value| endings.contains(value))
        };
        require!(migrations.items().iter().all(has_ended), "a migration is running");
        Ok(())
    }
}
