//! Users as the configuration and the `aclfile` declare them.

use std::path::PathBuf;
use std::sync::Arc;

use slotwise_config as config;
use slotwise_config::{Config, Secret, quote};
use slotwise_runtime::fs;

use super::{BadRule, DEFAULT_USER, RuleContext, User, Users, valid_user_name};
use crate::spec::CommandTable;

const NO_FILE: &str = "This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order to store users in the Redis configuration.";

pub(super) fn initial_users(config: &Config, commands: &CommandTable) -> Result<Users, String> {
    if config.aclfile.is_some() {
        return read(config, commands);
    }
    let mut users = Users::new();
    for line in &config.directives.users {
        let rules: Vec<_> = line.rules.iter().map(Secret::expose).collect();
        declare(&mut users, line.name.as_bytes(), &rules, config, commands)?;
    }
    with_default_user(users, config, commands)
}

pub fn check_declaration(
    name: &[u8],
    rules: &[&[u8]],
    config: &Config,
    commands: &CommandTable,
) -> Result<(), String> {
    declare(&mut Users::new(), name, rules, config, commands)
}

/// Errors go to the log, so they quote no rule that could be a password.
fn declare(
    users: &mut Users,
    name: &[u8],
    rules: &[&[u8]],
    config: &Config,
    commands: &CommandTable,
) -> Result<(), String> {
    let name = valid_user_name(name).ok_or("Usernames can't contain spaces or null characters")?;
    let context = RuleContext::new(config, commands);
    let user = User::new(name, 0, context).with_rules(rules, context);
    let user = user.map_err(|BadRule { position, problem }| match rules[position] {
        rule @ [b'+' | b'-', ..] => format!("user '{name}', rule {}: {problem}", quote(rule)),
        _ => format!("user '{name}', rule number {}: {problem}", position + 1),
    })?;
    match users.insert(name.into(), Arc::new(user)) {
        Some(_) => Err(format!("Duplicate user '{name}' found")),
        None => Ok(()),
    }
}

fn with_default_user(
    mut users: Users,
    config: &Config,
    commands: &CommandTable,
) -> Result<Users, String> {
    if !users.contains_key(DEFAULT_USER) {
        let password = match &config.requirepass {
            Some(password) => [b">", password.expose()].concat(),
            None => b"nopass".to_vec(),
        };
        let rules: [&[u8]; 5] = [b"on", &password, b"~*", b"&*", b"+@all"];
        declare(&mut users, DEFAULT_USER.as_bytes(), &rules, config, commands)?;
    }
    Ok(users)
}

fn path(config: &Config) -> Result<PathBuf, String> {
    Ok(config.in_dir(config.aclfile.as_ref().ok_or(NO_FILE)?))
}

/// Unlike `redis.conf`, this format has no quoting.
pub(super) fn read(config: &Config, commands: &CommandTable) -> Result<Users, String> {
    let path = path(config)?;
    let text = fs::read(&path).map_err(|error| {
        format!("Error loading ACLs, opening file '{}': {error}", path.display())
    })?;
    let mut users = Users::new();
    for (number, line) in (1..).zip(config::lines(&text)) {
        let words: Vec<_> =
            line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
        match words[..] {
            [] | [[b'#', ..], ..] => Ok(()),
            [b"user", name, ref rules @ ..] => declare(&mut users, name, rules, config, commands),
            _ => Err("should start with user keyword followed by the username".into()),
        }
        .map_err(|problem| format!("{}:{number}: {problem}", path.display()))?;
    }
    with_default_user(users, config, commands)
}

pub(super) fn write(config: &Config, users: &Users) -> Result<(), String> {
    let path = path(config)?;
    let line = |user: &Arc<User>| [user.declaration().join(&b' '), vec![b'\n']].concat();
    config::replace_file(&path, &users.values().flat_map(line).collect::<Vec<_>>()).map_err(
        |error| {
            format!("There was an error trying to save the ACLs to {}: {error}", path.display())
        },
    )
}
