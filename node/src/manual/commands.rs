//! Generates `docs/commands.md` from the command table.

use std::collections::BTreeMap;

use slotwise_engine::CommandSpec;

const INTRODUCTION: &str = "\
# Commands

<!-- Generated from the command table: UPDATE_DOCS=1 make test -->

Arguments and replies are Redis 7.2's, except where [compatibility](compatibility.md) says otherwise.
The categories are those that [ACL rules](security.md#users) name with `@`.
";

fn row(command: &CommandSpec) -> String {
    let name = command.name.replace('|', " ").to_uppercase();
    let categories = command.categories.iter_names().map(|(name, _)| name.to_lowercase());
    let categories = categories.collect::<Vec<_>>().join(", ");
    format!("| `{name}` | {} | {categories} |\n", command.summary.replace('|', "\\|"))
}

#[test]
fn the_page_of_commands_is_current() {
    let mut groups = BTreeMap::<_, String>::new();
    let is_listed = |it: &&&CommandSpec| it.subcommands.is_empty() && !it.name.ends_with("|help");
    for command in crate::commands().table().all().iter().filter(is_listed) {
        *groups.entry(command.group.as_str()).or_default() += &row(command);
    }
    let mut page = INTRODUCTION.to_owned();
    for (group, rows) in groups {
        page += &format!("\n## {group}\n\n| Command | Does | Categories |\n| --- | --- | --- |\n");
        page += &rows;
    }
    super::assert_current("commands.md", &page);
}
