//! Whether a request is served here. It runs under the slot's lock, so the keys that it finds
//! present are still there when the command runs.

use slotwise_cluster::{NodeView, Role};
use slotwise_config::Config;
use slotwise_engine::{Caller, Client, Db, Demand, Engine, Error, Flags, Outcome, PauseEnd};
use slotwise_types::Slot;

use super::Handle;
use super::addresses::Viewpoint;
use super::routes::Routes;

const UNSERVED: Error = Error::fixed("CLUSTERDOWN Hash slot not served");
const DOWN: Error = Error::fixed("CLUSTERDOWN The cluster is down");
const DOWN_FOR_WRITES: Error =
    Error::fixed("CLUSTERDOWN The cluster is down and only accepts read commands");
const TRY_AGAIN: Error = Error::fixed("TRYAGAIN Multiple keys request during rehashing of slot");

enum Verdict<'a> {
    Serve,
    Refuse(Error),
    Moved(&'a NodeView),
    Ask(&'a NodeView),
}

impl Handle {
    /// `Some` if the request has to wait, and then be routed again.
    #[inline]
    pub fn route(
        &self,
        (engine, config): (&Engine, &Config),
        (client, caller): (&Client, Caller),
        db: &mut Db,
        demand: &Demand,
    ) -> Result<Option<PauseEnd>, Error> {
        match demand.slot() {
            Some(slot) if self.routes.plainly_serves(slot) => Ok(None),
            Some(slot) => self
                .route_carefully(engine, &mut Request { config, client, caller, db, demand, slot }),
            None if demand.flags.contains(Flags::WRITE) && !self.is_leading() => {
                self.route_keyless_write(engine, config, caller)
            }
            None => Ok(None),
        }
    }

    fn route_carefully(
        &self,
        engine: &Engine,
        request: &mut Request,
    ) -> Result<Option<PauseEnd>, Error> {
        let routes = self.routes.load();
        let (slot, caller) = (request.slot, request.caller);
        let (code, owner) = match request.judge(engine, &routes) {
            Verdict::Serve if routes.waiting.contains(slot) => {
                // A script may finish in its own slot, but not stray into one that is leaving.
                let is_half_done = caller == Caller::Script { has_written: true };
                if is_half_done && request.db.first_slot() != Some(slot) {
                    return Err(Error::new(
                        "Script attempted to access a slot that is changing hands",
                    ));
                }
                return self.wait_for_routes(engine, &routes, caller);
            }
            Verdict::Serve => return Ok(None),
            Verdict::Refuse(error) => return Err(worded_for(caller, error)),
            Verdict::Moved(owner) => ("MOVED", owner),
            Verdict::Ask(target) => ("ASK", target),
        };
        let endpoint = Viewpoint::of(request.config, request.client).endpoint(owner);
        let host = endpoint.host.unwrap_or_default();
        Err(worded_for(caller, Error::coded(format!("{code} {slot} {host}:{}", endpoint.port))))
    }

    /// `FLUSHALL` and its like must not change a copy that is yet to be compared with the others.
    #[cold]
    fn route_keyless_write(
        &self,
        engine: &Engine,
        config: &Config,
        caller: Caller,
    ) -> Result<Option<PauseEnd>, Error> {
        let routes = self.routes.load();
        match routes.view.role {
            Role::Replica { .. } if config.replica_read_only => Err(Error::READ_ONLY),
            Role::Replica { .. } => Ok(None),
            Role::Master if routes.leading => Ok(None),
            Role::Master if !routes.waiting.is_empty() => {
                self.wait_for_routes(engine, &routes, caller)
            }
            Role::Master | Role::Held => Err(DOWN),
        }
    }

    fn wait_for_routes(
        &self,
        engine: &Engine,
        seen: &Routes,
        caller: Caller,
    ) -> Result<Option<PauseEnd>, Error> {
        match caller {
            // The bus lifts a pause after each change of what waits.
            Caller::Client => {
                Ok(Some(engine.pause.next_lift(|| std::ptr::eq(&**self.routes.load(), seen))))
            }
            Caller::Waiter | Caller::Script { has_written: true } => Ok(None),
            Caller::Script { has_written: false } => Err(Error::fixed(
                "TRYAGAIN Script attempted to access a slot that is changing hands",
            )),
        }
    }
}

struct Request<'a> {
    config: &'a Config,
    client: &'a Client,
    caller: Caller,
    db: &'a mut Db,
    demand: &'a Demand<'a>,
    slot: Slot,
}

