//! Whether a request is served here. It runs under the slot's lock, so the keys that it finds
//! present are still there when the command runs.

use slotwise_cluster::{NodeView, Role};
use slotwise_config::Config;
use slotwise_engine::{Caller, Client, Db, Engine, Error, Flags, Outcome, PauseEnd, Requirements};
use slotwise_types::Slot;

use super::Membership;
use super::addresses::Addressing;
use super::routes::Routes;

const UNSERVED: Error = Error::fixed("CLUSTERDOWN Hash slot not served");
const DOWN: Error = Error::fixed("CLUSTERDOWN The cluster is down");
const DOWN_FOR_WRITES: Error =
    Error::fixed("CLUSTERDOWN The cluster is down and only accepts read commands");
const TRY_AGAIN: Error = Error::fixed("TRYAGAIN Multiple keys request during rehashing of slot");

enum Route<'a> {
    Serve,
    Refuse(Error),
    Moved(&'a NodeView),
    Ask(&'a NodeView),
}

impl Membership {
    /// `Some` if the request has to wait, and then be routed again.
    #[inline]
    pub fn route(
        &self,
        config: &Config,
        (client, caller): (&Client, Caller),
        db: &mut Db,
        needs: &Requirements,
    ) -> Result<Option<PauseEnd>, Error> {
        match needs.slot() {
            Some(slot) if self.routes.is_on_fast_path(slot) => Ok(None),
            Some(slot) => {
                self.route_slow_path(&mut SlotRequest { config, client, caller, db, needs, slot })
            }
            None if needs.flags.contains(Flags::WRITE) && !self.is_leading() => {
                self.route_keyless_write(config, caller)
            }
            None => Ok(None),
        }
    }

    fn route_slow_path(&self, request: &mut SlotRequest) -> Result<Option<PauseEnd>, Error> {
        let routes = self.routes.load();
        let (slot, caller) = (request.slot, request.caller);
        let (code, owner) = match request.decide(self.engine, &routes) {
            Route::Serve if routes.waiting.contains(slot) => {
                // A script may finish in its own slot, but not stray into one that is leaving.
                let is_half_done = caller == Caller::Script { has_written: true };
                if is_half_done && request.db.first_slot() != Some(slot) {
                    return Err(Error::new(
                        "Script attempted to access a slot that is changing hands",
                    ));
                }
                return self.wait_for_routes(&routes, caller);
            }
            Route::Serve => return Ok(None),
            Route::Refuse(error) => return Err(error_for(caller, error)),
            Route::Moved(owner) => ("MOVED", owner),
            Route::Ask(target) => ("ASK", target),
        };
        let endpoint = Addressing::of(request.config, request.client).endpoint(owner);
        let host = endpoint.host.unwrap_or_default();
        Err(error_for(caller, Error::coded(format!("{code} {slot} {host}:{}", endpoint.port))))
    }

    /// `FLUSHALL` and its like must not change a copy that is yet to be compared with the others.
    #[cold]
    fn route_keyless_write(
        &self,
        config: &Config,
        caller: Caller,
    ) -> Result<Option<PauseEnd>, Error> {
        let routes = self.routes.load();
        match routes.view.role {
            Role::Replica { .. } if config.replica_read_only => Err(Error::READ_ONLY),
            Role::Replica { .. } => Ok(None),
            Role::Master if routes.leading => Ok(None),
            Role::Master if !routes.waiting.is_empty() => self.wait_for_routes(&routes, caller),
            Role::Master | Role::Held => Err(DOWN),
        }
    }

    fn wait_for_routes(&self, seen: &Routes, caller: Caller) -> Result<Option<PauseEnd>, Error> {
        match caller {
            // The bus wakes paused clients whenever the set of waiting slots changes.
            Caller::Client => {
                Ok(Some(self.engine.pause.next_lift(|| std::ptr::eq(&**self.routes.load(), seen))))
            }
            Caller::Waiter | Caller::Script { has_written: true } => Ok(None),
            Caller::Script { has_written: false } => Err(Error::fixed(
                "TRYAGAIN Script attempted to access a slot that is changing hands",
            )),
        }
    }
}

struct SlotRequest<'a> {
    config: &'a Config,
    client: &'a Client,
    caller: Caller,
    db: &'a mut Db,
    needs: &'a Requirements<'a>,
    slot: Slot,
}

