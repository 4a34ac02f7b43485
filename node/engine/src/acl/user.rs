//! A user, and the rules that describe one.

use ring::digest::{SHA256, digest};
use slotwise_resp::Args;

use super::RuleContext;
use super::denial::Denial;
use super::selector::{Selector, is_one_word};
use crate::spec::CommandSpec;

pub const DEFAULT_USER: &str = "default";

/// The texts are Redis's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownCommand,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    KeyAfterAll,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    ChannelAfterAll,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    ArgumentOfSubcommand,
    #[error("Unmatched parenthesis in acl selector")]
    OpenSelector,
}

/// A refused rule, by its place among those given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadRule {
    pub position: usize,
    pub problem: RuleError,
}

type PasswordHash = [u8; 32];

#[derive(Clone, Debug, PartialEq)]
pub struct User {
    pub name: String,
    /// Tells this user from a later one of the same name.
    pub(super) incarnation: u64,
    enabled: bool,
    needs_no_password: bool,
    /// Kept only to be shown: payloads are always checked in full.
    skips_sanitizing: bool,
    passwords: Vec<PasswordHash>,
    root: Selector,
    selectors: Vec<Selector>,
    unrestricted: bool,
}

pub fn valid_user_name(name: &[u8]) -> Option<&str> {
    str::from_utf8(name)
        .ok()
        .filter(|text| !text.is_empty() && is_one_word(name) && !text.contains(char::is_control))
}

fn hash_of(password: &[u8]) -> PasswordHash {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest(&SHA256, password).as_ref());
    hash
}

fn parse_hash(text: &[u8]) -> Result<PasswordHash, RuleError> {
    let mut hash = [0; 32];
    let valid =
        !text.iter().any(u8::is_ascii_uppercase) && hex::decode_to_slice(text, &mut hash).is_ok();
    valid.then_some(hash).ok_or(RuleError::BadHash)
}

impl User {
    /// Disabled, and allowed nothing.
    pub(super) fn new(name: &str, incarnation: u64, context: RuleContext) -> Self {
        Self {
            name: name.into(),
            incarnation,
            enabled: false,
            needs_no_password: false,
            skips_sanitizing: false,
            passwords: Vec::new(),
            root: Selector::new(context),
            selectors: Vec::new(),
            unrestricted: false,
        }
    }

    /// A selector may be one rule or be spread over several, from `(` to `)`.
    pub(super) fn with_rules(
        mut self,
        rules: &[&[u8]],
        context: RuleContext,
    ) -> Result<Self, BadRule> {
        let mut position = 0;
        while let rest @ [first, ..] = &rules[position..] {
            let bad = |problem| BadRule { position, problem };
            if first.starts_with(b"(") {
                let last = rest.iter().position(|rule| rule.ends_with(b")"));
                let last = last.ok_or(bad(RuleError::OpenSelector))?;
                self.add_selector(&rest[..=last].join(&b' '), context).map_err(bad)?;
                position += last;
            } else {
                self.apply(first, context).map_err(bad)?;
            }
            position += 1;
        }
        self.unrestricted = self.root.is_unrestricted();
        Ok(self)
    }

    fn add_selector(&mut self, text: &[u8], context: RuleContext) -> Result<(), RuleError> {
        let mut selector = Selector::new(context);
        for rule in
            text[1..text.len() - 1].split(|byte| *byte == b' ').filter(|rule| !rule.is_empty())
        {
            // Once saved, such a pattern would read as the end of the selector.
            if rule.ends_with(b")") {
                return Err(RuleError::Syntax);
            }
            selector.apply(rule, context.commands)?;
        }
        self.selectors.push(selector);
        Ok(())
    }