impl Request<'_> {
    fn judge<'r>(&mut self, engine: &Engine, routes: &'r Routes) -> Verdict<'r> {
        let (view, slot) = (&routes.view, self.slot);
        let Some(owner) = view.owner(slot) else { return Verdict::Refuse(UNSERVED) };
        if let Err(error) = self.check_up(routes) {
            return Verdict::Refuse(error);
        }
        if owner.info.id == view.myself {
            return self.judge_as_owner(routes, slot);
        }
        let asking = self.client.asking || self.demand.flags.contains(Flags::ASKING);
        if view.importing.contains_key(&slot) && self.moves_keys() {
            return Verdict::Serve;
        }
        if view.importing.contains_key(&slot) && asking {
            let keys = self.census();
            let torn = keys.several && keys.missing && self.caller != Caller::Waiter;
            return if torn { Verdict::Refuse(TRY_AGAIN) } else { Verdict::Serve };
        }
        // A replica that lags may still hide a part of the slot, or what an abandoned import left.
        let has_copy = routes.myself().is_some_and(|myself| myself.has_copy)
            && !engine.keyspace.summary(self.slot).is_hidden();
        let reads_here = self.client.readonly && has_copy && !self.writes();
        if view.role == (Role::Replica { master: owner.info.id })
            && (reads_here || self.is_channel())
        {
            return Verdict::Serve;
        }
        Verdict::Moved(owner)
    }

    fn judge_as_owner<'r>(&mut self, routes: &'r Routes, slot: Slot) -> Verdict<'r> {
        let target = routes.view.migrating.get(&slot).and_then(|id| routes.view.node(*id));
        // While the slot waits its keys may be incomplete, so their absence means nothing yet.
        let Some(target) = target.filter(|_| !self.moves_keys() && !routes.waiting.contains(slot))
        else {
            return Verdict::Serve;
        };
        match self.census() {
            Census { missing: false, .. } => Verdict::Serve,
            Census { present: true, .. } => Verdict::Refuse(TRY_AGAIN),
            Census { present: false, .. } => Verdict::Ask(target),
        }
    }

    fn check_up(&self, routes: &Routes) -> Outcome {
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
    fn census(&mut self) -> Census {
        let (mut census, mut first) = (Census::default(), None::<Vec<u8>>);
        let db = &mut *self.db;
        self.demand.for_each_key(self.client, |key, flags| {
            if !flags.contains(slotwise_engine::KeyFlags::NOT_KEY) {
                census.several |= first.get_or_insert_with(|| key.to_vec()) != key;
                let present = db.live(key).is_some();
                census.present |= present;
                census.missing |= !present;
            }
        });
        census
    }

    fn writes(&self) -> bool {
        self.demand.flags.contains(Flags::WRITE)
    }

    fn is_channel(&self) -> bool {
        self.demand.flags.contains(Flags::PUBSUB)
    }

    /// `MIGRATE` runs on either side of an open slot, whichever keys are there.
    fn moves_keys(&self) -> bool {
        self.demand.command.name == "migrate"
    }
}

#[derive(Default)]
struct Census {
    present: bool,
    missing: bool,
    several: bool,
}

/// A client must not take a script's trouble for a redirection, and run the script twice.
fn worded_for(caller: Caller, error: Error) -> Error {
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
