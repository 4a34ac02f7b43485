//! The operator on Kubernetes: observes each RedisCluster, asks the planner, and acts.

mod accepted_spec;
mod api;
mod decoding;
mod events;
mod external;
mod hosts;
mod http;
mod inventory;
mod jobs;
mod leader;
mod metrics;
mod observe;
mod reconcile;
mod reporting;
mod secrets;
mod status;
mod steps;
mod stored_state;
mod sync;
mod users;
mod volumes;
mod watch;

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context as _, bail};
use kube::{Api, Client};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

use self::api::ApiResources;
use self::hosts::Hosts;
use self::inventory::ListTimes;
use self::leader::LeaderElection;
use self::metrics::Metrics;
use self::reconcile::ClusterState;
use crate::crd::InvalidField;
use crate::objects::{self, Names};

#[derive(clap::Args)]
pub struct RunArgs {
    /// The image of new clusters that name none.
    #[arg(long)]
    node_image: String,
    /// Manages this namespace's clusters only. Can be repeated. Default: every namespace.
    #[arg(long = "namespace", value_name = "NAMESPACE")]
    namespaces: Vec<String>,
    /// The Lease, in the operator's own namespace, by which its pods choose a leader.
    #[arg(long, default_value = "slotwise-operator")]
    lease: String,
    /// This process's name in the Lease and in Events.
    #[arg(long, env = "POD_NAME", default_value = "slotwise-operator")]
    identity: String,
    /// The port of /metrics, /healthz and /readyz.
    #[arg(long, default_value_t = 8080)]
    metrics_port: u16,
}

/// What all reconciles share.
struct Context {
    client: Client,
    api_resources: ApiResources,
    hosts: Hosts,
    list_times: ListTimes,
    metrics: Arc<Metrics>,
    node_image: String,
    identity: String,
    clusters: Mutex<HashMap<Names, Arc<tokio::sync::Mutex<ClusterState>>>>,
}

/// Why a reconcile did not finish. Each is shown in `Ready`, so none may hold a secret.
#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{0}")]
    InvalidSpec(String),
    #[error("cannot {action}: {}", api::explain(.source))]
    Api { action: String, source: Box<kube::Error> },
    #[error("{0} exists but is not this cluster's; remove it, or give the cluster another name")]
    NameTaken(String),
    #[error("{object} cannot be read: {problem}; restore it")]
    Damaged { object: String, problem: String },
    #[error("{0} of an earlier cluster of this name is still being deleted")]
    StillDeleting(String),
    #[error("{0}")]
    Step(String),
    #[error(transparent)]
    NoRandomness(#[from] objects::NoRandomness),
    #[error("the API server or a node is too slow to answer")]
    TimedOut,
}

impl From<InvalidField> for Error {
    fn from(error: InvalidField) -> Self {
        Self::InvalidSpec(error.to_string())
    }
}

impl Error {
    /// If the API server rejected the object as invalid, reports that against the spec field that
    /// the object is built from.
    fn attribute_to(self, field: &str) -> Self {
        match &self {
            Self::Api { source, .. } if api::has_code(source, &[422]) => {
                InvalidField::new(field, api::explain(source)).into()
            }
            _ => self,
        }
    }

    /// Something went wrong, as opposed to waiting for the user or for Kubernetes.
    fn is_failure(&self) -> bool {
        !matches!(self, Self::InvalidSpec(_) | Self::NameTaken(_) | Self::StillDeleting(_))
    }

    fn reason(&self) -> &'static str {
        match self {
            Self::InvalidSpec(_) => "InvalidSpec",
            Self::NameTaken(_) => "NameTaken",
            Self::Damaged { .. } => "ObjectDamaged",
            Self::StillDeleting(_) => "WaitingForDeletion",
            Self::Api { .. } | Self::Step(_) | Self::NoRandomness(_) | Self::TimedOut => {
                "StepFailed"
            }
        }
    }
}

/// Runs until a signal arrives, or until leadership is lost.
pub async fn run(args: RunArgs) -> anyhow::Result<()> {
    let client = Client::try_default().await.context("cannot find a Kubernetes API server")?;
    let metrics = Arc::new(Metrics::new()?);
    let ready = Arc::new(AtomicBool::new(false));
    tokio::spawn(http::serve(listen(args.metrics_port).await?, metrics.clone(), ready.clone()));

    // Two processes may be given the same name, but must never both think that they lead.
    let holder = format!("{}_{:08x}", args.identity, fastrand::u32(..));
    let mut election =
        LeaderElection::new(Api::default_namespaced(client.clone()), args.lease.clone(), holder);
    let stop = stop_signal()?;
    tokio::pin!(stop);
    tokio::select! {
        () = election.acquire(|| ready.store(true, Ordering::Relaxed)) => metrics.set_leading(),
        () = &mut stop => return Ok(()),
    }

    let (finish, finishing) = tokio::sync::watch::channel(());
    let control = watch::control(client, &args, metrics, finishing);
    tokio::pin!(control);
    tokio::select! {
        () = election.keep_renewing() => bail!("lost the Lease {}; stopping, so that another pod can lead", args.lease),
        failure = &mut control => {
            election.release().await;
            return failure;
        }
        () = stop => info!("stopping"),
    }
    // A successor may start only once no reconcile is running here.
    drop(finish);
    if tokio::time::timeout(leader::SHUTDOWN_TIMEOUT, control).await.is_ok() {
        election.release().await;
    }
    Ok(())
}

async fn listen(port: u16) -> anyhow::Result<TcpListener> {
    let listener = match TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)).await {
        Ok(both_families) => Ok(both_families),
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await,
    };
    listener.with_context(|| format!("cannot listen on port {port}; choose another --metrics-port"))
}

fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
