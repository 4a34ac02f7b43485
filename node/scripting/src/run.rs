//! One run of a script: what it may do, and what happens when it is slow.

use std::fmt::Display;

use slotwise_engine as engine;
use slotwise_engine::status::Busy;
use slotwise_engine::{CommandSpec, Context, Engine, Error, Flags, Nesting, Outcome};
use slotwise_resp::{Args, Reply};
use slotwise_runtime::task;
use slotwise_runtime::time::Instant;
use slotwise_types::Slot;

use super::budget;
use super::lua::{Callable, Interpreter, ScriptHost, ScriptInput};
use super::running::{SLOW, ScriptKind, SlowScript, SlowScriptGuard, SlowScripts};
use super::script::ScriptFlags;

const KILLED: &str = "ERR Script killed by user with SCRIPT KILL...";

/// What a request to run a script needs from the node. `flags` is `None` without a shebang.
pub(super) fn request_flags(engine: &Engine, declared: Flags, flags: Option<ScriptFlags>) -> Flags {
    let Some(flags) = flags else { return (declared | Flags::WIDE) - Flags::STALE };
    let mut needs = declared - Flags::MAY_REPLICATE;
    needs.set(Flags::WRITE, !flags.contains(ScriptFlags::NO_WRITES));
    needs.set(Flags::DENYOOM, !flags.intersects(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM));
    needs.set(Flags::STALE, flags.contains(ScriptFlags::ALLOW_STALE));
    needs.set(
        Flags::WIDE,
        !is_confined_to_a_slot(engine.config.load().cluster_enabled, Some(flags)),
    );
    needs
}

fn is_confined_to_a_slot(clustered: bool, flags: Option<ScriptFlags>) -> bool {
    clustered && flags.is_some_and(|flags| !flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS))
}

pub(super) struct ScriptRun<'a, 'cx> {
    cx: &'a mut Context<'cx>,
    slow_scripts: &'static SlowScripts,
    request: Args<'a>,
    kind: ScriptKind,
    name: &'a dyn Display,
    flags: Option<ScriptFlags>,
    read_only: bool,
    /// The one slot of a confined script, once it is known.
    slot: Option<Slot>,
    has_written: bool,
    /// The latest error of a command, which the statistics have counted already.
    counted_error: Option<Error>,
    started: Instant,
    listed: Option<SlowScriptGuard>,
    busy: Option<Busy>,
}

impl<'a, 'cx> ScriptRun<'a, 'cx> {
    pub fn new(
        cx: &'a mut Context<'cx>,
        slow_scripts: &'static SlowScripts,
        request: Args<'a>,
        kind: ScriptKind,
        name: &'a dyn Display,
        flags: Option<ScriptFlags>,
    ) -> Result<Self, Error> {
        let has = |flag| flags.is_some_and(|flags| flags.contains(flag));
        let asked_to_read = cx.command.flags.contains(Flags::READONLY);
        if cx.config.cluster_enabled && has(ScriptFlags::NO_CLUSTER) {
            return Err(Error::new("Can not run script on cluster, 'no-cluster' flag is set."));
        }
        if asked_to_read && flags.is_some() && !has(ScriptFlags::NO_WRITES) {
            return Err(Error::new("Can not execute a script with write flag using *_ro command."));
        }
        let mut slot = None;
        if is_confined_to_a_slot(cx.config.cluster_enabled, flags) {
            cx.command
                .for_each_key(request, |key, _| slot = slot.or_else(|| Some(Slot::of_key(key))));
        }
        Ok(Self {
            cx,
            slow_scripts,
            request,
            kind,
            name,
            flags,
            read_only: asked_to_read || has(ScriptFlags::NO_WRITES),
            slot,
            has_written: false,
            counted_error: None,
            started: Instant::now(),
            listed: None,
            busy: None,
        })
    }

    pub fn finish(
        mut self,
        interpreter: &mut Interpreter,
        callable: &Callable,
        input: ScriptInput,
    ) -> Outcome {
        let mut reply = Reply::new(self.cx.out.protocol);
        let ran = interpreter.run(callable, input, &mut self, &mut reply);
        let _charge = budget::charge_for(&mut reply);
        self.cx.db.propagate_nothing();
        let (text, suffix) = match (&ran, reply.as_bytes()) {
            (Ok(()), [b'-', text @ .., b'\r', b'\n']) => (text, String::new()),
            (Ok(()), bytes) => {
                let _room = budget::reserve(bytes.len(), bytes.len())
                    .ok_or(Error::fixed("ERR not enough memory"))?;
                self.cx.out.raw(bytes);
                return Ok(());
            }
            (Err(failure), _) => {
                let place = failure
                    .place
                    .as_ref()
                    .map(|place| format!(" script: {}, on {place}.", self.name));
                (&failure.text[..], place.unwrap_or_default())
            }
        };
        if self.counted_error.is_some_and(|counted| counted.text().as_bytes() == text) {
            self.cx.client.stats.record_failure(self.cx.command);
            self.cx.out.error([text, suffix.as_bytes()].concat());
            return Ok(());
        }
        Err(Error::coded(String::from_utf8_lossy(text) + suffix.as_str()))
    }

