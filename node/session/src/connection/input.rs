//! Reading a client's requests no faster than there is memory for them.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use slotwise_engine::stats::Counter;
use slotwise_engine::{Flags, Transaction};
use slotwise_memory as memory;
use slotwise_memory::{LARGE_STRING, MemoryNeed, Pressure};
use slotwise_runtime::{task, time};

use super::{Connection, UNAUTHENTICATED_BUFFER};
use crate::socket::Closed;

/// While memory is short, a connection stops reading once it holds this much.
const HELD_WHEN_SHORT: usize = 4096;
/// A client that has been given room, and sends nothing for this long while others need it, is closed.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);

/// How far a connection reads while it runs nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadAhead {
    /// Enough to notice that the client has left. The rest waits in the client.
    Little,
    /// The client may have to send all of its pipeline before it reads, or before it can be seen to leave.
    Everything,
}

impl Connection {
    /// Returns when there is more input, or a push message.
    pub(super) async fn receive(&mut self) -> Result<(), Closed> {
        let input = &self.socket.input;
        let is_large = input.missing() > 0 || input.unread().len() >= 2 * LARGE_STRING;
        if is_large || input.is_skipped() || input.announced().is_some() {
            return Box::pin(self.receive_large()).await;
        }
        if input.unread().len() >= HELD_WHEN_SHORT && memory::pressure() >= Pressure::Short {
            Box::pin(self.without_reading(self.backend.engine.governor.relief(Pressure::Short)))
                .await?;
        }
        self.receive_once().await
    }

    async fn receive_once(&mut self) -> Result<(), Closed> {
        // Other connections get their turn before a read, not after it, so that this one holds little meanwhile.
        if std::mem::take(&mut self.more_input_likely) {
            poll_fn(|task| Poll::Ready(self.poll_output(task).map(drop))).await?;
            self.socket.free_input();
            task::yield_now().await;
        }
        self.more_input_likely = poll_fn(|task| {
            let _sent = self.poll_output(task)?;
            if self.collect_pushes() {
                return Poll::Ready(Ok(false));
            }
            self.poll_input(task)
        })
        .await?;
        Ok(())
    }

    /// A request for which there is no room is read to its end, dropped, and answered with an error.
    async fn receive_large(&mut self) -> Result<(), Closed> {
        if !self.socket.input.is_skipped()
            && let Some(need) = self.next_need()
        {
            let has_begun = self.grant.take().is_some();
            self.grant = self
                .without_reading(self.backend.engine.wait_to_receive(need, has_begun))
                .await?
                .map(Box::new);
            match self.grant {
                None => self.socket.input.skip(),
                Some(_) if self.socket.input.announced().is_some() => self.socket.input.detach(),
                Some(_) => {}
            }
            // The rest of the request may be here already.
            return Ok(());
        }
        if self.socket.input.is_skipped() {
            let was_announced = self.socket.input.announced().is_some();
            self.socket.input.skip();
            if was_announced {
                return Ok(());
            }
        }
        let before = self.socket.input.held();
        loop {
            match time::timeout(STALL_TIMEOUT, self.receive_once()).await {
                Ok(received) => break received?,
                Err(_) if self.grant.is_some() && memory::pressure() >= Pressure::Tight => {
                    return Err(
                        self.close_for(Counter::EvictedClients, "time to send a large request")
                    );
                }
                Err(_) => {}
            }
        }
        if let Some(grant) = &mut self.grant {
            grant.reservation.shrink(self.socket.input.held().saturating_sub(before));
        }
        Ok(())
    }

    /// The memory that must be reserved before more is read.
    fn next_need(&self) -> Option<MemoryNeed> {
        let input = &self.socket.input;
        match input.announced() {
            Some(bytes) => {
                Some(MemoryNeed { bytes, data: if self.stores_its_words() { bytes } else { 0 } })
            }
            None if input.missing() > 0 || memory::limit().is_none() => None,
            None if self.grant.as_ref().is_some_and(|grant| grant.reservation.bytes() > 0) => None,
            None => Some(MemoryNeed::temporary((input.unread().len() / 4).max(4 * LARGE_STRING))),
        }
    }

    /// Whether the arriving request is a write that its user may make.
    fn stores_its_words(&self) -> bool {
        let name = self.socket.input.command_name().unwrap_or_default();
        self.backend.engine.commands.find(&[name]).is_ok_and(|command| {
            command.flags.contains(Flags::DENYOOM)
                && self.client.identity.user().is_some_and(|user| user.may_run(command))
        })
    }

    /// Waits for `event`, while it sends what is released.
    async fn without_reading<T>(&mut self, event: impl Future<Output = T>) -> Result<T, Closed> {
        let mut event = std::pin::pin!(event);
        poll_fn(|task| {
            let _sent = self.poll_output(task)?;
            event.as_mut().poll(task).map(Ok)
        })
        .await
    }

    /// Takes in what has arrived, for a connection that cannot run it yet.
    pub(super) fn read_ahead(
        &mut self,
        task: &mut Context,
        extent: ReadAhead,
    ) -> Result<(), Closed> {
        // A large word is read only by `receive_large`, which keeps its grant up to date.
        while self.socket.input.missing() == 0 {
            let has_enough = self.socket.input.unread().len() >= HELD_WHEN_SHORT
                && (extent == ReadAhead::Little || self.poll_not_short(task).is_pending());
            if has_enough || self.poll_input(task)?.is_pending() {
                break;
            }
        }
        if self.socket.input.unread().len() >= LARGE_STRING {
            let (input, mut profile) = (&self.socket.input, self.client.handle.profile());
            (profile.input_bytes, profile.input_capacity) = (input.held(), input.capacity());
        }
        Ok(())
    }

    fn poll_not_short(&mut self, task: &mut Context) -> Poll<()> {
        if memory::pressure() >= Pressure::Short {
            let pressure_relieved = self
                .pressure_relieved
                .get_or_insert_with(|| Box::pin(memory::below(Pressure::Short)));
            ready!(pressure_relieved.as_mut().poll(task));
        }
        self.pressure_relieved = None;
        Poll::Ready(())
    }

    fn poll_input(&mut self, task: &mut Context) -> Poll<Result<bool, Closed>> {
        let received = ready!(self.socket.poll_receive(task))?;
        let queued = self.client.transaction.as_ref().map_or(0, Transaction::memory_usage);
        let held = self.socket.input.held() + self.socket.input.parser_bytes() + queued;
        // `client-query-buffer-limit` cannot be set below the limit for unauthenticated clients.
        if held > UNAUTHENTICATED_BUFFER
            && (!self.client.identity.is_authenticated()
                || held > self.backend.engine.config.load().client_query_buffer_limit)
        {
            return Poll::Ready(Err(
                self.close_for(Counter::InputLimitDisconnections, "client-query-buffer-limit")
            ));
        }
        Poll::Ready(Ok(received))
    }
}
