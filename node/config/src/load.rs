//! Builds a [`Config`] from a `redis.conf` and the command line.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::iter;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use slotwise_runtime::fs;
use slotwise_types::glob;

use super::kinds::plain_text;
use super::syntax::{is_comment, is_utf16, lines, quote, split_words};
use super::{Config, OptionFlags, OptionSpec, Secret, UserLine, find_option};

const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_FILE_BYTES: u64 = 64 << 20;
/// Redis still skips these, so old files have them.
const RETIRED_OPTIONS: [&str; 3] =
    ["list-max-ziplist-entries", "list-max-ziplist-value", "lua-replicate-commands"];

/// Names the place and the option, and never repeats a value: it could be a password.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct LoadError {
    place: String,
    problem: String,
}

impl LoadError {
    fn new(place: impl ToString, problem: impl ToString) -> Self {
        Self { place: place.to_string(), problem: problem.to_string() }
    }
}

pub(super) struct Directive {
    pub name: Vec<u8>,
    pub values: Vec<Vec<u8>>,
}

impl Directive {
    fn from_words(mut words: Vec<Vec<u8>>) -> Option<Self> {
        (!words.is_empty()).then(|| Self { name: words.remove(0), values: words })
    }

    pub(super) fn value_for(&self, option: &OptionSpec) -> Result<Vec<u8>, String> {
        match self.values.as_slice() {
            [value] => Ok(value.clone()),
            [] if option.name == "save" => Ok(Vec::new()),
            [_, _, ..] if option.flags.contains(OptionFlags::WORDS) => Ok(self.values.join(&b' ')),
            _ => Err("wrong number of arguments".into()),
        }
    }
}

/// Groups `--name value…` arguments. As in Redis, a first value may itself start with `--`.
pub(super) fn group_arguments(
    arguments: impl Iterator<Item = Vec<u8>>,
) -> Result<Vec<Directive>, String> {
    let mut directives: Vec<Directive> = Vec::new();
    for argument in arguments {
        let awaits_value = directives
            .last()
            .is_some_and(|last| last.values.is_empty() && !last.name.eq_ignore_ascii_case(b"save"));
        match (argument.strip_prefix(b"--").filter(|_| !awaits_value), directives.last_mut()) {
            (Some(line), _) => directives.push(
                split_words(line)
                    .and_then(Directive::from_words)
                    .ok_or("expected an option's name after --")?,
            ),
            (None, Some(last)) => last.values.push(argument),
            (None, None) => return Err("expected --name value after the config file".into()),
        }
    }
    Ok(directives)
}

impl Config {
    /// Reads `[redis.conf] [--name value…]`, without the program's name. A file of `-` is stdin.
    pub fn from_args(
        arguments: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Self, LoadError> {
        const PLACE: &str = "the command line";
        let mut arguments = arguments.into_iter().map(|word| word.into().into_vec()).peekable();
        let mut loader = Loader::default();
        match arguments.next_if(|first| !first.starts_with(b"--")) {
            Some(file) if file == b"-" => {
                let text = read_bounded(io::stdin()).map_err(|e| LoadError::new("stdin", e))?;
                loader.load_text(&text, "stdin")?;
            }
            Some(file) => {
                let file = std::path::absolute(OsStr::from_bytes(&file))
                    .map_err(|error| LoadError::new(PLACE, error))?;
                loader.load_file(&file)?;
                loader.config.directives.file = Some(file);
            }
            None => {}
        }
        for directive in group_arguments(arguments).map_err(|e| LoadError::new(PLACE, e))? {
            loader.apply(&directive, PLACE)?;
        }
        loader.finish()
    }

    /// Reads the text of a `redis.conf`.
    pub fn from_text(text: impl AsRef<[u8]>) -> Result<Self, LoadError> {
        let mut loader = Loader::default();
        loader.load_text(text.as_ref(), "the configuration")?;
        loader.finish()
    }
}

fn read_bounded(source: impl Read) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut text)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("too large for a configuration file"));
    }
    Ok(text)
}

#[derive(Default)]
struct Loader {
    config: Config,
    include_depth: usize,
    /// The first `save` replaces the default, and later ones add to it.
    seen_save: bool,
}

impl Loader {
    fn load_file(&mut self, path: &Path) -> Result<(), LoadError> {
        let place = quote(path.as_os_str().as_bytes());
        if self.include_depth == MAX_INCLUDE_DEPTH {
            return Err(LoadError::new(place, "includes nest too deeply; does it include itself?"));
        }
        let text = fs::File::open(path)
            .and_then(read_bounded)
            .map_err(|error| LoadError::new(&place, error))?;
        self.include_depth += 1;
        self.load_text(&text, &place)?;
        self.include_depth -= 1;
        Ok(())
    }

