//! `CONFIG`.

use std::io;

use slotwise_engine::prelude::*;
use slotwise_runtime::fs;
use slotwise_runtime::sync::Mutex;
use slotwise_types::glob;

use slotwise_config::{OptionFlags, all_options, find_option, quote, replace_file};

const ADMIN: &[Flags] = &[Flags::ADMIN, Flags::NOSCRIPT, Flags::ANYTIME];
const EVERY_NODE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

#[rustfmt::skip]
pub const CONFIG: Family = Family {
    group: "server",
    categories: Categories::empty(),
    commands: &[
        Command::container("config", "Reads and changes the node's options."),
        Command::new("config|check", -2, check, "Judges options without setting them, as JSON.")
            .flags(ADMIN).secret_from(2).secret_when(may_be_secret),
        Command::new("config|get", -3, get, "Returns the options that match patterns.").flags(ADMIN),
        Command::new("config|resetstat", 2, reset_statistics, "Resets the statistics of INFO.")
            .flags(ADMIN).tips(EVERY_NODE),
        Command::new("config|rewrite", 2, rewrite, "Writes the current options to the config file.")
            .flags(ADMIN).tips(EVERY_NODE),
        Command::new("config|set", -4, set, "Sets options, all of them or none.")
            .flags(ADMIN).tips(EVERY_NODE).secret_from(2).secret_when(may_be_secret),
    ],
};

/// All but the names of options and the values of those that are known not to be secret: after a
/// slip, a password can stand anywhere.
fn may_be_secret(args: Args, position: usize) -> bool {
    let option = find_option(args[position - position % 2]);
    option.is_none_or(|option| position % 2 == 1 && option.flags.contains(OptionFlags::SECRET))
}

fn get(cx: &mut Context, args: Args) -> Outcome {
    // Not `cx.config`: an earlier command of the same transaction may have changed it.
    let config = cx.engine.config.load();
    let mut found = Vec::new();
    for option in all_options() {
        let listed = !option.flags.contains(OptionFlags::HIDDEN);
        for name in option.names().map(str::as_bytes) {
            // An option asked for by name is returned as it was spelled.
            let exact = args[2..].iter().copied().find(|asked| asked.eq_ignore_ascii_case(name));
            let matches =
                || args[2..].iter().any(|pattern| glob::matches_ignoring_case(pattern, name));
            if let Some(name) = exact.or_else(|| (listed && matches()).then_some(name)) {
                found.push((name, option.get(&config)));
            }
        }
    }
    cx.out.map(found.len());
    for (name, value) in found {
        cx.out.bulk(name);
        cx.out.bulk(value);
    }
    Ok(())
}

type NameAndValue<'a> = (&'a [u8], &'a [u8]);

fn pairs<'a>(words: Args<'a>) -> Result<Vec<NameAndValue<'a>>, Error> {
    match words.as_chunks() {
        (pairs, []) => Ok(pairs.iter().map(|[name, value]| (*name, *value)).collect()),
        _ => Err(Error::SYNTAX),
    }
}

fn set(cx: &mut Context, args: Args) -> Outcome {
    let allow_protected =
        cx.config.enable_protected_configs.admits(cx.client.handle.endpoints.peer);
    cx.engine.config.set(&pairs(&args[2..])?, allow_protected).map_err(Error::new)?;
    cx.engine.acl.follow_requirepass(&cx.engine.config);
    cx.out.ok();
    Ok(())
}

fn check(cx: &mut Context, args: Args) -> Outcome {
    let table = cx.engine.table();
    let report = slotwise_config::check(pairs(&args[2..])?, &|name, rules, config| {
        slotwise_engine::acl::check_declaration(name, rules, config, table)
    });
    cx.out.bulk(report.to_string());
    Ok(())
}

fn reset_statistics(cx: &mut Context, _: Args) -> Outcome {
    cx.engine.reset_stats();
    cx.out.ok();
    Ok(())
}

fn rewrite(cx: &mut Context, _: Args) -> Outcome {
    slotwise_runtime::process_local! {
        /// Held from reading the options to writing the file, so that the last writer has the newest.
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    }
    let _turn = ONE_AT_A_TIME.lock();
    let config = cx.engine.config.snapshot();
    let path = config.directives.file.as_ref();
    let path = path.ok_or(Error::fixed("ERR The server is running without a config file"))?;
    let line =
        |words: Vec<Vec<u8>>| words.iter().map(|word| quote(word)).collect::<Vec<_>>().join(" ");
    let users = match config.aclfile {
        Some(_) => Vec::new(),
        None => cx.engine.acl.users().values().map(|user| line(user.declaration())).collect(),
    };
    let old = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        read => read,
    };
    old.and_then(|old| replace_file(path, &slotwise_config::rewrite(&old, &config, &users)?))
        .map_err(|error| Error::new(format_args!("Rewriting config file: {error}")))?;
    cx.out.ok();
    Ok(())
}
