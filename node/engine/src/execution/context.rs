//! What a handler works with.

use std::pin::Pin;
use std::time::Duration;

use slotwise_config::Config;
use slotwise_memory::{MemoryNeed, Reservation};
use slotwise_resp::{Args, Reply};
use slotwise_runtime::task::off_worker;

use super::{Block, Blocked, Db, PauseEnd, Takeover, throttle};
use crate::clients::{Nesting, Origin};
use crate::error::{Error, Outcome};
use crate::execution::{Client, Detached, Engine};
use crate::messaging::Caching;
use crate::reserve::Reserver;
use crate::spec::{CommandSpec, Flags, KeyFlags};

pub type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;
pub type Deferred = BoxFuture<Result<Reply, Error>>;

/// What the connection does after a request.
#[derive(Default)]
pub enum Next {
    #[default]
    Continue,
    /// Nothing was done: send the same request again when this says that it is its turn.
    Contended(BoxFuture<()>),
    /// Nothing was done: send the same request again after the pause.
    Paused(PauseEnd),
    /// The handler asks to block. Dispatch turns this into `Blocked`.
    WantsKeys(Box<Block>),
    Blocked(Box<Blocked>),
    Deferred(Deferred),
    TakenOver(Takeover),
    Close,
}

/// Its fields borrow separately, so a value from `db` can be written straight to `out`.
pub struct Context<'a> {
    pub engine: &'static Engine,
    pub config: &'a Config,
    pub command: &'static CommandSpec,
    pub client: &'a mut Client,
    pub db: &'a mut Db,
    pub out: &'a mut Reply,
    pub nesting: Nesting,
    pub(super) next: &'a mut Next,
}

