//! Reads the RedisCluster in a YAML file, and notices when the file is saved.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use kube::Resource;
use serde::Deserialize;
use serde_yaml::Value;
use slotwise_plan::{Desired, Overrides};

use crate::crd::{self, RedisCluster, RedisClusterSpec};
use crate::options::{self, CheckedOptions};

const MAX_BYTES: u64 = 4 << 20;

/// The fields that mean something without Kubernetes. The user is told about any other.
const LOCAL_FIELDS: &[&str] = &[
    "spec.replicas",
    "spec.replicasPerMaster",
    "spec.config",
    "spec.durability",
    "spec.paused",
    "spec.auth.enabled",
    "spec.storage.ephemeral",
    "spec.resources.limits.memory",
];
const MEMORY_LIMIT: &str = "memory-limit";

pub struct ClusterManifest {
    pub name: String,
    pub desired: Desired,
    pub options: CheckedOptions,
    pub overrides: Overrides,
    pub memory_limit: Option<u64>,
    /// Nodes listen on loopback only, so they ask for a password only if the manifest says so.
    pub wants_password: bool,
    pub kubernetes_only: Vec<String>,
}

impl ClusterManifest {
    async fn check(bytes: &[u8]) -> anyhow::Result<Self> {
        let DecodedManifest { name, annotations, spec, given } = decode(bytes)?;
        let ephemeral = spec.storage.ephemeral;
        let memory_limit = spec.resources.limits.get("memory").map(|it| it.whole_units());
        let (memory_limit, mut node_options) = (memory_limit.transpose()?, spec.node_options());
        // A local node has no cgroup of its own to read the limit from.
        if !node_options.keys().any(|name| name.eq_ignore_ascii_case(MEMORY_LIMIT)) {
            node_options.extend(memory_limit.map(|bytes| (MEMORY_LIMIT.into(), bytes.to_string())));
        }
        let options = options::check(&node_options, spec.durability.as_str(), ephemeral).await?;
        let mut kubernetes_only = Vec::new();
        list_kubernetes_only("spec", &given, &mut kubernetes_only);
        Ok(Self {
            name,
            desired: Desired {
                masters: spec.replicas,
                replicas_per_master: spec.replicas_per_master,
                ephemeral,
                restore: false,
                paused: spec.paused,
                options: options.live(),
            },
            options,
            overrides: Overrides::from_annotations(&annotations),
            memory_limit,
            wants_password: spec.auth.enabled && given.get("auth").is_some(),
            kubernetes_only,
        })
    }

    pub fn allows_change_to(&self, new: &Self) -> anyhow::Result<()> {
        for (field, same) in [
            ("metadata.name", self.name == new.name),
            ("spec.storage.ephemeral", self.desired.ephemeral == new.desired.ephemeral),
            ("spec.auth.enabled", self.wants_password == new.wants_password),
        ] {
            ensure!(same, "{field}: cannot change while the cluster runs");
        }
        Ok(())
    }
}

#[derive(Debug)]
struct DecodedManifest {
    name: String,
    annotations: BTreeMap<String, String>,
    spec: RedisClusterSpec,
    /// The spec as it was written, without defaults.
    given: Value,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(rename = "apiVersion")]
    api_version: String,
    #[serde(rename = "kind")]
    _kind: String,
    metadata: Metadata,
    #[serde(default)]
    spec: RedisClusterSpec,
    #[serde(default, rename = "status")]
    _status: Value,
}

#[derive(Deserialize)]
struct Metadata {
    name: String,
    #[serde(default)]
    annotations: BTreeMap<String, String>,
}

