//! The shape of a cluster, and its nodes' configuration.

use std::time::Duration;

use crate::choices::{millis, one_in, pick};

pub const PORT: u16 = 6379;
pub const BUS_PORT: u16 = 16_379;
pub const NODE_TIMEOUT: Duration = millis(500);
pub const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(3);
pub const SEED_NAME: &str = "nodes";
pub const NODES_CONF: &str = "/nodes.conf";
pub const SECRET_FILE: &str = "/secret";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Files {
    None,
    /// A snapshot at each clean shutdown, and on `BGSAVE`.
    Snapshots,
    /// With this `appendfsync`.
    Aof(&'static str),
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub masters: usize,
    pub replicas_each: usize,
    pub is_replicated: bool,
    pub files: Files,
    pub migrates_replicas: bool,
    /// The bus is then encrypted, so its frames are not checked.
    pub has_secret: bool,
    /// Options on which no check depends.
    pub others: Vec<(&'static str, &'static str)>,
}

fn yes_or_no(on: bool) -> &'static str {
    if on { "yes" } else { "no" }
}

impl Settings {
    pub fn random() -> Self {
        let (masters, replicas_each) =
            pick(&[(3, 1), (3, 1), (3, 1), (3, 1), (2, 1), (3, 2), (2, 1), (2, 2), (4, 1)]);
        let aof = Files::Aof;
        Self {
            masters,
            replicas_each,
            is_replicated: !one_in(3),
            files: pick(&[
                Files::None,
                Files::Snapshots,
                aof("always"),
                aof("everysec"),
                aof("no"),
            ]),
            migrates_replicas: one_in(4),
            has_secret: one_in(16),
            others: vec![
                ("threads", pick(&["1", "2"])),
                ("cluster-fast-failover", yes_or_no(!one_in(4))),
                ("cluster-require-full-coverage", yes_or_no(one_in(3))),
                ("min-replicas-to-write", pick(&["0", "0", "0", "0", "1"])),
                ("repl-backlog-size", pick(&["16kb", "1mb"])),
                ("repl-timeout", pick(&["2", "5"])),
                ("auto-aof-rewrite-min-size", pick(&["64kb", "64mb"])),
                ("rdbcompression", yes_or_no(one_in(4))),
            ],
        }
    }

    pub fn config_file(&self) -> String {
        let files = match self.files {
            Files::None => "save \"\"".to_owned(),
            Files::Snapshots => "save 3600 1".to_owned(),
            Files::Aof(policy) => format!("save \"\"\nappendonly yes\nappendfsync {policy}"),
        };
        let mut text = format!(
            "dir /\nbind 0.0.0.0\nport {PORT}\nprotected-mode no\nmaxclients 100\ndisable-thp no\n\
             cluster-enabled yes\ncluster-seeds {SEED_NAME}\ncluster-node-timeout {}\n\
             cluster-allow-replica-migration {}\ndurability {}\nshutdown-timeout {}\n\
             repl-ping-replica-period 1\n{files}\n",
            NODE_TIMEOUT.as_millis(),
            yes_or_no(self.migrates_replicas),
            if self.is_replicated { "replicated" } else { "async" },
            SHUTDOWN_TIMEOUT.as_secs(),
        );
        let secret = self.has_secret.then_some(("cluster-secret-file", SECRET_FILE));
        text.extend(
            self.others.iter().chain(&secret).map(|(name, value)| format!("{name} {value}\n")),
        );
        text
    }
}