impl Context<'_> {
    /// False inside a transaction or a script, and for the master's stream and the AOF.
    pub fn may_wait(&self) -> bool {
        self.client.origin == Origin::Socket
            && matches!(self.nesting, Nesting::None | Nesting::Waiter)
    }

    /// Runs the command again when one of the keys changes. Where nothing may wait, it answers as
    /// if its time were up.
    pub fn block(&mut self, block: Block) -> Outcome {
        if self.may_wait() {
            *self.next = Next::WantsKeys(Box::new(block));
        } else {
            self.out.null_array();
        }
        Ok(())
    }

    /// Answers later, with every lock released. The client's further requests wait, and the future
    /// is dropped if the client leaves. It runs on the worker, so it must not block.
    pub fn defer<F>(&mut self, answer: impl FnOnce(Reply) -> F) -> Outcome
    where
        F: Future<Output = Result<Reply, Error>> + Send + 'static,
    {
        self.check_may_wait()?;
        *self.next = Next::Deferred(Box::pin(answer(Reply::new(self.out.protocol))));
        Ok(())
    }

    /// Hands the socket to `serve`, on the background runtime, once the replies so far are sent.
    pub fn take_over<F>(&mut self, serve: impl FnOnce(Detached) -> F + Send + 'static) -> Outcome
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.check_may_wait()?;
        *self.next = Next::TakenOver(Box::new(|detached| Box::pin(serve(detached))));
        Ok(())
    }

    fn check_may_wait(&self) -> Outcome {
        self.may_wait()
            .then_some(())
            .ok_or(Error::fixed("ERR Command not allowed inside a transaction"))
    }

    /// A replica accepts whatever its master allowed.
    pub fn check_string_len(&self, len: usize) -> Outcome {
        let fits = len <= self.config.proto_max_bulk_len
            || (self.client.origin != Origin::Socket && len <= u32::MAX as usize);
        fits.then_some(()).ok_or(Error::STRING_TOO_LONG)
    }

    #[inline]
    pub fn reserver(&self) -> Reserver {
        Reserver::for_request(self.client.origin, self.db.prepaid)
    }

    /// As [`Reserver::reserve`].
    #[inline]
    pub fn reserve(&self, bytes: usize) -> Result<Reservation, Error> {
        self.reserver().reserve(bytes)
    }

    pub fn close_after_reply(&mut self) {
        *self.next = Next::Close;
    }

    /// Runs a command inside this one, as `EXEC` and scripts do. Its reply or its error is written
    /// to `out`, or with `None` to this command's own reply. Arity and keys' slots are the
    /// caller's to check.
    pub fn call(
        &mut self,
        command: &'static CommandSpec,
        args: Args,
        nesting: Nesting,
        out: Option<&mut Reply>,
    ) -> Outcome {
        let mut inner = Context {
            engine: self.engine,
            config: self.config,
            command,
            client: self.client,
            db: self.db,
            out: out.unwrap_or(self.out),
            nesting,
            next: self.next,
        };
        let outcome = inner.run_measured(args, crate::clock::since_epoch());
        self.db.rewritten = true;
        outcome
    }

    /// Runs the handler, and records it for statistics, the slow log and monitors.
    #[inline]
    pub(super) fn run_measured(&mut self, args: Args, started: Duration) -> Outcome {
        let (engine, command) = (self.engine, self.command);
        // A script shows before the commands that it calls, and `EXEC` after them.
        let early = command.flags.contains(Flags::SKIP_MONITOR);
        if early {
            self.show_monitors(args, started);
        }
        let outcome = self.run(args);
        if self.db.locks.must_repeat() || matches!(self.next, Next::Contended(_)) {
            return outcome;
        }
        let took = crate::clock::since_epoch().saturating_sub(started);
        self.client.stats.record_call(
            command,
            took,
            outcome.is_err(),
            self.config.latency_tracking,
        );
        // A command that blocks counts for the slow log when it runs to its end.
        if !matches!(self.next, Next::WantsKeys(_)) {
            self.note_if_slow(args, took);
        }
        let event = if command.flags.contains(Flags::FAST) { "fast-command" } else { "command" };
        engine.latency.consider(self.config, event, took);
        if !early {
            self.show_monitors(args, started);
        }
        outcome
    }

    #[inline]
    pub(super) fn run(&mut self, args: Args) -> Outcome {
        let (mark, changes) = (self.out.mark(), self.db.changes);
        self.db.rewritten = false;
        let outcome = self.widen_for_script().and_then(|()| self.run_handler(args));
        self.db.remove_unfilled();
        if self.db.changes > changes && !self.db.rewritten {
            self.db.log_also(args);
        }
        match &outcome {
            Ok(()) if self.client.caching.as_ref().is_some_and(Caching::wants_keys) => {
                self.remember_cached_keys(args)
            }
            Ok(()) => {}
            Err(error) => {
                self.out.rewind(mark);
                self.fail(error, self.db.changes > changes);
            }
        }
        outcome
    }

    /// The reply asks for memory as it grows.
    #[inline]
    fn run_handler(&mut self, args: Args) -> Outcome {
        /// A reply this short is never refused, so that what has been done can be said.
        const SHORT_REPLY: usize = 1024;
        if self.command.flags.contains(Flags::RUNS_QUEUE) {
            return self.engine.built_in.handler(self.command)(self, args);
        }
        let (mark, changes) = (self.out.mark(), self.db.changes);
        self.out.begin_budget(SHORT_REPLY, throttle::reply_budget);
        let outcome = self.engine.built_in.handler(self.command)(self, args);
        self.out.end_budget();
        let Some(overflow) = self.out.overflow() else { return outcome };
        if self.client.origin != Origin::Socket {
            // Nobody reads it.
            self.out.rewind(mark);
            return outcome;
        }
        if self.db.changes > changes {
            // An error would say that nothing was written.
            let id = self.client.id();
            tracing::warn!(
                "Closing client {id}: the reply to its write does not fit under memory-limit"
            );
            self.client.handle.kill();
        }
        // Only a lower bound is known, so a new attempt is made only with much more room.
        Err(Error::no_room(overflow.bytes).for_lack_of(MemoryNeed::temporary(2 * overflow.bytes)))
    }

    #[cold]
    fn fail(&mut self, error: &Error, has_changed: bool) {
        // A script may have done what no change counts, such as publishing.
        let may_repeat = self.nesting == Nesting::None
            && self.client.origin == Origin::Socket
            && !has_changed
            && !self.command.flags.intersects(Flags::MAY_REPLICATE | Flags::RUNS_LUA);
        let need = error.lacks().filter(|_| may_repeat);
        match need.and_then(|need| throttle::wait_for_memory(self.engine, self.client, need)) {
            Some(wait) => *self.next = wait,
            None => super::dispatch::report(self.engine, self.client, self.out, error),
        }
    }

    /// A script that declared one slot learns only now that it needs more. It cannot wait for the
    /// node-wide lock, whose holder may be waiting for that slot.
    #[inline]
    fn widen_for_script(&mut self) -> Outcome {
        const LOCK_TIMEOUT: Duration = Duration::from_secs(1);
        let needs = self.nesting == Nesting::Script
            && self.command.flags.intersects(Flags::WIDE | Flags::ROAMS);
        let locks = &mut self.db.locks;
        if needs && !locks.try_widen_briefly() && !off_worker(|| locks.try_widen(LOCK_TIMEOUT)) {
            return Err(Error::fixed(
                "TRYAGAIN The command needs every slot, and another client holds them",
            ));
        }
        Ok(())
    }

    pub(super) fn remember_cached_keys(&mut self, args: Args) {
        // A script's keys are remembered by the commands that it calls.
        let flags = self.command.flags;
        if !flags.contains(Flags::READONLY) || flags.contains(Flags::RUNS_LUA) {
            return;
        }
        self.command.for_each_key(args, |key, flags| {
            if !flags.contains(KeyFlags::NOT_KEY) {
                let slot = self.db.slot(slotwise_types::Slot::of_key(key));
                self.engine.tracking.remember(slot, key, self.client.id());
            }
        });
    }
}
