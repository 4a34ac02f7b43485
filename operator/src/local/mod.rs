//! Local mode: the planner over node processes on loopback, following a manifest on disk.

mod console;
mod data_dir;
mod manifest;
mod platform;
mod process;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::Instant;

use self::console::Console;
use self::data_dir::DataDir;
use self::manifest::{ClusterManifest, ManifestFile};
use self::platform::Platform;
use crate::nodes::NodeClient;

/// How often the manifest and the processes are looked at between two plans.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_DELAY: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub struct LocalArgs {
    /// A RedisCluster manifest. Saving it changes the running cluster.
    file: PathBuf,
    /// The first node's port. The others count up from it, and each bus port is 10000 higher.
    #[arg(long, default_value_t = 7001, value_parser = clap::value_parser!(u16).range(1..=55_535))]
    port: u16,
    /// Where the data and the nodes' logs are kept, in a folder named after the cluster.
    #[arg(long, default_value = ".slotwise")]
    dir: PathBuf,
}

pub async fn run(args: LocalArgs) -> anyhow::Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;

    let (file, manifest) = ManifestFile::open(args.file).await?;
    let data_dir = DataDir::open(&args.dir, &manifest)?;
    let console = Console::new(&file, &data_dir);
    console.starting(&manifest);
    let platform = Platform::new(data_dir, args.port, &manifest)?;
    let mut cluster =
        LocalCluster { file, manifest, platform, nodes: NodeClient::default(), console };

    let outcome = tokio::select! {
        outcome = cluster.follow_manifest() => outcome,
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
        _ = hangup.recv() => Ok(()),
    };
    cluster.console.stopping();
    let stopped = cluster.platform.stop().await;
    outcome.and(stopped)?;
    cluster.console.stopped(&cluster.manifest);
    Ok(())
}

struct LocalCluster {
    file: ManifestFile,
    manifest: ClusterManifest,
    platform: Platform,
    nodes: NodeClient,
    console: Console,
}

impl LocalCluster {
    async fn follow_manifest(&mut self) -> anyhow::Result<()> {
        loop {
            let due = Instant::now() + self.reconcile().await?;
            loop {
                tokio::time::sleep(POLL_INTERVAL).await;
                let changed = self.reload().await? | self.platform.supervise(&self.console)?;
                if changed || Instant::now() >= due {
                    break;
                }
            }
        }
    }

    /// Returns whether a new manifest took effect. A bad one leaves the cluster as it is.
    async fn reload(&mut self) -> anyhow::Result<bool> {
        let Some(saved) = self.file.saved().await else { return Ok(false) };
        match saved.and_then(|new| self.manifest.allows_change_to(&new).map(|()| new)) {
            Ok(manifest) => {
                self.platform.apply_manifest(&manifest)?;
                self.console.reloaded(&self.manifest, &manifest);
                self.manifest = manifest;
                Ok(true)
            }
            Err(error) => {
                self.console.refused(&error);
                Ok(false)
            }
        }
    }

    /// Returns how long the cluster can be left alone.
    async fn reconcile(&mut self) -> anyhow::Result<Duration> {
        let access = self.platform.access();
        let mut observation = self.platform.observe(&self.manifest);
        self.nodes.observe(&access, &mut observation).await;
        let plan = slotwise_plan::plan(&self.manifest.desired, &observation);
        self.platform.remember_roles(&plan.report);
        self.console.show(&self.manifest, &observation, &plan);

        if let Some(facts) = plan.facts {
            self.platform.record(facts)?;
        }
        for step in &plan.platform {
            self.platform.apply(step).with_context(|| format!("cannot carry out {step:?}"))?;
        }
        self.platform.supervise(&self.console)?;
        let failures = self.nodes.act(&access, &observation, &plan.nodes).await;
        self.console.show_failures(&failures);
        Ok(match (failures.is_empty(), self.platform.is_changing(&observation)) {
            (false, _) => RETRY_DELAY,
            (true, true) => POLL_INTERVAL,
            (true, false) => plan.recheck_after,
        })
    }
}