impl SlotRequest<'_> {
    fn decide<'r>(&mut self, engine: &Engine, routes: &'r Routes) -> Route<'r> {
        let (view, slot) = (&routes.view, self.slot);
        let Some(owner) = view.owner(slot) else { return Route::Refuse(UNSERVED) };
        if let Err(error) = self.check_cluster_is_up(routes) {
            return Route::Refuse(error);
        }
        if owner.info.id == view.myself {
            return self.decide_as_owner(routes, slot);
        }
        let asking = self.client.asking || self.needs.flags.contains(Flags::ASKING);
        if view.importing.contains_key(&slot) && self.moves_keys() {
            return Route::Serve;
        }
        if view.importing.contains_key(&slot) && asking {
            let keys = self.key_presence();
            // The missing keys may still be at the source.
            let is_split = keys.several && keys.missing && self.caller != Caller::Waiter;
            return if is_split { Route::Refuse(TRY_AGAIN) } else { Route::Serve };
        }
        // A replica that lags may still hide a part of the slot, or what an abandoned import left.
        let has_copy = routes.myself().is_some_and(|myself| myself.has_copy)
            && !engine.keyspace.summary(self.slot).is_hidden();
        let reads_here = self.client.readonly && has_copy && !self.writes();
        if view.role == (Role::Replica { master: owner.info.id })
            && (reads_here || self.is_channel())
        {
            return Route::Serve;
        }
        Route::Moved(owner)
    }

    fn decide_as_owner<'r>(&mut self, routes: &'r Routes, slot: Slot) -> Route<'r> {
        let target = routes.view.migrating.get(&slot).and_then(|id| routes.view.node(*id));
        let Some(target) = target else { return Route::Serve };
        // While the slot waits its keys may be incomplete, so their absence means nothing yet.
        if self.moves_keys() || routes.waiting.contains(slot) {
            return Route::Serve;
        }
        match self.key_presence() {
            KeyPresence { missing: false, .. } => Route::Serve,
            KeyPresence { present: true, .. } => Route::Refuse(TRY_AGAIN),
            KeyPresence { present: false, .. } => Route::Ask(target),
        }
    }

    fn check_cluster_is_up(&self, routes: &Routes) -> Outcome {
        // A script cannot be undone, so one that has written is allowed to finish.
        if routes.up || self.caller == (Caller::Script { has_written: true }) {
            return Ok(());
        }
        let config = self.config;
        if self.is_channel() {
            return if config.cluster_allow_pubsubshard_when_down { Ok(()) } else { Err(DOWN) };
        }
        if !config.cluster_allow_reads_when_down || routes.view.role == Role::Held {
            return Err(DOWN);
        }
        if self.writes() { Err(DOWN_FOR_WRITES) } else { Ok(()) }
    }

    /// Shard channels are neither present nor missing: they stay until the slot has moved.
    fn key_presence(&mut self) -> KeyPresence {
        let (mut presence, mut first) = (KeyPresence::default(), None::<Vec<u8>>);
        let db = &mut *self.db;
        self.needs.for_each_key(self.client, |key, flags| {
            if !flags.contains(slotwise_engine::KeyFlags::NOT_KEY) {
                presence.several |= first.get_or_insert_with(|| key.to_vec()) != key;
                let present = db.live(key).is_some();
                presence.present |= present;
                presence.missing |= !present;
            }
        });
        presence
    }

    fn writes(&self) -> bool {
        self.needs.flags.contains(Flags::WRITE)
    }

    fn is_channel(&self) -> bool {
        self.needs.flags.contains(Flags::PUBSUB)
    }

    /// `MIGRATE` runs on either side of an open slot, whichever keys are there.
    fn moves_keys(&self) -> bool {
        self.needs.command.flags.contains(Flags::MOVES_KEYS)
    }
}

#[derive(Default)]
struct KeyPresence {
    present: bool,
    missing: bool,
    several: bool,
}

/// A script gets no redirection, or its client would follow it and run the script twice.
fn error_for(caller: Caller, error: Error) -> Error {
    match caller {
        Caller::Client | Caller::Waiter => error,
        Caller::Script { .. } if error == DOWN => {
            Error::fixed("ERR Script attempted to access a key while the cluster is down")
        }
        Caller::Script { .. } if error == DOWN_FOR_WRITES => Error::fixed(
            "ERR Script attempted to execute a write command while the cluster is down and readonly",
        ),
        Caller::Script { .. } => {
            Error::fixed("ERR Script attempted to access a non local key in a cluster node")
        }
    }
}
