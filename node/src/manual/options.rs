//! Generates `docs/node-options.md` from the option table, and fails when that page is stale.

use slotwise_config::{OptionFlags, OptionSpec, Support, all_options};

const INTRODUCTION: &str = "\
# Node options

<!-- Generated from node/config/src/options: UPDATE_DOCS=1 cargo test -p slotwise-node manual -->

```
slotwise-node [redis.conf] [--name value…]
```

Options have Redis 7.2's names, defaults and syntax, and the command line overrides the file. Sizes
take the units `k`, `kb`, `m`, `mb`, `g` and `gb`. Relative paths are inside `dir`. A file may also
hold `include`, `rename-command` and [`user`](security.md#users) lines. An unknown option stops the
node, with its name and line.

`CONFIG SET` changes all of its options or none, and `CONFIG REWRITE` saves them to the file. Unlike
in Redis, `port`, `tls-port`, `bind`, `dir` and `tls-cluster` need a restart, and setting such an
option to its current value is allowed. A protected option needs `enable-protected-configs`.

## Checking options

`--check-config` checks options without opening a file or a port, and exits with 1 if any is refused.
`CONFIG CHECK name value…` gives the same answer on a running node. With no option, both list all of
them. `--user NAME rule…` checks ACL rules.

```console
$ slotwise-node --check-config --maxmemory 2gb --nope 1
";

fn names(option: &OptionSpec) -> String {
    option.names().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}

fn default(option: &OptionSpec) -> String {
    if option.default.is_empty() { String::new() } else { format!("`{}`", option.default) }
}

fn listed(support: Support) -> Vec<&'static OptionSpec> {
    all_options().filter(|option| option.support == support).collect()
}

fn page() -> String {
    let example =
        slotwise_config::check_arguments(["--maxmemory", "2gb", "--nope", "1"], &|_, _, _| Ok(()));
    let mut page = format!("{INTRODUCTION}{example}\n```\n");
    for section in listed(Support::Effective).chunk_by(|a, b| a.section == b.section) {
        page += &format!("\n## {}\n\n", section[0].section);
        page += "| Option | Default | Changes | Meaning |\n| --- | --- | --- | --- |\n";
        for option in section {
            let changes = match option.flags {
                flags if flags.contains(OptionFlags::RESTART) => "restart",
                flags if flags.contains(OptionFlags::PROTECTED) => "protected",
                _ => "live",
            };
            let (names, default) = (names(option), default(option));
            page += &format!("| {names} | {default} | {changes} | {} |\n", option.description);
        }
    }
    for (support, heading) in [
        (Support::Inert, "Accepted and read back, with no effect"),
        (Support::Refused, "Refused unless left at the default"),
    ] {
        page += &format!("\n## {heading}\n\n| Options | Why |\n| --- | --- |\n");
        for group in listed(support).chunk_by(|a, b| a.description == b.description) {
            let names: Vec<_> = group.iter().map(|option| names(option)).collect();
            page += &format!("| {} | {} |\n", names.join(", "), group[0].description);
        }
    }
    page
}

#[test]
fn the_page_of_options_is_current() {
    super::assert_current("node-options.md", &page());
}
