//! Checks options without applying them, for `--check-config` and `CONFIG CHECK`.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;

use serde_json::{Map, Value, json};

use super::load::{Directive, group_arguments};
use super::{Config, OptionFlags, OptionSpec, all_options, find_option};

/// Checks a `user` directive's name and rules, which only the command table can do.
pub type UserCheck<'a> = &'a dyn Fn(&[u8], &[&[u8]], &Config) -> Result<(), String>;

/// Displays as one JSON object.
#[derive(Default)]
pub struct CheckReport {
    options: Map<String, Value>,
    malformed: Option<String>,
}

impl CheckReport {
    pub fn is_ok(&self) -> bool {
        self.malformed.is_none() && self.options.values().all(|entry| entry.get("error").is_none())
    }
}

impl fmt::Display for CheckReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut report = json!({ "ok": self.is_ok(), "options": self.options });
        if let Some(problem) = &self.malformed {
            report["error"] = problem.as_str().into();
        }
        report.fmt(f)
    }
}

/// Checks names and values. With none, describes every option.
pub fn check<'a>(
    pairs: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
    check_user: UserCheck,
) -> CheckReport {
    let directive =
        |(name, value): (&[u8], &[u8])| Directive { name: name.into(), values: vec![value.into()] };
    check_all(&pairs.into_iter().map(directive).collect::<Vec<_>>(), check_user)
}

/// The same for `--name value…` arguments.
pub fn check_arguments(
    arguments: impl IntoIterator<Item = impl Into<OsString>>,
    check_user: UserCheck,
) -> CheckReport {
    match group_arguments(arguments.into_iter().map(|word| word.into().into_vec())) {
        Ok(directives) => check_all(&directives, check_user),
        Err(problem) => CheckReport { malformed: Some(problem), ..CheckReport::default() },
    }
}

fn check_all(directives: &[Directive], check_user: UserCheck) -> CheckReport {
    let mut report = CheckReport::default();
    if directives.is_empty() {
        report.options =
            all_options().map(|option| (option.name.into(), describe(option))).collect();
    }
    let mut config = Config::default();
    let mut seen = Vec::new();
    for directive in directives {
        let entry = match find_option(&directive.name) {
            Some(option) => {
                let mut entry = check_option(option, directive, &mut config);
                if seen.contains(&option.name) {
                    entry["error"] = "duplicate parameter".into();
                } else {
                    seen.push(option.name);
                }
                entry
            }
            None if directive.name.eq_ignore_ascii_case(b"user") => {
                check_user_directive(directive, &config, check_user)
            }
            None => json!({ "error": "unknown option" }),
        };
        let name = String::from_utf8_lossy(&directive.name).into_owned();
        if report.options.get(&name).is_none_or(|earlier| earlier.get("error").is_none()) {
            report.options.insert(name, entry);
        }
    }
    report
}

fn check_option(option: &OptionSpec, directive: &Directive, config: &mut Config) -> Value {
    let mut entry = describe(option);
    match directive.value_for(option).and_then(|value| option.set(config, &value)) {
        Err(problem) => entry["error"] = problem.into(),
        Ok(()) if option.flags.contains(OptionFlags::SECRET) => {}
        Ok(()) => entry["value"] = String::from_utf8_lossy(&option.get(config)).into(),
    }
    entry
}

fn check_user_directive(directive: &Directive, config: &Config, check_user: UserCheck) -> Value {
    let words: Vec<_> = directive.values.iter().map(Vec::as_slice).collect();
    let Some((name, rules)) = words.split_first() else {
        return json!({ "error": "wrong number of arguments" });
    };
    match check_user(name, rules, config) {
        Ok(()) => json!({ "name": "user" }),
        Err(problem) => json!({ "name": "user", "error": problem }),
    }
}

fn describe(option: &OptionSpec) -> Value {
    let live = !option.flags.intersects(OptionFlags::RESTART | OptionFlags::PROTECTED);
    json!({ "name": option.name, "default": option.default, "live": live })
}
