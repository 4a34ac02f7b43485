//! Locks and channels. Those that block a thread are this crate's. Those that a task awaits are
//! tokio's, which work under any executor.

#[cfg(feature = "simulation")]
pub mod blocking;
mod mutex;
pub mod order;
mod rwlock;

pub use mutex::{Condvar, Mutex, MutexGuard};
pub use rwlock::{RwLock, RwLockReadGuard, RwLockWriteGuard};
pub use tokio::sync::{
    Mutex as AsyncMutex, MutexGuard as AsyncMutexGuard, Notify, Semaphore, SemaphorePermit, mpsc,
    oneshot, watch,
};

/// Channels whose receiver is a thread.
#[cfg(not(feature = "simulation"))]
pub mod blocking {
    pub use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
}

/// For a thread that feeds a task.
pub fn blocking_send<T>(
    sender: &mpsc::Sender<T>,
    value: T,
) -> Result<(), mpsc::error::SendError<T>> {
    #[cfg(feature = "simulation")]
    if crate::sim::is_active() {
        return crate::sim::block_on(sender.send(value));
    }
    sender.blocking_send(value)
}

/// For a thread that a task feeds.
pub fn blocking_recv<T>(receiver: &mut mpsc::Receiver<T>) -> Option<T> {
    #[cfg(feature = "simulation")]
    if crate::sim::is_active() {
        return crate::sim::block_on(receiver.recv());
    }
    receiver.blocking_recv()
}

/// Part of each guard: what must follow when its lock is released.
struct Release<L: order::Level> {
    _order: order::Held<L>,
    #[cfg(feature = "simulation")]
    address: usize,
}

impl<L: order::Level> Release<L> {
    #[inline(always)]
    fn of<T>(_lock: &T) -> Self {
        Self {
            _order: order::Held::new(),
            #[cfg(feature = "simulation")]
            address: std::ptr::from_ref(_lock).addr(),
        }
    }
}

#[cfg(feature = "simulation")]
impl<L: order::Level> Drop for Release<L> {
    #[inline]
    fn drop(&mut self) {
        crate::sim::locks::released(self.address);
    }
}
