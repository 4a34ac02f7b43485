//! Finds a command by its name.

use slotwise_log::Scope;
use slotwise_resp::Args;
use slotwise_runtime::collections::HashMap;
use slotwise_types::Slot;

use super::{CommandSpec, Flags};
use crate::error::Error;
use crate::parse::{Keyword, shown};

const LONGEST_NAME: usize = 64;

#[derive(Clone)]
pub struct CommandTable {
    by_name: HashMap<&'static [u8], &'static CommandSpec>,
    by_id: Vec<&'static CommandSpec>,
}

impl CommandTable {
    /// A subcommand is a row named `parent|name`. Each parent of one is given `HELP`.
    pub(crate) fn new(rows: impl Iterator<Item = CommandSpec>) -> Self {
        let (subcommands, mut parents): (Vec<_>, Vec<_>) =
            rows.partition(|row| row.name.contains('|'));
        parents.sort_by_key(|parent| parent.name.as_str());

        let mut next_id = 0..;
        let mut complete = |row: CommandSpec| CommandSpec {
            id: next_id.next().unwrap_or_default(),
            categories: row.categories | row.implied_categories(),
            ..row
        };
        let mut table = Self { by_name: HashMap::default(), by_id: Vec::new() };
        for parent in parents {
            let belongs = |row: &&CommandSpec| row.name.split('|').next() == Some(&*parent.name);
            let mut own: Vec<_> = subcommands.iter().filter(belongs).copied().collect();
            if !own.is_empty() {
                own.push(help_row(&parent));
            }
            own.sort_by_key(|row| row.name.as_str());
            let parent = complete(parent);
            let subcommands = own.into_iter().map(&mut complete).collect::<Vec<_>>().leak();
            let parent = &*Box::leak(Box::new(CommandSpec { subcommands, ..parent }));
            table.by_name.insert(parent.name.as_bytes(), parent);
            table.by_id.push(parent);
            table.by_id.extend(parent.subcommands);
        }
        table
    }

    /// Commands and subcommands, in the order of their ids.
    pub fn all(&self) -> &[&'static CommandSpec] {
        &self.by_id
    }

    pub fn top_level(&self) -> impl Iterator<Item = &'static CommandSpec> {
        self.by_id.iter().copied().filter(|command| !command.name.contains('|'))
    }

    #[inline]
    fn parent(&self, name: &[u8]) -> Option<&'static CommandSpec> {
        let mut buffer = [0; LONGEST_NAME];
        let lowered = buffer.get_mut(..name.len())?;
        lowered.iter_mut().zip(name).for_each(|(place, byte)| *place = byte.to_ascii_lowercase());
        self.by_name.get(&*lowered).copied()
    }

    /// Takes `get` and `config|get` alike.
    pub fn by_full_name(&self, name: &[u8]) -> Option<&'static CommandSpec> {
        let mut parts = name.splitn(2, |byte| *byte == b'|');
        let parent = self.parent(parts.next()?)?;
        parts.next().map_or(Some(parent), |name| subcommand(parent, name))
    }

    /// The row that a request names. Its arity is not checked.
    #[inline]
    pub fn find(&self, args: Args) -> Result<&'static CommandSpec, Error> {
        let parent = args.first().and_then(|name| self.parent(name));
        let parent = parent.ok_or_else(|| unknown_command(args))?;
        match args.get(1) {
            Some(name) if !parent.subcommands.is_empty() => {
                subcommand(parent, name).ok_or_else(|| {
                    let (name, parent) = (shown(name), parent.name.to_uppercase());
                    Error::new(format_args!("unknown subcommand '{name}'. Try {parent} HELP."))
                })
            }
            _ => Ok(parent),
        }
    }

    /// The slots that a logged command changes. One that is not known may have changed any.
    pub fn written_slots(&self, args: Args) -> Scope {
        let Ok(command) = self.find(args) else { return Scope::Many };
        // Its keys count even if it is no `WRITE`: `PFCOUNT` is logged for the count that it caches.
        let mut scope = Scope::Nothing;
        command.for_each_key(args, |key, _| scope = scope.union(Scope::One(Slot::of_key(key))));
        let writes_keys = command.flags.contains(Flags::WRITE)
            && !command.flags.contains(Flags::WRITES_FUNCTIONS);
        // A write that names no key, such as `FLUSHALL`, reaches them all.
        if writes_keys && scope == Scope::Nothing { Scope::Many } else { scope }
    }

    /// The table that clients see under `rename-command`. An empty new name removes the command.
    pub fn renamed(&self, renames: &[(String, String)]) -> Result<Self, String> {
        let mut table = self.clone();
        for (old, new) in renames {
            let command = table.by_name.remove(old.as_bytes());
            let command =
                command.ok_or_else(|| format!("rename-command: there is no command '{old}'"))?;
            if new.len() > LONGEST_NAME {
                return Err(format!(
                    "rename-command: the new name of '{old}' is over {LONGEST_NAME} bytes"
                ));
            }
            if !new.is_empty()
                && table.by_name.insert(new.clone().leak().as_bytes(), command).is_some()
            {
                return Err(format!("rename-command: the new name of '{old}' is taken"));
            }
        }
        Ok(table)
    }
}

fn subcommand(parent: &'static CommandSpec, name: &[u8]) -> Option<&'static CommandSpec> {
    parent.subcommands.iter().find(|row| name.is(&row.name[parent.name.len() + 1..]))
}

#[cold]
fn unknown_command(args: Args) -> Error {
    let mut quoted = String::new();
    for arg in args.iter().skip(1) {
        let Some(room @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
        quoted += &format!("'{}' ", shown(&arg[..arg.len().min(room)]));
    }
    let name = shown(args.first().copied().unwrap_or_default());
    Error::new(format_args!("unknown command '{name}', with args beginning with: {quoted}"))
}

fn help_row(parent: &CommandSpec) -> CommandSpec {
    let row = CommandSpec::new(format!("{}|help", parent.name).leak(), 2, "Lists the subcommands.");
    CommandSpec { flags: Flags::ANYTIME, group: parent.group, categories: parent.categories, ..row }
}
