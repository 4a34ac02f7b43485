//! What each release stored in Kubernetes must keep its meaning.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{RedisCluster, definition, validate};

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures")
}

fn stored(release: &Path) -> Value {
    serde_yaml::from_slice(&fs::read(release.join("rediscluster.yaml")).unwrap()).unwrap()
}

/// Kubernetes' own types, whose fields are not ours to keep.
const BORROWED: [&str; 6] =
    ["affinity", "clients", "conditions", "securityContext", "tolerations", "metadata"];

fn find_missing(schema: &Value, value: &Value, path: &str, missing: &mut BTreeSet<String>) {
    if let Some(item) = schema.get("items") {
        find_missing(item, &value[0], path, missing);
    }
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        if value[name].is_null() {
            missing.insert(path);
        } else if !BORROWED.contains(&name.as_str()) {
            find_missing(field, &value[name], &path, missing);
        }
    }
}

/// Later releases may add fields with defaults.
fn assert_keeps(read: &Value, stored: &Value, path: &str) {
    match stored {
        Value::Object(fields) => (fields.iter())
            .for_each(|(name, field)| assert_keeps(&read[name], field, &format!("{path}.{name}"))),
        Value::Array(items) => {
            (0..items.len()).for_each(|at| assert_keeps(&read[at], &items[at], path))
        }
        _ => assert_eq!(read, stored, "{path}"),
    }
}

#[test]
fn every_releases_object_is_valid_and_keeps_each_of_its_fields() {
    for release in fs::read_dir(fixtures()).unwrap() {
        let stored = stored(&release.unwrap().path());
        let cluster: RedisCluster = serde_json::from_value(stored.clone()).unwrap();
        validate(cluster.metadata.name.as_deref().unwrap(), &cluster.spec).unwrap();
        assert_keeps(&json!(cluster), &stored, "");
    }
}

pub fn assert_reads<T: serde::Serialize + serde::de::DeserializeOwned>(file: &str) {
    for release in fs::read_dir(fixtures()).unwrap() {
        let bytes = fs::read(release.unwrap().path().join(file)).unwrap();
        let read: T = serde_json::from_slice(&bytes).unwrap();
        assert_keeps(&json!(read), &serde_json::from_slice(&bytes).unwrap(), file);
    }
}

#[test]
fn this_releases_object_has_every_field() {
    let schema = &json!(definition())["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    let (stored, mut missing) =
        (stored(&fixtures().join(env!("CARGO_PKG_VERSION"))), BTreeSet::new());
    find_missing(schema, &stored, "", &mut missing);
    assert!(missing.is_empty(), "add {missing:?} to rediscluster.yaml in tests/fixtures");
}
