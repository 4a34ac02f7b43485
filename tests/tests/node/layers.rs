//! Cargo forbids cycles among crates. These keep each crate small, and untangled inside.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const MAX_LINES: usize = 15_000;
const MAX_CYCLE: usize = 2;
/// The module of the items that `lib.rs` defines itself.
const ROOT: &str = "lib";

/// The `src` folders of the node's and the operator's crates.
fn crates() -> Vec<PathBuf> {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let programs = ["node", "operator"].map(|program| repository.join(program));
    let parts = programs.iter().flat_map(|program| entries(program));
    let crates: Vec<_> = parts
        .chain(programs.clone())
        .filter(|folder| folder.join("Cargo.toml").exists())
        .map(|folder| folder.join("src"))
        .collect();
    assert!(crates.len() > programs.len(), "the crates were not found");
    crates
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Each file's path below `src`, and its text.
fn sources(src: &Path) -> Vec<(String, String)> {
    let (mut unvisited, mut sources) = (entries(src), Vec::new());
    while let Some(path) = unvisited.pop() {
        if path.is_dir() {
            unvisited.extend(entries(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let name = path.strip_prefix(src).unwrap().display().to_string();
            sources.push((name, fs::read_to_string(path).unwrap()));
        }
    }
    sources
}

/// Without comments and unit tests.
fn code(text: &str) -> String {
    let lines = text.lines().take_while(|line| *line != "mod tests {");
    lines.map(|line| line.split("//").next().unwrap()).collect::<Vec<_>>().join("\n")
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

fn defines(code: &str, name: &str) -> bool {
    let words: Vec<_> = words(code).collect();
    let keywords = ["struct", "enum", "trait", "type", "fn", "const", "static"];
    words.windows(2).any(|pair| keywords.contains(&pair[0]) && pair[1] == name)
}

/// The names that follow `prefix`: one, or the first of each path in a group.
fn names_after<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let mut names = Vec::new();
    for rest in code.split(prefix).skip(1) {
        let Some(group) = rest.strip_prefix('{') else {
            names.extend(words(rest).next().filter(|word| rest.starts_with(word)));
            continue;
        };
        let (mut depth, mut start) = (0, 0);
        for (at, c) in group.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            if depth < 0 || (depth == 0 && c == ',') {
                names.extend(words(&group[start..at]).next());
                start = at;
            }
            if depth < 0 {
                break;
            }
        }
    }
    names
}

/// The largest set of top-level modules that all depend on each other.
fn largest_cycle(sources: &[(String, String)]) -> BTreeSet<&str> {
    let is_product = |path: &str| !path.contains("tests") && path != "main.rs";
    let files = sources.iter().filter(|(path, _)| is_product(path));
    let files: Vec<_> =
        files.map(|(path, text)| (words(path).next().unwrap(), path, code(text))).collect();
    let modules: BTreeSet<_> = files.iter().map(|(module, ..)| *module).collect();
    let root = files.iter().find(|(module, ..)| *module == ROOT).map_or("", |(.., code)| code);
    let (exports, own_code): (Vec<_>, Vec<_>) =
        root.split(';').partition(|item| item.contains("pub use "));
    let own_code = own_code.join(";");
    let home = |name: &str| {
        let export = exports.iter().find(|export| words(export).any(|word| word == name));
        match (modules.get(name), export) {
            (Some(module), _) => Some(*module),
            (None, Some(export)) => words(export).find_map(|word| modules.get(word).copied()),
            (None, None) => defines(&own_code, name).then_some(ROOT),
        }
    };

    let mut reaches: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for (module, path, code) in &files {
        let used = reaches.entry(module).or_default();
        if *module == ROOT {
            used.extend(modules.iter().filter(|it| own_code.contains(&format!("{it}::"))));
            continue;
        }
        let mut names = names_after(code, "crate::");
        if !path.trim_end_matches("/mod.rs").contains('/') {
            names.extend(names_after(code, "super::"));
        }
        used.extend(names.into_iter().filter_map(home));
    }
    for through in &modules {
        let further = reaches[through].clone();
        let users = reaches.values_mut().filter(|used| used.contains(through));
        users.for_each(|used| used.extend(&further));
    }
    let cycle_of = |module: &&str| -> BTreeSet<_> {
        let leads_back = |other: &&str| reaches.get(other).is_some_and(|it| it.contains(module));
        reaches[module].iter().copied().filter(leads_back).collect()
    };
    modules.iter().map(cycle_of).max_by_key(BTreeSet::len).unwrap_or_default()
}

#[test]
fn no_crate_is_too_large_to_read() {
    for src in crates() {
        let lines: usize = sources(&src).iter().map(|(_, text)| text.lines().count()).sum();
        assert!(lines <= MAX_LINES, "{} has {lines} lines; split it", src.display());
    }
}

#[test]
fn at_most_two_modules_of_a_crate_depend_on_each_other() {
    let tangle = |src: PathBuf| {
        let sources = sources(&src);
        let cycle = largest_cycle(&sources);
        (cycle.len() > MAX_CYCLE).then(|| format!("{}: {cycle:?}", src.display()))
    };
    assert_eq!(crates().into_iter().filter_map(tangle).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn a_cycle_is_found_through_groups_and_exports() {
    let sources = [
        ("lib.rs", "mod a; mod b; mod c; mod d; pub use c::Thing;"),
        ("a.rs", "use crate::{d::{x, y}, b};"),
        ("b/mod.rs", "fn f(_: super::Thing) {}"),
        ("c/inner.rs", "use super::d; use crate::a::Other;"),
        ("d.rs", "// crate::a"),
    ];
    let sources = sources.map(|(path, text)| (path.to_owned(), text.to_owned()));
    assert_eq!(largest_cycle(&sources), BTreeSet::from(["a", "b", "c"]));
}
