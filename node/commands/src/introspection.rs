//! `COMMAND`: the command table, as clients read it to route their requests.

use slotwise_engine::prelude::*;
use slotwise_engine::{Begin, CommandTable, Extent};
use slotwise_types::glob;

const ANYTIME: &[Flags] = &[Flags::ANYTIME];
const UNORDERED: &[&str] = &["nondeterministic_output_order"];

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "server", categories: Categories::CONNECTION, commands: &[
    Command::new("command", -1, info, "Describes every command.").flags(ANYTIME).tips(UNORDERED),
    Command::new("command|count", 2, count, "Counts the commands.").flags(ANYTIME),
    Command::new("command|docs", -2, docs, "Returns commands' summaries.").flags(ANYTIME).tips(UNORDERED),
    Command::new("command|getkeys", -3, |cx, args| getkeys(cx, args, false), "Finds a request's keys.").flags(ANYTIME),
    Command::new("command|getkeysandflags", -3, |cx, args| getkeys(cx, args, true), "Finds a request's keys, and what it does to each.").flags(ANYTIME),
    Command::new("command|info", -2, info, "Describes commands.").flags(ANYTIME).tips(UNORDERED),
    Command::new("command|list", -2, list, "Lists the commands' names.").flags(ANYTIME).tips(UNORDERED),
]};

fn count(cx: &mut Context, _: Args) -> Outcome {
    cx.out.integer(cx.engine.table().top_level().count());
    Ok(())
}

/// The commands that the request names, or all of them.
fn chosen(table: &CommandTable, args: Args) -> Vec<Option<&'static CommandSpec>> {
    match args.get(2..) {
        None | Some([]) => table.top_level().map(Some).collect(),
        Some(names) => names.iter().map(|name| table.by_full_name(name)).collect(),
    }
}

fn info(cx: &mut Context, args: Args) -> Outcome {
    let chosen = chosen(cx.engine.table(), args);
    cx.out.array(chosen.len());
    for command in chosen {
        match command {
            Some(command) => write_info(cx.out, command),
            None => cx.out.null(),
        }
    }
    Ok(())
}

fn write_names(out: &mut Reply, names: Vec<String>) {
    out.set(names.len());
    names.iter().for_each(|name| out.simple(name));
}

fn write_info(out: &mut Reply, command: &CommandSpec) {
    let (legacy, movable) = legacy_range(command.key_specs);
    let public =
        command.flags.iter_names().filter(|(_, flag)| flag.bits() < Flags::MAY_REPLICATE.bits());
    let mut flags: Vec<_> = public.map(|(name, _)| name.to_lowercase()).collect();
    flags.extend(movable.then(|| "movablekeys".into()));
    out.array(10);
    out.bulk(command.name);
    out.integer(command.arity);
    write_names(out, flags);
    legacy.into_iter().for_each(|number| out.integer(number));
    write_names(
        out,
        command
            .categories
            .iter_names()
            .map(|(name, _)| format!("@{}", name.to_lowercase()))
            .collect(),
    );
    out.set(command.tips.len());
    command.tips.iter().for_each(|tip| out.bulk(tip));
    out.set(command.key_specs.len());
    command.key_specs.iter().for_each(|spec| write_key_spec(out, spec));
    out.array(command.subcommands.len());
    command.subcommands.iter().for_each(|subcommand| write_info(out, subcommand));
}

/// First key, last key and step, as older clients read them, and whether those miss any key.
fn legacy_range(specs: &[KeySpec]) -> ([isize; 3], bool) {
    let (mut range, mut movable) = (None::<[isize; 3]>, false);
    for spec in specs {
        movable |= spec.flags.contains(KeyFlags::INCOMPLETE);
        let (Begin::Index(first), Extent::Range { last, step, .. }) = (spec.begin, spec.extent)
        else {
            movable = true;
            continue;
        };
        let (first, step) = (first as isize, step as isize);
        let last = if last < 0 { last } else { first + last };
        match &mut range {
            None => range = Some([first, last, step]),
            Some([_, end, 1]) if *end + 1 == first && step == 1 => *end = last,
            Some(_) => movable = true,
        }
    }
    (range.unwrap_or_default(), movable)
}

