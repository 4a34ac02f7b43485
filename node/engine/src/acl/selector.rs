//! One set of commands, keys and channels. A request must fit inside a single selector.

use slotwise_config::PubsubDefault;
use slotwise_resp::Args;
use slotwise_types::glob;

use super::denial::Denial;
use super::{RuleContext, RuleError};
use crate::spec::{Categories, ChannelArguments, CommandSpec, CommandTable, Flags, KeyFlags};

#[derive(Clone, Debug, PartialEq)]
pub struct Selector {
    /// By command id.
    allowed: Vec<bool>,
    /// Commands that are allowed only with this first argument, as in `+select|0`.
    first_arguments: Vec<(usize, String)>,
    /// The rules that made `allowed`. The first is `+@all` or `-@all`.
    command_rules: Vec<String>,
    /// `None` for all.
    keys: Option<Vec<KeyPattern>>,
    channels: Option<Vec<Vec<u8>>>,
}

#[derive(Clone, Debug, PartialEq)]
struct KeyPattern {
    pattern: Vec<u8>,
    read: bool,
    write: bool,
}

pub fn category_named(name: &[u8]) -> Option<Categories> {
    let name = str::from_utf8(name).ok()?;
    Categories::from_name(&name.to_ascii_uppercase())
}

/// Users are saved as words on a line, so no word may hold what would split it.
pub(super) fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b))
}

impl Selector {
    pub(super) fn new(RuleContext { commands, channels }: RuleContext) -> Self {
        Self {
            allowed: vec![false; commands.all().len()],
            first_arguments: Vec::new(),
            command_rules: vec!["-@all".into()],
            keys: Some(Vec::new()),
            channels: (channels == PubsubDefault::ResetChannels).then(Vec::new),
        }
    }

