//! `FCALL` and `FUNCTION`.

use slotwise_engine::Engine;
use slotwise_engine::clients::Origin;
use slotwise_engine::parse::shown;
use slotwise_engine::prelude::*;
use slotwise_rdb::{Payload, PayloadWriter};
use slotwise_types::glob;

use super::{input, is_flush_mode};
use crate::Scripting;
use crate::library::{LOAD_TIME_LIMIT, Libraries, Library};
use crate::run::{ScriptRun, request_flags};
use crate::running::ScriptKind;

pub(super) fn flags(engine: &Engine, args: Args, declared: Flags) -> Flags {
    let libraries = Scripting::of(engine).libraries.load();
    request_flags(engine, declared, libraries.function(args[1]).map(|(_, function)| function.flags))
}

pub(super) fn call(cx: &mut Context, args: Args) -> Outcome {
    let scripting = Scripting::of(cx.engine);
    let libraries = scripting.libraries.load();
    let (library, function) =
        libraries.function(args[1]).ok_or(Error::fixed("ERR Function not found"))?;
    let input = input(
        args,
        parse::integer_or(args[2], i64::MIN..=i64::MAX, "Bad number of keys provided")?,
    )?;
    scripting.function_vms.with(cx.client.worker, cx.config.lua_memory_limit, |vm| {
        let mut run = ScriptRun::new(
            cx,
            &scripting.slow,
            args,
            ScriptKind::Function,
            &function.name,
            Some(function.flags),
        )?;
        let (interpreter, callable) = vm.function(&libraries, library, function, &mut run)?;
        run.finish(interpreter, callable, input)
    })
}

fn compile(cx: &Context, source: &[u8]) -> Result<Library, Error> {
    let time_limit = (cx.client.origin == Origin::Socket).then_some(LOAD_TIME_LIMIT);
    Scripting::of(cx.engine).function_vms.with(cx.client.worker, cx.config.lua_memory_limit, |vm| {
        Library::load(source, &mut vm.interpreter, time_limit)
    })
}

fn current(cx: &Context) -> Libraries {
    Libraries::clone(&Scripting::of(cx.engine).libraries())
}

fn commit(cx: &mut Context, libraries: Libraries) {
    Scripting::of(cx.engine).set_libraries(libraries);
    cx.db.mark_dirty();
}

pub(super) fn load(cx: &mut Context, args: Args) -> Outcome {
    let (options, source) = (&args[2..args.len() - 1], args[args.len() - 1]);
    if let Some(unknown) = options.iter().find(|option| !option.is("replace")) {
        return Err(Error::new(format_args!("Unknown option given: {}", shown(unknown))));
    }
    let (library, mut libraries) = (compile(cx, source)?, current(cx));
    if !options.is_empty() {
        libraries.remove(&library.name);
    }
    cx.out.bulk(&library.name);
    libraries.add(library)?;
    commit(cx, libraries);
    Ok(())
}

pub(super) fn delete(cx: &mut Context, args: Args) -> Outcome {
    let mut libraries = current(cx);
    if !libraries.remove(&String::from_utf8_lossy(args[2])) {
        return Err(Error::new("Library not found"));
    }
    commit(cx, libraries);
    cx.out.ok();
    Ok(())
}

pub(super) fn flush(cx: &mut Context, args: Args) -> Outcome {
    match args[2..] {
        [] => {}
        [mode] if is_flush_mode(mode) => {}
        [_] => return Err(Error::new("FUNCTION FLUSH only supports SYNC|ASYNC option")),
        _ => return Err(Error::subcommand_syntax(args)),
    }
    commit(cx, Libraries::default());
    Scripting::of(cx.engine).function_vms.flush();
    cx.out.ok();
    Ok(())
}

pub(super) fn dump(cx: &mut Context, _: Args) -> Outcome {
    let mut writer = PayloadWriter::new(cx.config.rdbcompression);
    for source in Scripting::of(cx.engine).libraries().sources() {
        writer.function(source).map_err(Error::new)?;
    }
    cx.out.bulk(writer.finish().map_err(Error::new)?);
    Ok(())
}