    fn apply(&mut self, rule: &[u8], context: RuleContext) -> Result<(), RuleError> {
        match rule.to_ascii_lowercase().as_slice() {
            b"" => {}
            b"on" => self.enabled = true,
            b"off" => self.enabled = false,
            b"sanitize-payload" => self.skips_sanitizing = false,
            b"skip-sanitize-payload" => self.skips_sanitizing = true,
            b"nopass" => self.set_only_password(None),
            b"resetpass" => (self.needs_no_password, self.passwords) = (false, Vec::new()),
            b"clearselectors" => self.selectors.clear(),
            b"reset" => *self = Self::new(&self.name, self.incarnation, context),
            [b'>', ..] => self.add_password(hash_of(&rule[1..])),
            [b'#', ..] => self.add_password(parse_hash(&rule[1..])?),
            [b'<', ..] => self.remove_password(hash_of(&rule[1..]))?,
            [b'!', ..] => self.remove_password(parse_hash(&rule[1..])?)?,
            _ => self.root.apply(rule, context.commands)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        self.needs_no_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), RuleError> {
        let position = self.passwords.iter().position(|own| *own == hash);
        self.passwords.remove(position.ok_or(RuleError::NoSuchPassword)?);
        Ok(())
    }

    pub(super) fn set_only_password(&mut self, password: Option<&[u8]>) {
        self.needs_no_password = password.is_none();
        self.passwords = password.map(hash_of).into_iter().collect();
    }

    pub fn needs_no_password(&self) -> bool {
        self.needs_no_password
    }

    pub(super) fn admits_anyone(&self) -> bool {
        self.enabled && self.needs_no_password
    }

    pub(super) fn accepts(&self, password: &[u8]) -> bool {
        let given = hash_of(password);
        // Without an early exit, the time taken says nothing about a stored hash.
        let differs =
            |own: &PasswordHash| own.iter().zip(given).fold(0, |bits, (a, b)| bits | (a ^ b));
        let known = self.passwords.iter().any(|own| std::hint::black_box(differs(own)) == 0);
        self.enabled && (self.needs_no_password || known)
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }

    #[inline]
    pub fn check<'a>(&self, command: &CommandSpec, args: Args<'a>) -> Result<(), Denial<'a>> {
        if self.unrestricted {
            return Ok(());
        }
        let mut furthest = Denial::Command;
        for selector in self.all_selectors() {
            match selector.check(command, args) {
                Ok(()) => return Ok(()),
                Err(denial) if denial.progress() > furthest.progress() => furthest = denial,
                Err(_) => {}
            }
        }
        Err(furthest)
    }

    /// Whatever its keys.
    pub fn may_run(&self, command: &CommandSpec) -> bool {
        self.unrestricted || self.all_selectors().any(|own| own.allows_command(command, &[]))
    }

    /// Whether a request may also read keys that it does not name, as `SORT … BY` does.
    pub fn may_read_any_key_in(&self, command: &CommandSpec, args: Args) -> bool {
        self.all_selectors().any(|own| own.reads_every_key() && own.check(command, args).is_ok())
    }

    pub fn allows_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        self.all_selectors().any(|selector| selector.allows_channel(channel, is_pattern))
    }

    pub fn root(&self) -> &Selector {
        &self.root
    }

    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.enabled { "on" } else { "off" }];
        flags.extend(self.needs_no_password.then_some("nopass"));
        flags.push(if self.skips_sanitizing {
            "skip-sanitize-payload"
        } else {
            "sanitize-payload"
        });
        flags
    }

    pub fn password_hashes(&self) -> impl ExactSizeIterator<Item = String> {
        self.passwords.iter().map(hex::encode)
    }

    /// The words of the `user` line that would make this user again.
    pub fn declaration(&self) -> Vec<Vec<u8>> {
        let mut words: Vec<Vec<u8>> = vec!["user".into(), self.name.as_str().into()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.password_hashes().map(|hash| format!("#{hash}").into()));
        words.extend(self.root.rules());
        for selector in &self.selectors {
            let text = [b"(", &selector.rules().join(&b' ')[..], b")"].concat();
            words.extend(text.split(|byte| *byte == b' ').map(Vec::from));
        }
        words
    }
}
