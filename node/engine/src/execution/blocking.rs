//! Clients that wait for a key.
//!
//! The thread that changes the key runs the waiting commands itself, in the order they came and
//! before it releases the slot. So nobody can jump the queue, whichever thread they are on. Only a
//! command with keys in several slots, one of which is busy, is left to run a little later.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_config::Config;
use slotwise_log::Cause;
use slotwise_resp::{OwnedArgs, Protocol, Reply};
use slotwise_runtime::select;
use slotwise_runtime::sync::{Mutex, oneshot, order, watch};
use slotwise_runtime::time::{self, Instant};
use slotwise_store::Collection;
use slotwise_types::{Offset, Slot};

use super::{Context, Db, Next, Requirements, admission};
use crate::acl::Identity;
use crate::clients::{ClientHandle, Nesting, Origin, Unblock};
use crate::error::{Error, Outcome};
use crate::execution::{Client, Engine};
use crate::keyspace::{SlotData, Ticket, in_turn};
use crate::messaging::Caching;
use crate::spec::{CommandSpec, Flags};

/// A handler's request to wait.
pub struct Block {
    keys: Vec<Box<[u8]>>,
    type_name: &'static str,
    timeout: Option<Duration>,
    retry_as: Option<OwnedArgs>,
    wakes_on_loss: bool,
}

impl Block {
    /// Until one of `keys` holds a `T` and changes. With no timeout it waits for ever.
    pub fn on<T: Collection>(keys: &[&[u8]], timeout: Option<Duration>) -> Self {
        let mut keys: Vec<Box<[u8]>> = keys.iter().map(|key| (*key).into()).collect();
        keys.sort();
        keys.dedup();
        Self { keys, type_name: T::TYPE_NAME, timeout, retry_as: None, wakes_on_loss: false }
    }

    /// Runs again with these arguments, as `XREAD` must once `$` has been given a meaning.
    pub fn retry_as(self, args: &[impl AsRef<[u8]>]) -> Self {
        Self { retry_as: Some(OwnedArgs::new(args)), ..self }
    }

    /// Also runs again when the key is removed or changes its type, as `XREADGROUP` does.
    pub fn waking_on_loss(self) -> Self {
        Self { wakes_on_loss: true, ..self }
    }
}

pub struct Blocking {
    rechecks: watch::Sender<()>,
}

impl Default for Blocking {
    fn default() -> Self {
        Self { rechecks: watch::Sender::new(()) }
    }
}

impl Blocking {
    /// After a change of routes or role: each blocked client checks that it may still wait here,
    /// and keeps its place if so. It takes no lock.
    pub fn recheck(&self) {
        self.rechecks.send_replace(());
    }
}

/// The end of a wait.
pub struct WaiterReply {
    reply: Result<Reply, Error>,
    logged: Offset,
    seen: Offset,
}

pub struct Waiter {
    command: &'static CommandSpec,
    args: OwnedArgs,
    block: Block,
    protocol: Protocol,
    /// The slots of all its keys if it needs the node-wide lock, and otherwise none.
    wide_slots: Vec<Slot>,
    /// A task is waiting for those locks, to run it.
    is_scheduled: AtomicBool,
    external: bool,
    readonly: bool,
    asking: bool,
    caches: bool,
    identity: Identity,
    handle: Arc<ClientHandle>,
    /// Whoever takes this ends the wait. It stays locked while the command runs.
    answer: Mutex<Option<oneshot::Sender<WaiterReply>>, order::BlockedClient>,
}

impl Waiter {
    /// Runs `act` only if the command has not run, and keeps it from running meanwhile.
    pub fn while_unanswered(&self, act: impl FnOnce()) {
        let answer = self.answer.lock();
        if answer.is_some() {
            act();
        }
    }

    fn withdraw(self: &Arc<Self>, slot: &mut SlotData, key: &[u8]) {
        let by_key = &mut slot.interest_mut().waiters;
        if let Some(queue) = by_key.get_mut(key) {
            if let Some(place) = queue.iter().position(|other| std::ptr::addr_eq(&**other, &**self))
            {
                queue.remove(place);
            }
            if queue.is_empty() {
                by_key.remove(key);
            }
        }
        slot.prune_interest();
    }
}

/// The connection's end of a wait. Dropping it leaves the queues.
pub struct Blocked {
    engine: &'static Engine,
    waiter: Arc<Waiter>,
    served: oneshot::Receiver<WaiterReply>,
    unblocked: oneshot::Receiver<Unblock>,
    rechecks: watch::Receiver<()>,
    deadline: Option<Instant>,
}

