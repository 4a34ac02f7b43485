//! A row of the command table, which stands beside its handler.

use slotwise_resp::Args;
use slotwise_runtime::collections::HashMap;

use super::{Context, Engine};
use crate::error::{Error, Outcome};
use crate::spec::{
    Categories, ChannelArguments, CommandSpec, CommandTable, Flags, KeyFinder, KeySpec, Name,
};

/// Runs with its arity checked and its keys' slot locked. On an error, whatever it has written
/// to `cx.out` is discarded.
pub type Handler = fn(cx: &mut Context, args: Args) -> Outcome;

/// The flags of one request, where they depend on more than the command: a script's, say.
type FlagFinder = fn(engine: &Engine, args: Args, declared: Flags) -> Flags;

/// Commands that share a group in the documentation, and ACL categories.
pub struct Family {
    pub group: &'static str,
    pub categories: Categories,
    pub commands: &'static [Command],
}

#[derive(Clone, Copy)]
pub struct Command {
    pub spec: CommandSpec,
    code: Code,
}

#[derive(Clone, Copy)]
struct Code {
    run: Handler,
    flag_finder: Option<FlagFinder>,
}

impl Command {
    pub const fn new(name: &'static str, arity: i32, run: Handler, summary: &'static str) -> Self {
        Self { spec: CommandSpec::new(name, arity, summary), code: Code { run, flag_finder: None } }
    }

    /// A command that is nothing without a subcommand. The table gives it `HELP`.
    pub const fn container(name: &'static str, summary: &'static str) -> Self {
        Self::new(name, -2, |_, _| Err(Error::SYNTAX), summary)
    }

    pub const fn flags(mut self, mut flags: &[Flags]) -> Self {
        while let [first, rest @ ..] = flags {
            self.spec.flags = self.spec.flags.union(*first);
            flags = rest;
        }
        self
    }

    /// Categories besides the family's and those that the flags imply.
    pub const fn acl(mut self, mut categories: &[Categories]) -> Self {
        while let [first, rest @ ..] = categories {
            self.spec.categories = self.spec.categories.union(*first);
            categories = rest;
        }
        self
    }

    pub const fn keys(mut self, key_specs: &'static [KeySpec]) -> Self {
        self.spec.key_specs = key_specs;
        self
    }

    /// The key specs then serve `COMMAND INFO` alone.
    pub const fn find_keys(mut self, finder: KeyFinder) -> Self {
        self.spec.key_finder = Some(finder);
        self
    }

    pub const fn find_flags(mut self, finder: FlagFinder) -> Self {
        self.code.flag_finder = Some(finder);
        self
    }

    pub const fn slot_argument(mut self, position: usize) -> Self {
        self.spec.slot_argument = Some(position);
        self
    }

    pub const fn channels(mut self, channels: ChannelArguments) -> Self {
        self.spec.channels = channels;
        self
    }

    pub const fn tips(mut self, tips: &'static [&'static str]) -> Self {
        self.spec.tips = tips;
        self
    }

    pub const fn secret_from(mut self, position: usize) -> Self {
        self.spec.secret_from = position;
        self
    }

    pub const fn secret_when(mut self, is_secret: fn(Args, usize) -> bool) -> Self {
        self.spec.secret_when = is_secret;
        self
    }
}

/// The commands of all layers.
pub struct Commands {
    table: CommandTable,
    /// By the command's id.
    code: Box<[Code]>,
}

impl Commands {
    pub fn new<'a>(families: impl IntoIterator<Item = &'a Family>) -> Self {
        let (mut specs, mut by_name) = (Vec::new(), HashMap::default());
        for family in families {
            for Command { spec, code } in family.commands {
                let categories = spec.categories | family.categories;
                specs.push(CommandSpec { group: Name::new(family.group), categories, ..*spec });
                by_name.insert(spec.name.as_str(), *code);
            }
        }
        let table = CommandTable::new(specs.into_iter());
        // The only rows that the table adds are those of `HELP`.
        let help = Code { run: help, flag_finder: None };
        let code = table
            .all()
            .iter()
            .map(|spec| *by_name.get(spec.name.as_str()).unwrap_or(&help))
            .collect();
        Self { table, code }
    }

    #[inline]
    pub fn table(&self) -> &CommandTable {
        &self.table
    }

    #[inline]
    pub(super) fn handler(&self, command: &CommandSpec) -> Handler {
        self.code[command.id].run
    }

    /// The flags of one request.
    #[inline]
    pub(super) fn flags(&self, engine: &Engine, command: &CommandSpec, args: Args) -> Flags {
        let finder = self.code[command.id].flag_finder;
        finder.map_or(command.flags, |find| find(engine, args, command.flags))
    }
}

fn help(cx: &mut Context, _: Args) -> Outcome {
    let name = cx.command.name.trim_end_matches("|help");
    let parent = cx.engine.table().by_full_name(name.as_bytes());
    let subcommands = parent.map_or(&[][..], |parent| parent.subcommands);
    cx.out.array(1 + 2 * subcommands.len());
    let usage = "<subcommand> [<arg> [value] [opt] ...]. Subcommands are:";
    cx.out.simple(format!("{} {usage}", name.to_uppercase()));
    for row in subcommands {
        cx.out.simple(row.name[name.len() + 1..].to_uppercase());
        cx.out.simple(format!("    {}", row.summary));
    }
    Ok(())
}