fn decode(bytes: &[u8]) -> anyhow::Result<DecodedManifest> {
    let text = text_of(bytes)?;
    let mut clusters = Vec::new();
    for document in serde_yaml::Deserializer::from_str(&text) {
        let mut value = Value::deserialize(document)?;
        value.apply_merge()?;
        // `kubectl get -o yaml` wraps its objects in a List.
        let objects = value.get("items").and_then(Value::as_sequence).cloned();
        let is_cluster =
            |it: &Value| it.get("kind").and_then(Value::as_str) == Some("RedisCluster");
        clusters.extend(objects.unwrap_or_else(|| vec![value]).into_iter().filter(is_cluster));
    }
    let mut value = match <[Value; 1]>::try_from(clusters) {
        Ok([only]) => only,
        Err(clusters) if clusters.is_empty() => bail!("kind: no object here is a RedisCluster"),
        Err(clusters) => bail!("there are {} RedisClusters; local mode runs one", clusters.len()),
    };
    drop_nulls(&mut value, 3);
    // Errors name their field only when they come from text. Its line numbers are not the user's.
    let document: Document =
        serde_yaml::from_str(&serde_yaml::to_string(&value)?).map_err(|error| {
            let message = error.to_string();
            anyhow::anyhow!(
                "{}",
                message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause)
            )
        })?;
    let expected = RedisCluster::api_version(&());
    ensure!(document.api_version == expected, "apiVersion: must be {expected}");
    crd::validate(&document.metadata.name, &document.spec)?;
    Ok(DecodedManifest {
        name: document.metadata.name,
        annotations: document.metadata.annotations,
        spec: document.spec,
        given: value.get("spec").cloned().unwrap_or_default(),
    })
}

/// Editors on Windows add a byte-order mark, and PowerShell's `>` writes UTF-16.
fn text_of(bytes: &[u8]) -> anyhow::Result<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks::<2>();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| odd.is_empty())
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    text.context("it is not UTF-8 or UTF-16 text")
}

/// Kubernetes takes `field:` with no value as absent. An option with no value stays, to be refused.
fn drop_nulls(value: &mut Value, depth: u32) {
    let Some(fields) = value.as_mapping_mut().filter(|_| depth > 0) else { return };
    fields.retain(|_, value| !value.is_null());
    for (_, value) in fields.iter_mut().filter(|(name, _)| name.as_str() != Some("config")) {
        drop_nulls(value, depth - 1);
    }
}

fn list_kubernetes_only(path: &str, value: &Value, found: &mut Vec<String>) {
    for (name, value) in value.as_mapping().into_iter().flatten() {
        let path = format!("{path}.{}", name.as_str().unwrap_or_default());
        if LOCAL_FIELDS.iter().any(|field| field.starts_with(&format!("{path}."))) {
            list_kubernetes_only(&path, value, found);
        } else if !LOCAL_FIELDS.contains(&path.as_str()) {
            found.push(path);
        }
    }
}

/// The file's content, or why it could not be read.
type Content = Result<Vec<u8>, String>;

pub struct ManifestFile {
    path: PathBuf,
    parsed: Content,
    last_seen: Content,
}

