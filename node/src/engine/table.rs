//! The command table, gathered from the families of commands.

use std::sync::LazyLock;

use ahash::AHashMap;
use slotwise_resp::Args;

use super::parse::{Keyword, shown};
use super::{Command, Context, Error, Family, Flags, Outcome};

const LONGEST_NAME: usize = 64;

static TABLE: LazyLock<CommandTable> =
    LazyLock::new(|| CommandTable::new(crate::commands::FAMILIES));

/// Every command under its own name.
#[inline]
pub fn commands() -> &'static CommandTable {
    &TABLE
}

#[derive(Clone)]
pub struct CommandTable {
    by_name: AHashMap<&'static [u8], &'static Command>,
    by_id: Vec<&'static Command>,
}

impl CommandTable {
    /// A subcommand is a row named `parent|name`, in any family.
    fn new(families: &[&Family]) -> Self {
        let rows =
            families.iter().flat_map(|family| family.commands.iter().map(move |row| (family, row)));
        let rows = rows.map(|(family, row)| Command {
            group: family.group,
            categories: row.categories | family.categories,
            ..*row
        });
        let (subcommands, mut parents): (Vec<_>, Vec<_>) =
            rows.partition(|row| row.name.contains('|'));
        parents.sort_by_key(|parent| parent.name);

        let mut next_id = 0..;
        let mut complete = |row: Command| Command {
            id: next_id.next().unwrap_or_default(),
            categories: row.categories | row.implied_categories(),
            ..row
        };
        let mut table = Self { by_name: AHashMap::new(), by_id: Vec::new() };
        for parent in parents {
            let belongs = |row: &&Command| row.name.split('|').next() == Some(parent.name);
            let mut own: Vec<_> = subcommands.iter().filter(belongs).copied().collect();
            if !own.is_empty() {
                own.push(help_row(&parent));
            }
            own.sort_by_key(|row| row.name);
            let parent = complete(parent);
            let subcommands = own.into_iter().map(&mut complete).collect::<Vec<_>>().leak();
            let parent = &*Box::leak(Box::new(Command { subcommands, ..parent }));
            table.by_name.insert(parent.name.as_bytes(), parent);
            table.by_id.push(parent);
            table.by_id.extend(parent.subcommands);
        }
        table
    }

    /// Commands and subcommands, in the order of their ids.
    pub fn all(&self) -> &[&'static Command] {
        &self.by_id
    }

    pub fn top_level(&self) -> impl Iterator<Item = &'static Command> {
        self.by_id.iter().copied().filter(|command| !command.name.contains('|'))
    }

    #[inline]
    fn parent(&self, name: &[u8]) -> Option<&'static Command> {
        let mut buffer = [0; LONGEST_NAME];
        let lowered = buffer.get_mut(..name.len())?;
        lowered.iter_mut().zip(name).for_each(|(place, byte)| *place = byte.to_ascii_lowercase());
        self.by_name.get(&*lowered).copied()
    }

    /// Takes `get` and `config|get` alike.
    pub fn by_full_name(&self, name: &[u8]) -> Option<&'static Command> {
        let mut parts = name.splitn(2, |byte| *byte == b'|');
        let parent = self.parent(parts.next()?)?;
        parts.next().map_or(Some(parent), |name| subcommand(parent, name))
    }

    /// The row that a request names. Its arity is not checked.
    #[inline]
    pub fn find(&self, args: Args) -> Result<&'static Command, Error> {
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

fn subcommand(parent: &'static Command, name: &[u8]) -> Option<&'static Command> {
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

fn help_row(parent: &Command) -> Command {
    let name = format!("{}|help", parent.name).leak();
    let row = Command::new(name, 2, help, "Lists the subcommands.").flags(&[Flags::ANYTIME]);
    Command { group: parent.group, categories: parent.categories, ..row }
}

fn help(cx: &mut Context, _: Args) -> Outcome {
    let name = cx.command.name.trim_end_matches("|help");
    let subcommands =
        commands().parent(name.as_bytes()).map_or(&[][..], |parent| parent.subcommands);
    cx.out.array(1 + 2 * subcommands.len());
    let usage = "<subcommand> [<arg> [value] [opt] ...]. Subcommands are:";
    cx.out.simple(format!("{} {usage}", name.to_uppercase()));
    for row in subcommands {
        cx.out.simple(row.name[name.len() + 1..].to_uppercase());
        cx.out.simple(format!("    {}", row.summary));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_in_the_table_once() {
        for row in crate::commands::FAMILIES.iter().flat_map(|family| family.commands) {
            let found = commands().all().iter().filter(|command| command.name == row.name);
            assert_eq!(found.count(), 1, "{}", row.name);
            assert_eq!(row.name, row.name.to_lowercase());
        }
        assert!(commands().all().iter().enumerate().all(|(id, command)| command.id == id));
    }

    #[test]
    fn a_renamed_command_answers_only_to_its_new_name() {
        let renames = [("get".into(), "fetch".into()), ("set".into(), String::new())];
        let table = commands().renamed(&renames).unwrap();
        assert_eq!(table.find(&[b"FETCH"]).map(|command| command.name), Ok("get"));
        assert!(table.find(&[b"get"]).is_err() && table.find(&[b"set"]).is_err());
        assert!(commands().renamed(&[("get".into(), "set".into())]).is_err());
    }
}