    fn admit(&mut self, command: &'static CommandSpec, args: Args) -> Outcome {
        if !command.accepts(args.len()) {
            return Err(Error::fixed("ERR Wrong number of args calling Redis command from script"));
        }
        if command.flags.contains(Flags::NOSCRIPT) {
            return Err(Error::fixed("ERR This Redis command is not allowed from script"));
        }
        slotwise_engine::authorize(self.cx.engine, self.cx.client, command, args, Nesting::Script)?;
        if self.read_only && command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        // A script with a shebang was checked before it began, and one that has written must finish.
        let may_deny_oom =
            self.flags.is_none() && !self.has_written && command.flags.contains(Flags::DENYOOM);
        if may_deny_oom && self.cx.engine.evictor.is_out_of_memory(self.cx.engine, self.cx.config) {
            return Err(Error::OUT_OF_MEMORY);
        }
        self.check_slot(command, args)?;
        engine::admit_in_script(self.cx, command, args)
            .map_err(|error| self.error_for_script(error))?;
        if command.flags.contains(Flags::WRITE) {
            if self.listed.as_ref().is_some_and(|listed| !listed.script.begin_writing()) {
                return Err(Error::fixed(KILLED));
            }
            self.has_written = true;
        }
        Ok(())
    }

    fn check_slot(&mut self, command: &CommandSpec, args: Args) -> Outcome {
        let mut crosses_slots = false;
        if is_confined_to_a_slot(self.cx.config.cluster_enabled, self.flags) {
            command.for_each_key(args, |key, _| {
                let slot = Slot::of_key(key);
                crosses_slots |= *self.slot.get_or_insert(slot) != slot;
            });
        }
        if crosses_slots {
            return Err(Error::fixed(
                "ERR Script attempted to access keys that do not hash to the same slot",
            ));
        }
        Ok(())
    }

    /// A redirection must not reach the client, which would run the half-done script again.
    fn error_for_script(&self, error: Error) -> Error {
        Error::new(match error.code() {
            "MOVED" | "ASK" => "Script attempted to access a non local key in a cluster node",
            "CROSSSLOT" => "Script attempted to access keys that do not hash to the same slot",
            "CLUSTERDOWN" => "Script attempted to access a key while the cluster is down",
            "MASTERDOWN" => "Can not execute the command on a stale replica",
            "TRYAGAIN" if self.has_written => error.text().trim_start_matches("TRYAGAIN "),
            _ => return error,
        })
    }

    fn react_to_slowness(&mut self) {
        let (engine, threshold) = (self.cx.engine, self.cx.config.busy_reply_threshold);
        let elapsed = self.started.elapsed();
        if self.listed.is_none() && elapsed >= SLOW {
            let shown = if self.kind == ScriptKind::Function { self.request } else { &[] };
            let request = shown.iter().map(|word| word.to_vec()).collect();
            let script = SlowScript::new(
                self.kind,
                self.name.to_string(),
                request,
                self.started,
                self.has_written,
            );
            self.listed = Some(self.slow_scripts.list(script));
            task::step_aside();
        }
        if self.listed.is_some()
            && self.busy.is_none()
            && !threshold.is_zero()
            && elapsed >= threshold
        {
            tracing::warn!(
                "Slow script detected: {} is still running after {elapsed:.0?}",
                self.name
            );
            self.busy = Some(engine.status.busy(self.kind.busy()));
        }
    }
}

impl ScriptHost for ScriptRun<'_, '_> {
    fn call(&mut self, words: &[&[u8]], reply: &mut Reply) {
        let engine = self.cx.engine;
        let admitted = match (self.interruption(), engine.commands.find(words)) {
            (Some(killed), _) => Err(Error::fixed(killed)),
            (None, Err(_)) => Err(Error::fixed("ERR Unknown Redis command called from script")),
            (None, Ok(command)) => (self.admit(command, words).map(|()| command))
                .inspect_err(|_| self.cx.client.stats.record_rejection(command)),
        };
        let outcome = match admitted {
            Ok(command) => self.cx.call(command, words, Nesting::Script, Some(reply)),
            Err(error) => {
                engine::report(engine, self.cx.client, reply, &error);
                Err(error)
            }
        };
        if let Err(error) = outcome {
            self.counted_error = Some(error);
        }
    }

    fn may_call(&mut self, words: &[&[u8]]) -> Result<bool, &'static str> {
        let command = self.cx.engine.commands.find(words);
        let command = command.map_err(|_| "ERR Invalid command passed to redis.acl_check_cmd()")?;
        if !command.accepts(words.len()) {
            return Err("ERR Wrong number of args for redis.acl_check_cmd()");
        }
        Ok(self.cx.client.identity.user().is_none_or(|user| user.check(command, words).is_ok()))
    }

    fn interruption(&mut self) -> Option<&'static str> {
        self.react_to_slowness();
        self.listed.as_ref().filter(|listed| listed.script.is_killed()).map(|_| KILLED)
    }
}