pub(super) fn enlist(
    engine: &'static Engine,
    db: &mut Db,
    client: &Client,
    protocol: Protocol,
    needs: &Requirements,
    mut block: Block,
) -> Blocked {
    let (answer, served) = oneshot::channel();
    let deadline = block.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    let mut wide_slots = Vec::new();
    if needs.wide {
        needs.for_each_key(client, |key, _| wide_slots.push(Slot::of_key(key)));
    }
    let waiter = Arc::new(Waiter {
        command: needs.command,
        args: block.retry_as.take().unwrap_or_else(|| OwnedArgs::new(needs.args)),
        block,
        protocol,
        wide_slots,
        is_scheduled: false.into(),
        external: client.external,
        readonly: client.readonly,
        asking: client.asking,
        caches: client.caching.as_ref().is_some_and(Caching::wants_keys),
        identity: client.identity.clone(),
        handle: client.handle.clone(),
        answer: Mutex::new(Some(answer)),
    });
    for key in &waiter.block.keys {
        let waiters = &mut db.slot(Slot::of_key(key)).interest_mut().waiters;
        waiters.entry(key.clone()).or_default().push_back(waiter.clone());
    }
    // The routes may have changed since this request was admitted.
    let mut rechecks = engine.blocking.rechecks.subscribe();
    rechecks.mark_changed();
    Blocked { engine, waiter, served, unblocked: client.handle.allow_unblock(), rechecks, deadline }
}

impl Blocked {
    pub fn waiter(&self) -> Arc<Waiter> {
        Arc::clone(&self.waiter)
    }

    /// Waits for the reply.
    pub async fn answer(&mut self) -> WaiterReply {
        let expired = async {
            match self.deadline {
                Some(deadline) => time::sleep_until(deadline).await,
                None => std::future::pending().await,
            }
        };
        let turned_away = async {
            loop {
                // The sender lives as long as the node.
                let _ = self.rechecks.changed().await;
                let check = |ticket| self.waiter.check_admitted(self.engine, ticket);
                if let Err(error) = in_turn(check).await {
                    break error;
                }
            }
        };
        let refusal = select! {
            biased;
            served = &mut self.served => match served {
                Ok(served) => return served,
                Err(_) => Some(Error::fixed("ERR the command failed while it was blocked")),
            },
            how = &mut self.unblocked => (how == Ok(Unblock::Error)).then_some(Unblock::ERROR),
            () = expired => None,
            error = turned_away => Some(error),
        };
        if self.waiter.answer.lock().take().is_none()
            && let Ok(served) = self.served.try_recv()
        {
            return served;
        }
        let mut timed_out = Reply::new(self.waiter.protocol);
        timed_out.null_array();
        WaiterReply { reply: refusal.map_or(Ok(timed_out), Err), logged: 0, seen: 0 }
    }
}

impl WaiterReply {
    pub fn accept(self, client: &mut Client) -> Result<Reply, Error> {
        client.last_write = client.last_write.max(self.logged);
        client.last_seen = client.last_seen.max(self.seen);
        if self.seen > 0 {
            client.required.add(self.seen, self.logged);
        }
        self.reply
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        self.waiter.answer.lock().take();
        for (index, key) in self.waiter.block.keys.iter().enumerate() {
            let waiter = self.waiter();
            let withdraw =
                move |slot: &mut SlotData| waiter.withdraw(slot, &waiter.block.keys[index]);
            self.engine.tidy_slot(Slot::of_key(key), withdraw);
        }
    }
}

impl Waiter {
    /// As much of the client as routing and a handler look at.
    fn stand_in(&self, engine: &'static Engine) -> Client {
        let mut client = Client::new(engine, self.handle.clone(), Origin::Socket, None);
        (client.external, client.readonly, client.asking) =
            (self.external, self.readonly, self.asking);
        client.identity = self.identity.clone();
        client
    }

    fn check_admitted(
        &self,
        engine: &'static Engine,
        ticket: Option<Ticket>,
    ) -> Result<Outcome, Ticket> {
        let (config, client) = (engine.config.load(), &self.stand_in(engine));
        let checked = self.args.with_args(|args| {
            let needs = Requirements::of(engine, client, self.command, args);
            let mut db = Db::for_client(engine, &config, client, crate::clock::now(), ticket);
            // Keys in several slots mean that there is no cluster, and so no route to hold still.
            db.locks.acquire(needs.slot(), false)?;
            Ok(admission::check_still_served(engine, &config, client, &mut db, &needs))
        })?;
        Ok(checked.map_err(|error| match error == Error::READ_ONLY {
            true => Error::fixed("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)"),
            false => error,
        }))
    }

