//! Leader election on a Lease. Expiry is judged on this process's own monotonic clock, by how
//! long the Lease has gone unchanged, so hosts' clocks need not agree.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, ResourceExt};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{info, warn};

const LEASE_DURATION: Duration = Duration::from_secs(15);
/// Shorter than the lease, so that a leader has stopped before another can start.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RETRY_PERIOD: Duration = Duration::from_secs(2);
/// How long after `keep_renewing` is dropped the Lease is still certainly this process's.
pub const SHUTDOWN_TIMEOUT: Duration = LEASE_DURATION.saturating_sub(RENEW_DEADLINE);

pub struct LeaderElection {
    leases: Api<Lease>,
    name: String,
    identity: String,
    last_change: Option<(String, Instant)>,
    renewed_at: Instant,
}

impl LeaderElection {
    pub fn new(leases: Api<Lease>, name: String, identity: String) -> Self {
        Self { leases, name, identity, last_change: None, renewed_at: Instant::now() }
    }

    /// Returns once this process leads. `on_contact` runs whenever the API server has answered.
    pub async fn acquire(&mut self, on_contact: impl Fn()) {
        loop {
            match timeout(RENEW_DEADLINE, self.try_acquire_or_renew()).await {
                Ok(Ok(held)) => {
                    on_contact();
                    if held {
                        return info!(lease = self.name, "leading");
                    }
                }
                Ok(Err(error)) => warn!(lease = self.name, %error, "cannot take the Lease"),
                Err(_) => warn!(lease = self.name, "the API server does not answer"),
            }
            sleep(RETRY_PERIOD).await;
        }
    }

    /// Renews the Lease, and returns only when it can no longer be counted on.
    pub async fn keep_renewing(&mut self) {
        loop {
            let deadline = self.renewed_at + RENEW_DEADLINE;
            let renewal = async {
                sleep(RETRY_PERIOD).await;
                self.try_acquire_or_renew().await
            };
            match timeout_at(deadline, renewal).await {
                Ok(Ok(true)) => {}
                Ok(Err(error)) => warn!(lease = self.name, %error, "cannot renew the Lease"),
                Ok(Ok(false)) | Err(_) => return,
            }
        }
    }

    /// Lets a successor start at once, instead of after the Lease runs out.
    pub async fn release(self) {
        let clear_holder = async {
            let mut lease = self.leases.get(&self.name).await?;
            if holder(&lease) == Some(&self.identity) {
                lease.spec.get_or_insert_default().holder_identity = None;
                self.leases.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok::<(), kube::Error>(())
        };
        if !matches!(timeout(RETRY_PERIOD, clear_holder).await, Ok(Ok(()))) {
            warn!(lease = self.name, "cannot release the Lease; it will run out");
        }
    }

    /// False only if another process holds the Lease.
    async fn try_acquire_or_renew(&mut self) -> Result<bool, kube::Error> {
        let started = Instant::now();
        let params = PostParams::default();
        match self.leases.get_opt(&self.name).await? {
            Some(lease) if !self.may_take(&lease, Instant::now()) => return Ok(false),
            // The resourceVersion that it carries makes this a compare-and-swap.
            Some(lease) => {
                self.leases.replace(&self.name, &params, &self.held_by_us(lease)).await?
            }
            None => self.leases.create(&params, &self.held_by_us(Lease::default())).await?,
        };
        self.renewed_at = started;
        Ok(true)
    }

    fn may_take(&mut self, lease: &Lease, now: Instant) -> bool {
        let version = lease.resource_version().unwrap_or_default();
        self.last_change.take_if(|(seen, _)| *seen != version);
        let (_, since) = self.last_change.get_or_insert((version, now));
        holder(lease).is_none_or(|holder| *holder == self.identity) || now - *since > LEASE_DURATION
    }

    fn held_by_us(&self, mut lease: Lease) -> Lease {
        let now = Some(MicroTime(Timestamp::now()));
        lease.metadata.name = Some(self.name.clone());
        let spec = lease.spec.get_or_insert_default();
        if spec.holder_identity.as_ref() != Some(&self.identity) {
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time = now.clone();
            spec.lease_transitions =
                Some(spec.lease_transitions.map_or(0, |n| n.saturating_add(1)));
        }
        spec.lease_duration_seconds = Some(LEASE_DURATION.as_secs() as i32);
        spec.renew_time = now;
        lease
    }
}

fn holder(lease: &Lease) -> Option<&String> {
    lease.spec.as_ref()?.holder_identity.as_ref().filter(|holder| !holder.is_empty())
}
