//! `EVAL`, `EVALSHA` and `SCRIPT`.

use std::sync::Arc;

use slotwise_engine::Engine;
use slotwise_engine::prelude::*;
use slotwise_engine::stats::Counter;

use super::{input, is_flush_mode};
use crate::cache::Script;
use crate::lua::ScriptInput;
use crate::run::{ScriptRun, request_flags};
use crate::running::ScriptKind;
use crate::script::{Sha, parse_script};
use crate::{Scripting, budget};

pub(super) fn flags_by_source(engine: &Engine, args: Args, declared: Flags) -> Flags {
    request_flags(engine, declared, parse_script(args[1]).ok().and_then(|(flags, _)| flags))
}

pub(super) fn flags_by_sha(engine: &Engine, args: Args, declared: Flags) -> Flags {
    request_flags(engine, declared, cached(engine, args[1]).and_then(|script| script.flags))
}

fn cached(engine: &Engine, sha: &[u8]) -> Option<Arc<Script>> {
    Scripting::of(engine).cache.read().get(Sha::parse(sha)?)
}

/// A script enters the cache only once it is known to compile.
fn compile(cx: &Context, source: &[u8], pinned: bool) -> Result<Arc<Script>, Error> {
    let (scripting, sha) = (Scripting::of(cx.engine), Sha::of(source));
    if !pinned && let Some(script) = scripting.cache.read().get(sha) {
        return Ok(script);
    }
    // Nothing evicts what `SCRIPT LOAD` adds, so it is refused well before memory is short.
    let size = source.len() + if pinned { scripting.cache.read().bytes() } else { 0 };
    let _room = budget::reserve(size, source.len())
        .ok_or(Error::fixed("OOM there is no room for the script under 'memory-limit'"))?;
    let script = Arc::new(Script::new(sha, source)?);
    scripting
        .script_vms
        .with(cx.client.worker, cx.config.lua_memory_limit, |vm| vm.script(&script).map(drop))?;
    let mut cache = scripting.cache.write();
    if pinned {
        cache.insert_loaded(script.clone());
    } else {
        cx.client.stats.add(Counter::EvictedScripts, cache.insert_from_eval(script.clone()));
    }
    Ok(script)
}

pub(super) fn by_source(cx: &mut Context, args: Args) -> Outcome {
    let input = input(args, parse::integer(args[2])?)?;
    let script = compile(cx, args[1], false)?;
    run(cx, args, &script, input)
}

pub(super) fn by_sha(cx: &mut Context, args: Args) -> Outcome {
    let input = input(args, parse::integer(args[2])?)?;
    let script = cached(cx.engine, args[1])
        .ok_or(Error::fixed("NOSCRIPT No matching script. Please use EVAL."))?;
    run(cx, args, &script, input)
}

fn run(cx: &mut Context, args: Args, script: &Script, input: ScriptInput) -> Outcome {
    let scripting = Scripting::of(cx.engine);
    scripting.script_vms.with(cx.client.worker, cx.config.lua_memory_limit, |vm| {
        let run = ScriptRun::new(
            cx,
            &scripting.slow,
            args,
            ScriptKind::Script,
            &script.sha,
            script.flags,
        )?;
        let (interpreter, callable) = vm.script(script)?;
        run.finish(interpreter, callable, input)
    })
}

pub(super) fn load(cx: &mut Context, args: Args) -> Outcome {
    let script = compile(cx, args[2], true)?;
    cx.out.bulk(script.sha.to_string());
    Ok(())
}

pub(super) fn exists(cx: &mut Context, args: Args) -> Outcome {
    cx.out.array(args.len() - 2);
    let cache = Scripting::of(cx.engine).cache.read();
    for sha in &args[2..] {
        cx.out.flag(Sha::parse(sha).is_some_and(|sha| cache.contains(sha)));
    }
    Ok(())
}

pub(super) fn flush(cx: &mut Context, args: Args) -> Outcome {
    if args.len() > 3 || !args[2..].iter().all(|word| is_flush_mode(word)) {
        return Err(Error::new("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    let flushed = std::mem::take(&mut *Scripting::of(cx.engine).cache.write());
    drop(flushed);
    Scripting::of(cx.engine).script_vms.flush();
    cx.out.ok();
    Ok(())
}

pub(super) fn kill(cx: &mut Context, _: Args) -> Outcome {
    Scripting::of(cx.engine).slow.kill(ScriptKind::Script)?;
    cx.out.ok();
    Ok(())
}

pub(super) fn debug(cx: &mut Context, args: Args) -> Outcome {
    if !args[2].is("no") {
        return Err(Error::new("The Lua debugger is not supported"));
    }
    cx.out.ok();
    Ok(())
}
