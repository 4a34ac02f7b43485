//! The shutdowns that are under way, for `SHUTDOWN ABORT`.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_engine::{Error, Outcome};
use slotwise_runtime::select;
use slotwise_runtime::sync::{Mutex, oneshot};

#[derive(Default)]
pub struct PendingShutdowns {
    count: AtomicUsize,
    waiting: Mutex<Vec<oneshot::Sender<()>>>,
}

impl PendingShutdowns {
    /// Counts `shutdown` as under way until it ends.
    pub async fn track(&self, shutdown: impl Future<Output = ()>) {
        self.count.fetch_add(1, Relaxed);
        shutdown.await;
        self.count.fetch_sub(1, Relaxed);
    }

    pub async fn is_aborted_during(&self, wait: impl Future<Output = ()>) -> bool {
        let (abort, mut aborted) = oneshot::channel();
        self.waiting.lock().retain(|other| !other.is_closed());
        self.waiting.lock().push(abort);
        select! {
            _ = &mut aborted => true,
            () = wait => {
                aborted.close();
                aborted.try_recv().is_ok()
            }
        }
    }

    pub fn abort(&self) -> Outcome {
        let aborted = self.waiting.lock().drain(..).filter_map(|it| it.send(()).ok()).count();
        match (aborted, self.count.load(Relaxed)) {
            (1.., _) => Ok(()),
            (0, 0) => Err(Error::fixed("ERR No shutdown in progress.")),
            (0, _) => Err(Error::fixed("ERR The shutdown is handing over or saving, and goes on.")),
        }
    }
}
