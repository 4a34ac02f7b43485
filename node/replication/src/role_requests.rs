//! The role that the node has been told to take, on its way to the replication thread.

use slotwise_cluster::DataEpoch;
use slotwise_runtime::sync::{Mutex, Notify, oneshot, watch};
use slotwise_shard::Master;

/// For `FAILOVER`: the first `PSYNC` asks the master to take over, and this hears if it did.
pub(crate) type FailoverAnswer = oneshot::Sender<bool>;

pub(crate) enum RoleRequest {
    Lead { epoch: Option<DataEpoch> },
    Follow { master: Master, failover: Option<FailoverAnswer> },
}

impl RoleRequest {
    pub fn follow(master: Master) -> Self {
        Self::Follow { master, failover: None }
    }
}

/// Only the latest request counts.
#[derive(Default)]
pub(crate) struct RoleRequests {
    latest: Mutex<Latest>,
    arrived: Notify,
    finished: watch::Sender<()>,
}

#[derive(Default)]
struct Latest {
    untaken: Option<RoleRequest>,
    /// Set from a request until it is carried out.
    is_pending: bool,
}

impl RoleRequests {
    pub fn set(&self, request: RoleRequest) {
        *self.latest.lock() = Latest { untaken: Some(request), is_pending: true };
        self.arrived.notify_one();
    }

    pub fn is_pending(&self) -> bool {
        self.latest.lock().is_pending
    }

    /// Waits until the node has the role that it was last told to take.
    pub async fn carried_out(&self) {
        let mut finished = self.finished.subscribe();
        while self.is_pending() && finished.changed().await.is_ok() {}
    }

    pub async fn next(&self) -> RoleRequest {
        loop {
            if let Some(request) = self.latest.lock().untaken.take() {
                return request;
            }
            self.arrived.notified().await;
        }
    }

    /// The request that `next` gave has been carried out.
    pub fn finish(&self) {
        let mut latest = self.latest.lock();
        debug_assert!(latest.is_pending);
        latest.is_pending = latest.untaken.is_some();
        drop(latest);
        self.finished.send_replace(());
    }
}