impl ManifestFile {
    pub async fn open(path: PathBuf) -> anyhow::Result<(Self, ClusterManifest)> {
        let content = read(&path);
        let file = Self { path, parsed: content.clone(), last_seen: content };
        let manifest = file.parse().await?;
        Ok((file, manifest))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The manifest, if the file has changed. It must read the same twice running, because half of
    /// a file that is being saved can be a valid manifest with other values.
    pub async fn saved(&mut self) -> Option<anyhow::Result<ClusterManifest>> {
        let previous = std::mem::replace(&mut self.last_seen, read(&self.path));
        if self.last_seen != previous || self.last_seen == self.parsed {
            return None;
        }
        self.parsed = previous;
        Some(self.parse().await)
    }

    async fn parse(&self) -> anyhow::Result<ClusterManifest> {
        let manifest = match &self.parsed {
            Ok(bytes) => ClusterManifest::check(bytes).await,
            Err(problem) => Err(anyhow::anyhow!("{problem}")),
        };
        manifest.with_context(|| self.path.display().to_string())
    }
}

fn read(path: &Path) -> Content {
    // A pipe could be read only once, and opening it again would wait for ever.
    if !path.metadata().map_err(|error| error.to_string())?.is_file() {
        return Err("it is not a file".to_owned());
    }
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    match read {
        Ok(length) if length as u64 > MAX_BYTES => Err("it is too large for a manifest".to_owned()),
        Ok(_) => Ok(bytes),
        Err(error) => Err(error.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEAD: &str =
        "apiVersion: slotwise.dev/v1alpha1\nkind: RedisCluster\nmetadata: {name: demo}\n";

    fn masters(text: impl AsRef<[u8]>) -> u32 {
        decode(text.as_ref()).unwrap().spec.replicas
    }

    #[test]
    fn a_manifest_is_read_however_it_was_saved() {
        let plain = format!("{HEAD}spec:\n  replicas: 5\n");
        assert_eq!(masters(format!("\u{feff}{}", plain.replace('\n', "\r\n"))), 5);
        let utf16 = format!("\u{feff}{plain}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>();
        assert_eq!(masters(utf16), 5);
        assert_eq!(
            masters(format!("---\nkind: Secret\n---\n# ours\n{plain}status: {{a: 1}}\n---\n")),
            5
        );
        assert_eq!(masters(format!("kind: List\nitems:\n- {}", plain.replace('\n', "\n  "))), 5);
        let json = r#"{"apiVersion":"slotwise.dev/v1alpha1","kind":"RedisCluster",
            "metadata":{"name":"demo","namespace":"a","creationTimestamp":null},"spec":{"replicas":5}}"#;
        assert_eq!(masters(json), 5);
        for empty in ["", "spec:", "spec:\n  config:\n  storage:\n    size:"] {
            assert_eq!(masters(format!("{HEAD}{empty}")), 3, "{empty}");
        }
    }

    #[test]
    fn a_bad_manifest_is_refused_by_its_field_or_its_line() {
        for (text, expected) in [
            (format!("{HEAD}spec: {{replicas: 0}}"), "spec.replicas: is the number"),
            (format!("{HEAD}spec: {{replicas: -1}}"), "spec.replicas: invalid type"),
            (format!("{HEAD}spec: {{replicas: three}}"), "spec.replicas: invalid type"),
            (format!("{HEAD}spec: {{replicas: \"3\"}}"), "spec.replicas: invalid type: string"),
            (format!("{HEAD}spec: {{replica: 3}}"), "spec: unknown field `replica`"),
            (format!("{HEAD}replicas: 3"), "unknown field `replicas`"),
            (format!("{HEAD}spec: {{config: {{save: }}}}"), "spec.config.save"),
            (format!("{HEAD}spec:\n\treplicas: 3"), "line 5"),
            (format!("{HEAD}spec: {{replicas: 3, replicas: 4}}"), "duplicate entry"),
            (HEAD.replace("demo", "../up"), "metadata.name"),
            (HEAD.replace("v1alpha1", "v2"), "apiVersion"),
            (format!("{HEAD}---\n{HEAD}"), "2 RedisClusters"),
            (String::new(), "no object here is a RedisCluster"),
        ] {
            let message = decode(text.as_bytes()).unwrap_err().to_string();
            assert!(message.contains(expected), "{text}: {message}");
        }
        assert!(decode(b"\xff\xfeA").is_err());
    }

    #[test]
    fn fields_that_need_kubernetes_are_listed() {
        let spec = "spec: {replicas: 1, image: a, resources: {limits: {memory: 1Gi, cpu: 1}}}";
        let mut found = Vec::new();
        list_kubernetes_only(
            "spec",
            &decode(format!("{HEAD}{spec}").as_bytes()).unwrap().given,
            &mut found,
        );
        assert_eq!(found, ["spec.image", "spec.resources.limits.cpu"]);
    }
}