pub(super) fn restore(cx: &mut Context, args: Args) -> Outcome {
    let (mut libraries, replaces) = match args[3..] {
        [] => (current(cx), false),
        [policy] if policy.is("append") => (current(cx), false),
        [policy] if policy.is("replace") => (current(cx), true),
        [policy] if policy.is("flush") => (Libraries::default(), false),
        [_] => {
            return Err(Error::new(
                "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let payload = Payload::open(args[2], cx.config.proto_max_bulk_len as u64)
        .map_err(|_| Error::new("DUMP payload version or checksum are wrong"))?;
    let sources = payload.functions().map_err(Error::new)?;
    let restored =
        sources.iter().map(|source| compile(cx, source)).collect::<Result<Vec<_>, _>>()?;
    for library in &restored {
        if libraries.remove(&library.name) && !replaces {
            return Err(Error::new(format_args!("Library {} already exists", library.name)));
        }
    }
    restored.into_iter().try_for_each(|library| libraries.add(library))?;
    commit(cx, libraries);
    cx.out.ok();
    Ok(())
}

pub(super) fn list(cx: &mut Context, args: Args) -> Outcome {
    let (mut with_code, mut pattern) = (false, None);
    let mut words = args[2..].iter();
    while let Some(word) = words.next() {
        if word.is("withcode") && !with_code {
            with_code = true;
        } else if word.is("libraryname") && pattern.is_none() {
            pattern =
                Some(words.next().ok_or(Error::fixed("ERR library name argument was not given"))?);
        } else {
            return Err(Error::new(format_args!("Unknown argument {}", shown(word))));
        }
    }
    let libraries = Scripting::of(cx.engine).libraries();
    let wanted = |name: &str| {
        pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, name.as_bytes()))
    };
    let listed: Vec<_> = libraries.all().filter(|library| wanted(&library.name)).collect();
    cx.out.array(listed.len());
    listed.into_iter().for_each(|library| describe(cx.out, library, with_code));
    Ok(())
}

fn describe(out: &mut Reply, library: &Library, with_code: bool) {
    out.map(3 + usize::from(with_code));
    for word in ["library_name", &library.name, "engine", "LUA", "functions"] {
        out.bulk(word);
    }
    out.array(library.functions.len());
    for function in &library.functions {
        out.map(3);
        for word in ["name", &function.name, "description"] {
            out.bulk(word);
        }
        out.bulk_or_null(function.description.as_ref());
        out.bulk("flags");
        let flags = function.flags.names();
        out.set(flags.len());
        flags.into_iter().for_each(|flag| out.simple(flag));
    }
    if with_code {
        out.bulk("library_code");
        out.bulk(&library.source);
    }
}

pub(super) fn kill(cx: &mut Context, _: Args) -> Outcome {
    Scripting::of(cx.engine).slow.kill(ScriptKind::Function)?;
    cx.out.ok();
    Ok(())
}

pub(super) fn statistics(cx: &mut Context, _: Args) -> Outcome {
    let (scripting, out) = (Scripting::of(cx.engine), &mut *cx.out);
    out.map(2);
    out.bulk("running_script");
    match scripting.slow.oldest(ScriptKind::Function) {
        None => out.null(),
        Some(running) => {
            out.map(3);
            for word in ["name", &running.name, "command"] {
                out.bulk(word);
            }
            out.bulks(&running.request);
            out.bulk("duration_ms");
            out.integer(running.started.elapsed().as_millis());
        }
    }
    let libraries = scripting.libraries();
    out.bulk("engines");
    out.map(1);
    out.bulk("LUA");
    out.map(2);
    out.bulk("libraries_count");
    out.integer(libraries.sources().len());
    out.bulk("functions_count");
    out.integer(libraries.function_count());
    Ok(())
}