    pub(super) fn apply(&mut self, rule: &[u8], commands: &CommandTable) -> Result<(), RuleError> {
        if !is_one_word(rule) {
            return Err(RuleError::Syntax);
        }
        match rule.to_ascii_lowercase().as_slice() {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" | b"+@all" => self.reset_commands(true),
            b"nocommands" | b"-@all" => self.reset_commands(false),
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => {
                let channels = self.channels.as_mut().ok_or(RuleError::ChannelAfterAll)?;
                if !channels.iter().any(|pattern| *pattern == rule[1..]) {
                    channels.push(rule[1..].to_vec());
                }
            }
            lowered @ [b'+' | b'-', ..] => {
                self.apply_command_rule(
                    str::from_utf8(lowered).map_err(|_| RuleError::UnknownCommand)?,
                    commands,
                )?;
            }
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn reset_commands(&mut self, allow: bool) {
        self.allowed.fill(allow);
        self.first_arguments.clear();
        self.command_rules = vec![if allow { "+@all" } else { "-@all" }.into()];
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let keys = self.keys.as_mut().ok_or(RuleError::KeyAfterAll)?;
        let tilde = memchr::memchr(b'~', rule).ok_or(RuleError::Syntax)?;
        let (read, write) = match rule[..tilde].to_ascii_uppercase().as_slice() {
            b"" | b"%RW" | b"%WR" => (true, true),
            b"%R" => (true, false),
            b"%W" => (false, true),
            _ => return Err(RuleError::Syntax),
        };
        let pattern = &rule[tilde + 1..];
        match keys.iter_mut().find(|known| known.pattern == pattern) {
            Some(known) => (known.read, known.write) = (known.read || read, known.write || write),
            None => keys.push(KeyPattern { pattern: pattern.to_vec(), read, write }),
        }
        // It is printed as `~*`, after which no other pattern could be read back.
        if keys.iter().any(|known| known.pattern == b"*" && known.read && known.write) {
            self.keys = None;
        }
        Ok(())
    }

    fn apply_command_rule(&mut self, rule: &str, commands: &CommandTable) -> Result<(), RuleError> {
        let (allow, name) = (rule.starts_with('+'), &rule[1..]);
        if let Some(category) = name.strip_prefix('@') {
            let category = category_named(category.as_bytes()).ok_or(RuleError::UnknownCommand)?;
            for command in commands.all().iter().filter(|row| row.categories.intersects(category)) {
                self.set_allowed(command, allow);
            }
        } else if let Some(command) = commands.by_full_name(name.as_bytes()) {
            self.set_allowed(command, allow);
        } else {
            let (parent, argument) =
                name.rsplit_once('|').filter(|_| allow).ok_or(RuleError::UnknownCommand)?;
            self.allow_first_argument(parent, argument, commands)?;
        }
        let is_superseded = |old: &str| {
            old[1..].strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('|'))
        };
        self.command_rules.retain(|old| !is_superseded(old));
        self.command_rules.push(rule.into());
        Ok(())
    }

    fn set_allowed(&mut self, command: &CommandSpec, allow: bool) {
        self.allowed[command.id] = allow;
        self.first_arguments.retain(|(id, _)| *id != command.id);
        command.subcommands.iter().for_each(|subcommand| self.allowed[subcommand.id] = allow);
    }

    fn allow_first_argument(
        &mut self,
        name: &str,
        argument: &str,
        commands: &CommandTable,
    ) -> Result<(), RuleError> {
        let command = commands.by_full_name(name.as_bytes()).ok_or(RuleError::UnknownCommand)?;
        if name.contains('|') {
            return Err(RuleError::ArgumentOfSubcommand);
        } else if argument.is_empty() {
            return Err(RuleError::Syntax);
        } else if !command.subcommands.is_empty() {
            return Err(RuleError::UnknownCommand);
        }
        let entry = (command.id, argument.to_owned());
        if !self.first_arguments.contains(&entry) {
            self.first_arguments.push(entry);
        }
        Ok(())
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.keys.is_none()
            && self.channels.is_none()
            && self.allowed.iter().all(|allowed| *allowed)
    }

    pub(super) fn check<'a>(
        &self,
        command: &CommandSpec,
        args: Args<'a>,
    ) -> Result<(), Denial<'a>> {
        if !self.allows_command(command, args) {
            return Err(Denial::Command);
        }
        if let Some(patterns) = &self.keys {
            let mut refused = None;
            command.for_each_key(args, |key, flags| {
                if refused.is_none() && !allows_key(patterns, key, flags) {
                    refused = Some(Denial::Key(key));
                }
            });
            refused.map_or(Ok(()), Err)?;
        }
        let (channels, are_patterns) = match command.channels {
            _ if self.channels.is_none() => return Ok(()),
            ChannelArguments::None => return Ok(()),
            ChannelArguments::First => (args.get(1..2), false),
            ChannelArguments::All => (args.get(1..), false),
            ChannelArguments::AllAsPatterns => (args.get(1..), true),
        };
        let refused = channels
            .into_iter()
            .flatten()
            .find(|channel| !self.allows_channel(channel, are_patterns));
        refused.map_or(Ok(()), |channel| Err(Denial::Channel(channel)))
    }

    pub(super) fn allows_command(&self, command: &CommandSpec, args: Args) -> bool {
        let by_argument = |(id, argument): &(usize, String)| {
            *id == command.id
                && args.get(1).is_some_and(|own| own.eq_ignore_ascii_case(argument.as_bytes()))
        };
        self.allowed[command.id]
            || command.flags.contains(Flags::NO_AUTH)
            || self.first_arguments.iter().any(by_argument)
    }

    /// A subscriber's pattern has to be one of the user's own, letter for letter.
    pub(super) fn allows_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        let allows =
            |own: &Vec<u8>| if is_pattern { own == channel } else { glob::matches(own, channel) };
        self.channels.as_ref().is_none_or(|patterns| patterns.iter().any(allows))
    }

    pub(super) fn reads_every_key(&self) -> bool {
        self.keys.as_ref().is_none_or(|keys| keys.iter().any(|key| key.read && key.pattern == b"*"))
    }

    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        self.command_rules.iter().map(|rule| rule.as_bytes().to_vec()).collect()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let rule = |key: &KeyPattern| {
            let prefix: &[u8] = match (key.read, key.write) {
                (true, true) => b"~",
                (true, false) => b"%R~",
                (false, _) => b"%W~",
            };
            [prefix, &key.pattern].concat()
        };
        self.keys.as_ref().map_or(vec![b"~*".to_vec()], |keys| keys.iter().map(rule).collect())
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let rule = |pattern: &Vec<u8>| [b"&", &pattern[..]].concat();
        self.channels.as_ref().map_or(vec![b"&*".to_vec()], |all| all.iter().map(rule).collect())
    }

    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let reset = self.channels.iter().map(|_| b"resetchannels".to_vec()).collect();
        [self.key_rules(), reset, self.channel_rules(), self.command_rules()].concat()
    }
}

fn allows_key(patterns: &[KeyPattern], key: &[u8], flags: KeyFlags) -> bool {
    let reads = flags.contains(KeyFlags::ACCESS);
    let writes = flags.intersects(KeyFlags::INSERT | KeyFlags::UPDATE | KeyFlags::DELETE);
    flags.contains(KeyFlags::NOT_KEY)
        || patterns.iter().any(|own| {
            (own.read || !reads) && (own.write || !writes) && glob::matches(&own.pattern, key)
        })
}
