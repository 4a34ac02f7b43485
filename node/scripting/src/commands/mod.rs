//! The scripting commands.

mod eval;
mod function;

use slotwise_engine::prelude::*;

const RUNS: Flags = (Flags::NOSCRIPT.union(Flags::STALE))
    .union(Flags::RUNS_LUA)
    .union(Flags::SKIP_MONITOR)
    .union(Flags::NO_MANDATORY_KEYS);
const MAY_WRITE: &[Flags] = &[RUNS, Flags::MAY_REPLICATE];
const READS: &[Flags] = &[RUNS, Flags::READONLY];
const WRITTEN_KEYS: &[KeySpec] = &[KeySpec::counted(2, KeyFlags::READS_AND_UPDATES)];
const READ_KEYS: &[KeySpec] = &[KeySpec::counted(2, KeyFlags::READS)];
const EVERY_NODE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];
const EVERY_SHARD: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];
const ANY_SHARD: &[&str] = &["request_policy:all_shards", "response_policy:one_succeeded"];

#[rustfmt::skip]
pub const SCRIPTING: Family = Family {
    group: "scripting",
    categories: Categories::SCRIPTING,
    commands: &[
        Command::new("eval", -3, eval::by_source, "Runs a Lua script.")
            .flags(MAY_WRITE).keys(WRITTEN_KEYS).find_flags(eval::flags_by_source),
        Command::new("eval_ro", -3, eval::by_source, "Runs a Lua script that only reads.")
            .flags(READS).keys(READ_KEYS).find_flags(eval::flags_by_source),
        Command::new("evalsha", -3, eval::by_sha, "Runs a cached script.")
            .flags(MAY_WRITE).keys(WRITTEN_KEYS).find_flags(eval::flags_by_sha),
        Command::new("evalsha_ro", -3, eval::by_sha, "Runs a cached script that only reads.")
            .flags(READS).keys(READ_KEYS).find_flags(eval::flags_by_sha),
        Command::container("script", "Manages the script cache."),
        Command::new("script|debug", 3, eval::debug, "Accepts only NO: there is no debugger.")
            .flags(&[Flags::NOSCRIPT]),
        Command::new("script|exists", -3, eval::exists, "Says which scripts are cached.")
            .flags(&[Flags::NOSCRIPT])
            .tips(&["request_policy:all_shards", "response_policy:agg_logical_and"]),
        Command::new("script|flush", -2, eval::flush, "Empties the script cache.")
            .flags(&[Flags::NOSCRIPT]).tips(EVERY_NODE),
        Command::new("script|kill", 2, eval::kill, "Ends a running script that has not written.")
            .flags(&[Flags::NOSCRIPT, Flags::ALLOW_BUSY]).tips(ANY_SHARD),
        Command::new("script|load", 3, eval::load, "Caches a script.")
            .flags(&[Flags::NOSCRIPT, Flags::STALE, Flags::RUNS_LUA, Flags::KEEPS_ARGS]).tips(EVERY_NODE),
        Command::new("fcall", -3, function::call, "Runs a function.")
            .flags(MAY_WRITE).keys(WRITTEN_KEYS).find_flags(function::flags),
        Command::new("fcall_ro", -3, function::call, "Runs a function that only reads.")
            .flags(READS).keys(READ_KEYS).find_flags(function::flags),
        Command::container("function", "Manages function libraries."),
        Command::new("function|delete", 3, function::delete, "Deletes a library.")
            .flags(&[Flags::NOSCRIPT, Flags::WRITE, Flags::WRITES_FUNCTIONS]).tips(EVERY_SHARD),
        Command::new("function|dump", 2, function::dump, "Returns all libraries as a payload.")
            .flags(&[Flags::NOSCRIPT]),
        Command::new("function|flush", -2, function::flush, "Deletes all libraries.")
            .flags(&[Flags::NOSCRIPT, Flags::WRITE, Flags::WRITES_FUNCTIONS]).tips(EVERY_SHARD),
        Command::new("function|kill", 2, function::kill, "Ends a running function that has not written.")
            .flags(&[Flags::NOSCRIPT, Flags::ALLOW_BUSY]).tips(ANY_SHARD),
        Command::new("function|list", -2, function::list, "Describes the libraries.")
            .flags(&[Flags::NOSCRIPT]).tips(&["nondeterministic_output_order"]),
        Command::new("function|load", -3, function::load, "Creates or replaces a library.")
            .flags(&[Flags::NOSCRIPT, Flags::GROWS, Flags::RUNS_LUA, Flags::WRITES_FUNCTIONS]).tips(EVERY_SHARD),
        Command::new("function|restore", -3, function::restore, "Loads the libraries of a payload.")
            .flags(&[Flags::NOSCRIPT, Flags::GROWS, Flags::RUNS_LUA, Flags::WRITES_FUNCTIONS]).tips(EVERY_SHARD),
        Command::new("function|stats", 2, function::statistics, "Describes the running function and counts the libraries.")
            .flags(&[Flags::NOSCRIPT, Flags::ALLOW_BUSY])
            .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"]),
    ],
};

/// Splits what follows the count of keys.
fn input<'a>(args: Args<'a>, key_count: i64) -> Result<super::lua::ScriptInput<'a>, Error> {
    let key_count =
        usize::try_from(key_count).map_err(|_| Error::new("Number of keys can't be negative"))?;
    let (keys, arguments) = args[3..]
        .split_at_checked(key_count)
        .ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))?;
    Ok(super::lua::ScriptInput { keys, arguments })
}

fn is_flush_mode(word: &[u8]) -> bool {
    word.is("sync") || word.is("async")
}