    /// Takes the other locks that the command needs, unless one of them is busy.
    fn try_lock_slots(&self, db: &mut Db) -> bool {
        let (locks, mut slots) = (&mut db.locks, self.wide_slots.iter().copied());
        if self.wide_slots.is_empty() {
            true
        } else if db.never_waits {
            locks.try_widen(Duration::ZERO) && slots.all(|slot| locks.try_acquire(slot))
        } else {
            locks.try_widen_briefly() && slots.all(|slot| locks.try_acquire_briefly(slot))
        }
    }

    /// Leaves the waiters of its keys to a task that waits for those locks.
    fn serve_later(self: Arc<Self>, engine: &'static Engine) {
        const RECHECK_PAUSE: Duration = Duration::from_millis(10);
        if self.is_scheduled.swap(true, Relaxed) {
            return;
        }
        engine.workers.control().spawn(async move {
            // A pause's barrier did not wait for this task, so it must look for itself.
            let wake = |db: &mut Db| {
                let is_paused = self
                    .wide_slots
                    .iter()
                    .any(|slot| engine.pause.stops_writes(Some(*slot), db.now()));
                if !is_paused {
                    self.is_scheduled.store(false, Relaxed);
                    self.block.keys.iter().for_each(|key| db.wake_waiters(key));
                }
                is_paused
            };
            while Db::with_slots_in_turn(engine, &self.wide_slots, wake).await {
                time::sleep(RECHECK_PAUSE).await;
            }
        });
    }

    fn is_woken_by(&self, engine: &Engine, db: &mut Db, key: &[u8]) -> bool {
        let holds = db.live(key).map(|entry| entry.value().type_name());
        let may_run = !(self.command.flags.contains(Flags::WRITE) && engine.status.is_replica());
        may_run && (self.block.wakes_on_loss || holds == Some(self.block.type_name))
    }

    /// Runs the command on its client's behalf, and says whether the wait is over.
    fn run(&self, engine: &'static Engine, config: &Config, db: &mut Db) -> bool {
        let mut answer = self.answer.lock();
        let Some(sender) = answer.take().filter(|_| !self.handle.is_killed()) else { return true };
        let mut stand_in = self.stand_in(engine);
        let allowed = self.args.with_args(|args| {
            super::authorize(engine, &mut stand_in, self.command, args, Nesting::Waiter)
        });
        if let Err(error) = allowed {
            let _ = sender.send(WaiterReply { reply: Err(error), logged: 0, seen: 0 });
            return true;
        }
        let (mut reply, mut next) = (Reply::new(self.protocol), Next::Continue);
        (db.author, db.cause) = (self.handle.id, Cause::Client);
        let mut cx = Context {
            engine,
            config,
            command: self.command,
            client: &mut stand_in,
            db,
            out: &mut reply,
            nesting: Nesting::Waiter,
            next: &mut next,
        };
        self.args.with_args(|args| {
            let started = Instant::now();
            if cx.run(args).is_err() {
                cx.client.stats.record_failure(self.command);
            } else if self.caches {
                cx.remember_cached_keys(args);
            }
            if !matches!(cx.next, Next::WantsKeys(_)) {
                cx.note_if_slow(args, started.elapsed());
            }
        });
        db.commit();
        if matches!(next, Next::WantsKeys(_)) {
            *answer = Some(sender);
            return false;
        }
        // The receiver outlives the sender: `Blocked` takes the sender before it goes.
        let _ = sender.send(WaiterReply {
            reply: Ok(reply),
            logged: db.logged(),
            seen: db.last_seen(),
        });
        true
    }
}

/// Serves the clients that wait for the keys just changed. The change is in the log already.
pub(super) fn serve(engine: &'static Engine, config: &Config, db: &mut Db) {
    while !db.ready.is_empty() {
        for key in std::mem::take(&mut db.ready) {
            serve_key(engine, config, db, &key);
        }
    }
}

fn serve_key(engine: &'static Engine, config: &Config, db: &mut Db, key: &[u8]) {
    let slot = Slot::of_key(key);
    let mut place = 0;
    loop {
        let queue = db.slot(slot).interest.as_ref().and_then(|all| all.waiters.get(key));
        let Some(waiter) = queue.and_then(|queue| queue.get(place)).cloned() else { return };
        let waiter = waiter.downcast::<Waiter>().expect("only `enlist` adds waiters");
        if waiter.answer.lock().is_none() {
            waiter.withdraw(db.slot(slot), key);
        } else if !waiter.is_woken_by(engine, db, key) {
            place += 1;
        } else if !waiter.try_lock_slots(db) {
            return waiter.serve_later(engine);
        } else if waiter.run(engine, config, db) {
            waiter.withdraw(db.slot(slot), key);
        } else {
            place += 1;
        }
    }
}
