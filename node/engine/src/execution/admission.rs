//! The checks between a client's request and its handler.

use slotwise_config::Config;
use slotwise_log::Scope;
use slotwise_resp::{Args, Protocol};
use slotwise_types::Slot;

use super::{Context, Db, PauseEnd};
use crate::clients::Origin;
use crate::error::{Error, Outcome};
use crate::execution::{Caller, Client, Engine};
use crate::spec::{CommandSpec, Flags};

/// What a request needs. `EXEC` needs all that its queued commands need.
pub struct Requirements<'a> {
    pub command: &'static CommandSpec,
    pub args: Args<'a>,
    pub flags: Flags,
    /// The slots of its keys.
    pub scope: Scope,
    /// Whether it needs the node-wide lock.
    pub wide: bool,
}

impl<'a> Requirements<'a> {
    #[inline]
    pub fn of(
        engine: &Engine,
        client: &Client,
        command: &'static CommandSpec,
        args: Args<'a>,
    ) -> Self {
        let mut flags = engine.built_in.flags(engine, command, args);
        let mut scope = Scope::Nothing;
        command.for_each_key(args, |key, _| scope = scope.union(Scope::One(Slot::of_key(key))));
        let mut locked = scope;
        if flags.contains(Flags::RUNS_QUEUE)
            && let Some(transaction) = &client.transaction
        {
            (flags, scope) = transaction.needs(engine, flags);
            locked = client.watched.iter().fold(scope, |all, key| all.union(Scope::One(key.slot)));
        }
        let wide = match locked {
            // A write with no key still needs a lock, or a snapshot could be cut in its midst.
            Scope::Nothing => {
                flags.intersects(Flags::WIDE | Flags::WRITE)
                    || flags.contains(Flags::RUNS_QUEUE | Flags::ROAMS)
            }
            Scope::One(_) => flags.intersects(Flags::WIDE | Flags::ROAMS) || scope != locked,
            Scope::Many => true,
        };
        Self { command, args, flags, scope, wide }
    }

    #[inline]
    pub fn slot(&self) -> Option<Slot> {
        if let Scope::One(slot) = self.scope { Some(slot) } else { None }
    }

    /// Its keys, which for `EXEC` are the queued commands'.
    pub fn for_each_key(
        &self,
        client: &Client,
        mut found: impl FnMut(&[u8], crate::spec::KeyFlags),
    ) {
        self.command.for_each_key(self.args, &mut found);
        if let Some(transaction) =
            client.transaction.as_ref().filter(|_| self.flags.contains(Flags::RUNS_QUEUE))
        {
            for queued in transaction.commands() {
                queued.args.with_args(|args| queued.command.for_each_key(args, &mut found));
            }
        }
    }
}

/// The checks that need no data, so that a refusal never waits for a slot.
#[inline]
pub(super) fn before_locking(
    engine: &'static Engine,
    config: &Config,
    client: &mut Client,
    protocol: Protocol,
    needs: &Requirements,
) -> Outcome {
    let flags = needs.flags;
    super::authorize(engine, client, needs.command, needs.args, crate::clients::Nesting::None)?;
    if client.transaction.is_some() && flags.contains(Flags::NO_MULTI) {
        return Err(Error::fixed("ERR Command not allowed inside a transaction"));
    }
    if config.cluster_enabled && needs.scope == Scope::Many {
        return Err(Error::CROSS_SLOT);
    }
    if protocol == Protocol::Resp2
        && client.subscriptions.any()
        && !flags.contains(Flags::SUBSCRIBER)
    {
        return Err(Error::new(format_args!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
            needs.command.name
        )));
    }
    if client.monitoring && flags.intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE)
    {
        return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
    }
    if engine.status.is_loading() && !flags.contains(Flags::LOADING) {
        return Err(Error::fixed("LOADING Redis is loading the dataset in memory"));
    }
    if !flags.contains(Flags::ALLOW_BUSY) {
        engine.status.check_not_busy()?;
    }
    if (flags.contains(Flags::WRITE) || flags.contains(Flags::HEALTH_CHECK))
        && let Some(refusal) = engine.hooks().write_refusal(config)
        && (flags.contains(Flags::WRITE) || !engine.hooks().started_on_full_disk())
    {
        return Err(refusal);
    }
    if flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
        crate::upkeep::make_room(engine, config);
    } else {
        crate::upkeep::help_make_room(engine, config);
    }
    Ok(())
}