    fn load_text(&mut self, text: &[u8], source: &str) -> Result<(), LoadError> {
        if is_utf16(text) {
            return Err(LoadError::new(source, "it seems to be UTF-16; save it as UTF-8"));
        }
        for (number, line) in iter::zip(1.., lines(text)).filter(|(_, line)| !is_comment(line)) {
            let place = format!("{source}, line {number}");
            let words = split_words(line)
                .ok_or_else(|| LoadError::new(&place, "unbalanced quotes in configuration line"))?;
            if let Some(directive) = Directive::from_words(words) {
                self.apply(&directive, &place)?;
            }
        }
        Ok(())
    }

    fn apply(&mut self, directive: &Directive, place: &str) -> Result<(), LoadError> {
        let name = quote(&directive.name).to_ascii_lowercase();
        let failure = |problem: String| LoadError::new(place, format!("'{name}': {problem}"));
        match (name.as_str(), directive.values.as_slice()) {
            ("include", [pattern]) => {
                let pattern = self.config.in_dir(OsStr::from_bytes(pattern));
                let files = expand_wildcards(&pattern).map_err(|e| failure(e.to_string()))?;
                return files.iter().try_for_each(|file| self.load_file(file));
            }
            ("user", [user, rules @ ..]) => self.declare_user(user, rules),
            ("rename-command", [old, new]) => self.rename_command(old, new),
            ("include" | "user" | "rename-command", _) => Err("wrong number of arguments".into()),
            ("loadmodule", _) => Err("modules are not supported".into()),
            ("sentinel", _) => Err("Sentinel mode is not supported".into()),
            (name, _) if RETIRED_OPTIONS.contains(&name) => Ok(()),
            _ => self.set_option(directive),
        }
        .map_err(failure)
    }

    fn set_option(&mut self, directive: &Directive) -> Result<(), String> {
        let option = find_option(&directive.name).ok_or("unknown option")?;
        let mut value = directive.value_for(option)?;
        if option.name == "save" {
            if self.seen_save && !value.is_empty() {
                value = [option.get(&self.config), value].join(&b' ');
            }
            self.seen_save = true;
        }
        let previous_dir = self.config.dir.clone();
        option.set(&mut self.config, &value)?;
        if option.name == "dir" {
            // Redis changes into each `dir` as it reads it.
            self.config.dir = previous_dir.join(&self.config.dir);
        }
        Ok(())
    }

    fn declare_user(&mut self, name: &[u8], rules: &[Vec<u8>]) -> Result<(), String> {
        let name = plain_text(name)?.to_owned();
        let users = &mut self.config.directives.users;
        if users.iter().any(|user| user.name == name) {
            return Err(format!("user '{name}' is declared twice"));
        }
        users.push(UserLine { name, rules: rules.iter().cloned().map(Secret::new).collect() });
        Ok(())
    }

    fn rename_command(&mut self, old: &[u8], new: &[u8]) -> Result<(), String> {
        let names = (plain_text(old)?.to_ascii_lowercase(), plain_text(new)?.to_ascii_lowercase());
        self.config.directives.renamed_commands.push(names);
        Ok(())
    }

    fn finish(self) -> Result<Config, LoadError> {
        let mut config = self.config;
        let conflict = |problem| Err(LoadError::new("the configuration", problem));
        if config.cluster_enabled && config.replicaof.is_some() {
            return conflict("'replicaof' is not allowed in cluster mode");
        }
        if config.aclfile.is_some() && !config.directives.users.is_empty() {
            return conflict("declare users either with 'user' or in the 'aclfile', not both");
        }
        let place = format!("'dir' {}", config.dir.display());
        config.dir = fs::canonicalize(&config.dir).map_err(|e| LoadError::new(&place, e))?;
        if !fs::is_dir(&config.dir) {
            return Err(LoadError::new(place, "not a directory"));
        }
        Ok(config)
    }
}

/// The files that a pattern names, in order. A pattern that matches nothing is no error.
fn expand_wildcards(pattern: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = vec![PathBuf::new()];
    let mut expanded = false;
    for component in pattern {
        let wanted = component.as_bytes();
        if !wanted.iter().any(|byte| matches!(byte, b'*' | b'?' | b'[')) {
            paths.iter_mut().for_each(|path| path.push(component));
            continue;
        }
        expanded = true;
        let mut found = Vec::new();
        for folder in paths.iter().filter(|path| fs::is_dir(path)) {
            for entry in fs::list(folder)? {
                let name = entry.file_name().unwrap_or_default();
                let hidden = name.as_bytes().starts_with(b".") && !wanted.starts_with(b".");
                if !hidden && glob::matches(wanted, name.as_bytes()) {
                    found.push(folder.join(name));
                }
            }
        }
        paths = found;
    }
    paths.retain(|path| !expanded || fs::exists(path));
    paths.sort();
    Ok(paths)
}
