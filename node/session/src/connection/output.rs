//! Sending a client's replies and push messages, and the limits on what may wait.

use std::future::poll_fn;
use std::task::{Context, Poll};

use slotwise_config::OutputLimit;
use slotwise_engine::stats::Counter;
use slotwise_memory as memory;
use slotwise_memory::Pressure;
use slotwise_runtime::task;
use slotwise_runtime::time::{self, Instant};

use super::input::ReadAhead;
use super::{CLOSE_TIMEOUT, Connection, UNAUTHENTICATED_BUFFER};
use crate::socket::Closed;

/// A batch ends at this much output, so that replies flow and other connections get a turn.
const BATCH_OUTPUT: usize = 256 * 1024;
const BATCH_OUTPUT_WHEN_TIGHT: usize = 16 * 1024;
/// With no output limit, requests wait unrun while this much is unsent. They are still read,
/// because many clients send a whole pipeline before they read any of it.
const BACKED_UP: usize = 64 << 20;

#[inline]
pub(super) fn batch_output() -> usize {
    if memory::pressure() >= Pressure::Tight { BATCH_OUTPUT_WHEN_TIGHT } else { BATCH_OUTPUT }
}

impl Connection {
    /// Returns whether there were any.
    #[inline]
    pub(super) fn collect_pushes(&mut self) -> bool {
        let collected = self.client.handle.collect_pushes(&mut self.socket.out);
        if collected > 0 {
            self.unsent_pushes += collected;
            self.socket.charge();
        }
        collected > 0
    }

    #[inline]
    pub(super) fn is_backed_up(&self) -> bool {
        let unsent = self.socket.out.len();
        unsent >= BATCH_OUTPUT_WHEN_TIGHT
            && (unsent >= memory::queue_size(BACKED_UP) || memory::pressure() >= Pressure::Tight)
            && self.output_limit().hard_bytes == 0
    }

    pub(super) async fn drain_some(&mut self) -> Result<(), Closed> {
        poll_fn(|task| {
            // Pushes cannot be held back as requests can, so they must count against the output limit.
            if self.collect_pushes() {
                self.socket.release();
            }
            let _sent = self.poll_output(task)?;
            if !self.is_backed_up() {
                return Poll::Ready(Ok(()));
            }
            match self.read_ahead(task, ReadAhead::Everything) {
                // One that has closed only its sending half may still be reading.
                Err(Closed) if !self.socket.input_ended => Poll::Ready(Err(Closed)),
                _ => Poll::Pending,
            }
        })
        .await?;
        task::yield_now().await;
        Ok(())
    }

    pub(super) async fn flush(&mut self) -> Result<(), Closed> {
        Box::pin(time::timeout(CLOSE_TIMEOUT, poll_fn(|task| self.socket.poll_send(task))))
            .await
            .map_err(|_| Closed)?
    }

    pub(super) fn poll_output(&mut self, task: &mut Context) -> Result<Poll<()>, Closed> {
        if self.client.handle.is_killed() {
            return Err(Closed);
        }
        let sent = self.socket.poll_send(task)?;
        self.unsent_pushes = self.unsent_pushes.min(self.socket.out.len());
        if sent.is_ready() {
            self.over_soft_limit_since = None;
        } else if self.is_over_output_limit() {
            return Err(
                self.close_for(Counter::OutputLimitDisconnections, "client-output-buffer-limit")
            );
        }
        // The profile shows a batch's replies before they are sent, which matters only if they are large.
        if sent.is_pending() || self.shown_output >= BATCH_OUTPUT_WHEN_TIGHT {
            self.shown_output = self.socket.out.len();
            let mut profile = self.client.handle.profile();
            (profile.output_bytes, profile.output_capacity) =
                (self.socket.out.len(), self.socket.out.capacity());
            profile.unsent_pushes = self.unsent_pushes;
        }
        Ok(sent)
    }

    fn output_limit(&self) -> OutputLimit {
        let limits = self.backend.engine.config.load().client_output_buffer_limit;
        match &self.client {
            client if !client.identity.is_authenticated() => {
                OutputLimit { hard_bytes: UNAUTHENTICATED_BUFFER, ..limits.normal }
            }
            client if client.subscriptions.any() || client.monitoring => limits.pubsub,
            _ => limits.normal,
        }
    }

    /// A tracking client is a normal one, but its invalidations have a subscriber's hard limit.
    fn is_over_output_limit(&mut self) -> bool {
        let (limit, unsent) = (self.output_limit(), self.socket.out.len());
        let over = |bytes| bytes > 0 && unsent >= bytes;
        self.over_soft_limit_since =
            over(limit.soft_bytes).then(|| self.over_soft_limit_since.unwrap_or_else(Instant::now));
        let push_limit =
            self.backend.engine.config.load().client_output_buffer_limit.pubsub.hard_bytes;
        over(limit.hard_bytes)
            || (push_limit > 0 && self.unsent_pushes >= push_limit)
            || self.over_soft_limit_since.is_some_and(|since| since.elapsed() > limit.soft_time)
    }
}