fn write_key_flags(out: &mut Reply, flags: KeyFlags) {
    let spell =
        |(name, _): (&str, _)| if name.len() == 2 { name.to_owned() } else { name.to_lowercase() };
    write_names(out, flags.iter_names().map(spell).collect());
}

fn write_key_spec(out: &mut Reply, spec: &KeySpec) {
    fn step(
        out: &mut Reply,
        name: &str,
        kind: &str,
        keyword: Option<&str>,
        numbers: &[(&str, isize)],
    ) {
        out.bulk(name);
        out.map(2);
        ["type", kind, "spec"].iter().for_each(|text| out.bulk(text));
        out.map(numbers.len() + keyword.iter().len());
        if let Some(keyword) = keyword {
            out.bulk("keyword");
            out.bulk(keyword.to_uppercase());
        }
        for (name, number) in numbers {
            out.bulk(name);
            out.integer(*number);
        }
    }

    out.map(3);
    out.bulk("flags");
    write_key_flags(out, spec.flags);
    match spec.begin {
        Begin::Index(index) => {
            step(out, "begin_search", "index", None, &[("index", index as isize)])
        }
        Begin::Keyword { word, from } => {
            step(out, "begin_search", "keyword", Some(word), &[("startfrom", from)])
        }
        Begin::Unknown => step(out, "begin_search", "unknown", None, &[]),
    }
    let (kind, numbers): (_, &[_]) = match (spec.begin, spec.extent) {
        (Begin::Unknown, _) => ("unknown", &[]),
        (_, Extent::Range { last, step, limit }) => {
            ("range", &[("lastkey", last), ("keystep", step as isize), ("limit", limit as isize)])
        }
        (_, Extent::Counted) => ("keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]),
    };
    step(out, "find_keys", kind, None, numbers);
}

fn docs(cx: &mut Context, args: Args) -> Outcome {
    write_docs(cx.out, &chosen(cx.engine.table(), args).into_iter().flatten().collect::<Vec<_>>());
    Ok(())
}

fn write_docs(out: &mut Reply, commands: &[&CommandSpec]) {
    out.map(commands.len());
    for command in commands {
        out.bulk(command.name);
        out.map(if command.subcommands.is_empty() { 2 } else { 3 });
        ["summary", command.summary, "group", &command.group]
            .iter()
            .for_each(|text| out.bulk(text));
        if !command.subcommands.is_empty() {
            out.bulk("subcommands");
            write_docs(out, &command.subcommands.iter().collect::<Vec<_>>());
        }
    }
}

fn list(cx: &mut Context, args: Args) -> Outcome {
    let mut chosen = cx.engine.table().all().to_vec();
    match args[2..] {
        [] => {}
        [word, kind, value] if word.is("filterby") => match kind {
            _ if kind.is("module") => chosen.clear(),
            _ if kind.is("pattern") => {
                chosen.retain(|command| glob::matches_ignoring_case(value, command.name.as_bytes()))
            }
            _ if kind.is("aclcat") => {
                let category =
                    Categories::from_name(&parse::shown(value).to_uppercase()).unwrap_or_default();
                chosen.retain(|command| command.categories.intersects(category));
            }
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    }
    cx.out.bulks(chosen.iter().map(|command| command.name));
    Ok(())
}

fn getkeys(cx: &mut Context, args: Args, with_flags: bool) -> Outcome {
    let request = &args[2..];
    let command =
        cx.engine.commands.find(request).map_err(|_| Error::new("Invalid command specified"))?;
    if command.key_specs.iter().all(|spec| spec.flags.contains(KeyFlags::NOT_KEY)) {
        return Err(Error::new("The command has no key arguments"));
    }
    if !command.accepts(request.len()) {
        return Err(Error::new("Invalid number of arguments specified for command"));
    }
    let mut keys = Vec::new();
    command.for_each_key(request, |key, flags| keys.push((key, flags)));
    if keys.is_empty() && !command.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(Error::new("Invalid arguments specified for command"));
    }
    cx.out.array(keys.len());
    for (key, flags) in keys {
        if with_flags {
            cx.out.array(2);
        }
        cx.out.bulk(key);
        if with_flags {
            write_key_flags(cx.out, flags);
        }
    }
    Ok(())
}