/// The checks whose answer could change while the request waited for its slot. Whoever changes
/// one of them can wait out the commands already admitted with `Keyspace::barrier`.
#[inline]
pub(super) fn under_lock(
    engine: &'static Engine,
    config: &Config,
    client: &Client,
    db: &mut Db,
    needs: &Requirements,
) -> Result<Option<PauseEnd>, Error> {
    // The pause comes first: whoever lifts it has published the new routes or role before.
    let pause = engine.pause.holds(needs, db.now());
    if pause.is_some() && client.handle.profile().link.is_none() {
        return Ok(pause);
    }
    if let Some(wait) = check_served(engine, config, (client, Caller::Client), db, needs)? {
        return Ok(Some(wait));
    }
    let queues = client.transaction.is_some() && !needs.flags.contains(Flags::NOT_QUEUED);
    if (queues || needs.flags.contains(Flags::DENYOOM))
        && engine.evictor.is_out_of_memory(engine, config)
    {
        return Err(Error::OUT_OF_MEMORY);
    }
    Ok(None)
}

/// Fails if this node may not serve the request. `Some` has it wait until that is decided.
#[inline]
fn check_served(
    engine: &'static Engine,
    config: &Config,
    caller: (&Client, Caller),
    db: &mut Db,
    needs: &Requirements,
) -> Result<Option<PauseEnd>, Error> {
    if let Some(wait) = engine.hooks().route(config, caller, db, needs)? {
        return Ok(Some(wait));
    }
    if needs.flags.contains(Flags::WRITE) && engine.status.is_replica() && config.replica_read_only
    {
        return Err(Error::READ_ONLY);
    }
    // A script that has written must finish, even if a replica has left meanwhile.
    let must_finish = caller.1 == Caller::Script { has_written: true };
    let flags = if must_finish { needs.flags - Flags::WRITE } else { needs.flags };
    engine.hooks().check_replication(config, flags)?;
    Ok(None)
}

/// Whether a blocked client may go on waiting here.
pub(super) fn check_still_served(
    engine: &'static Engine,
    config: &Config,
    client: &Client,
    db: &mut Db,
    needs: &Requirements,
) -> Outcome {
    check_served(engine, config, (client, Caller::Waiter), db, needs).map(drop)
}

/// The node's checks on a command that a script calls. Running out of memory is the script's to
/// handle, since a script that has written must be allowed to finish.
pub fn admit_in_script(cx: &mut Context, command: &'static CommandSpec, args: Args) -> Outcome {
    if cx.client.origin != Origin::Socket {
        return Ok(());
    }
    let needs = Requirements::of(cx.engine, cx.client, command, args);
    let has_written = cx.db.changes > 0;
    if needs.flags.contains(Flags::WRITE)
        && !has_written
        && let Some(refusal) = cx.engine.hooks().write_refusal(cx.config)
    {
        return Err(refusal);
    }
    // A script that has written may pass `maxmemory`, but nothing may pass `memory-limit`.
    if needs.flags.intersects(Flags::DENYOOM | Flags::MAY_REPLICATE) {
        super::throttle::check_in_script(cx.engine, args)?;
    }
    if cx.config.cluster_enabled && needs.scope == Scope::Many {
        return Err(Error::CROSS_SLOT);
    }
    let held = cx.db.first_slot().map_or(Scope::Nothing, Scope::One);
    if held.union(needs.scope) == Scope::Many && !cx.db.locks.is_wide() {
        return Err(Error::fixed(
            "ERR Script attempted to access keys that do not hash to the same slot",
        ));
    }
    if let Some(slot) = needs.slot() {
        cx.db.slot(slot);
    }
    let caller = Caller::Script { has_written };
    check_served(cx.engine, cx.config, (cx.client, caller), cx.db, &needs).map(drop)
}
