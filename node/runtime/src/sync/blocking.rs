//! Channels whose receiver is a thread: std's, with a doorbell for a simulated receiver.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvError, SendError, TryRecvError, TrySendError};

use tokio::sync::Notify;

use crate::sim;

/// Rings once more when it is dropped, which is after the sender before it.
#[derive(Clone, Default)]
struct Bell(Arc<Notify>);

impl Bell {
    fn ring(&self) {
        self.0.notify_one();
    }
}

impl Drop for Bell {
    fn drop(&mut self) {
        self.ring();
    }
}

pub struct Sender<T>(mpsc::Sender<T>, Bell);
pub struct SyncSender<T>(mpsc::SyncSender<T>, Bell);
pub struct Receiver<T>(mpsc::Receiver<T>, Bell);

pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
    let ((sender, receiver), bell) = (mpsc::channel(), Bell::default());
    (Sender(sender, bell.clone()), Receiver(receiver, bell))
}

pub fn sync_channel<T>(bound: usize) -> (SyncSender<T>, Receiver<T>) {
    let ((sender, receiver), bell) = (mpsc::sync_channel(bound), Bell::default());
    (SyncSender(sender, bell.clone()), Receiver(receiver, bell))
}

impl<T> Sender<T> {
    pub fn send(&self, value: T) -> Result<(), SendError<T>> {
        self.0.send(value).map(|()| self.1.ring())
    }
}

impl<T> SyncSender<T> {
    pub fn try_send(&self, value: T) -> Result<(), TrySendError<T>> {
        self.0.try_send(value).map(|()| self.1.ring())
    }
}

impl<T> Receiver<T> {
    pub fn recv(&self) -> Result<T, RecvError> {
        if !sim::is_active() {
            return self.0.recv();
        }
        loop {
            match self.0.try_recv() {
                Ok(value) => return Ok(value),
                Err(TryRecvError::Disconnected) => return Err(RecvError),
                Err(TryRecvError::Empty) => sim::block_on(self.1.0.notified()),
            }
        }
    }
}

pub struct IntoIter<T>(Receiver<T>);

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0.recv().ok()
    }
}

impl<T> IntoIterator for Receiver<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter(self)
    }
}
