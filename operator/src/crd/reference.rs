//! Keeps the files generated from the types current: the CRD, and its page in the manual.

use std::fmt::Write;
use std::path::Path;

use serde_json::Value;

use super::{definition, definition_yaml};

/// Fields whose insides Kubernetes documents.
const BORROWED: [&str; 6] =
    ["affinity", "clients", "securityContext", "tolerations", "imagePullSecrets", "conditions"];

fn reference_page() -> String {
    let definition = serde_json::to_value(definition()).unwrap();
    let root = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    let mut page = format!(
        "<!-- Generated from operator/src/crd: UPDATE_DOCS=1 cargo test -p slotwise-operator crd -->\n\
         # RedisCluster\n\n{}\n\n\
         `apiVersion: slotwise.dev/v1alpha1`, short name `rdc`. Its name is a DNS label that starts \
         with a letter, of at most {} characters. `kubectl explain rdc.spec` gives the same text as \
         this page; [operating.md](operating.md) shows the fields in use.\n",
        root["description"].as_str().unwrap(),
        super::MAX_NAME_LENGTH,
    );
    page += "\n## spec\n\n| Field | Type | Default | Meaning |\n| --- | --- | --- | --- |\n";
    write_rows(&mut page, "", &root["properties"]["spec"], true);
    page += "\n## status\n\n| Field | Type | Meaning |\n| --- | --- | --- |\n";
    write_rows(&mut page, "", &root["properties"]["status"], false);
    page
}

fn write_rows(page: &mut String, prefix: &str, object: &Value, with_defaults: bool) {
    for (name, field) in object["properties"].as_object().into_iter().flatten() {
        let meaning = field["description"].as_str();
        let meaning = meaning.unwrap_or_else(|| panic!("{prefix}{name} needs a doc comment"));
        write!(page, "| `{prefix}{name}` | {} |", type_name(field)).unwrap();
        if with_defaults {
            let default = field.get("default").map(|value| format!(" `{value}`"));
            write!(page, "{} |", default.unwrap_or_default()).unwrap();
        }
        writeln!(page, " {meaning} |").unwrap();
        if !BORROWED.contains(&name.as_str()) {
            write_rows(page, &format!("{prefix}{name}."), field, with_defaults);
            write_rows(page, &format!("{prefix}{name}[]."), &field["items"], with_defaults);
        }
    }
}

fn type_name(field: &Value) -> String {
    if let Some(choices) = field["enum"].as_array() {
        let choices = choices.iter().filter_map(Value::as_str).map(|choice| format!("`{choice}`"));
        return choices.collect::<Vec<_>>().join(" or ");
    }
    match (field["type"].as_str(), field["minimum"].as_f64(), field["maximum"].as_f64()) {
        (None, ..) => "quantity".to_owned(),
        (Some("integer"), Some(least), Some(most)) => format!("{least} to {most}"),
        (Some("array"), ..) => "list".to_owned(),
        (Some("object"), ..) if field.get("additionalProperties").is_some() => "map".to_owned(),
        (Some(name), ..) => name.to_owned(),
    }
}

fn assert_current(path: &str, generated: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path);
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&file, generated).unwrap();
    }
    assert!(
        std::fs::read_to_string(&file).is_ok_and(|stored| stored == generated),
        "{path} is stale: run UPDATE_DOCS=1 cargo test -p slotwise-operator crd"
    );
}

#[test]
fn the_stored_crd_matches_the_types() {
    let definition = definition_yaml().unwrap();
    assert_current("crds/redisclusters.yaml", &definition);
    // A packaged chart cannot reach outside its own folder.
    assert_current("charts/slotwise/files/redisclusters.yaml", &definition);
}

#[test]
fn the_reference_page_matches_the_types() {
    assert_current("docs/rediscluster.md", &reference_page());
}
