//! Node options: the operator's defaults, those that only it may set, and the user's.
//!
//! Only the node knows its options, so the `slotwise-node` that ships beside this program checks
//! them. That lets a bad one be refused before any pod is touched.

mod checker;

use std::collections::BTreeMap;
use std::fmt::Write;

use slotwise_plan::LiveOptions;

use self::checker::OptionCheck;
pub use self::checker::node_binary;

/// Options that say where a node listens, how it authenticates, and which files hold its data.
const OPERATOR_MANAGED: &[&str] = &[
    "aclfile",
    "appenddirname",
    "appendfilename",
    "bind",
    "bind-source-addr",
    "cluster-allow-replica-migration",
    "cluster-config-file",
    "cluster-enabled",
    "cluster-port",
    "cluster-preferred-endpoint-type",
    "cluster-secret-file",
    "cluster-seeds",
    "daemonize",
    "dbfilename",
    "dir",
    "external-port",
    "logfile",
    "masterauth",
    "masteruser",
    "metrics-port",
    "pidfile",
    "port",
    "protected-mode",
    "replica-announce-ip",
    "replica-announce-port",
    "replicaof",
    "supervised",
    "tls-ca-cert-dir",
    "tls-ca-cert-file",
    "tls-cert-file",
    "tls-client-cert-file",
    "tls-client-key-file",
    "tls-cluster",
    "tls-key-file",
    "tls-port",
    "tls-replication",
    "unixsocket",
    "unixsocketperm",
];

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum OptionError {
    #[error("spec.config.{name}: {problem}")]
    Option { name: String, problem: String },
    #[error("spec.config cannot be checked: {0}")]
    NoChecker(String),
}

impl OptionError {
    fn of(name: &str, problem: &str) -> Self {
        Self::Option { name: name.to_owned(), problem: problem.to_owned() }
    }
}

/// By canonical name, with values as `CONFIG GET` gives them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct CheckedOptions {
    live: LiveOptions,
    needing_restart: BTreeMap<String, String>,
}

impl CheckedOptions {
    /// Config lines for everything but addresses, folders and secrets, which are the platform's.
    pub fn file(&self) -> String {
        let options = self.live.wanted.iter().chain(&self.needing_restart);
        options.fold("cluster-enabled yes\n".to_owned(), |mut file, (name, value)| {
            let _ = writeln!(file, "{name} {}", quote(value));
            file
        })
    }

    /// Only what the user set, so that a newer operator's defaults restart no pod.
    pub fn needing_restart(&self) -> &BTreeMap<String, String> {
        &self.needing_restart
    }

    pub fn live(&self) -> LiveOptions {
        self.live.clone()
    }

    pub fn sets(&self, name: &str) -> bool {
        self.live.wanted.contains_key(name) || self.needing_restart.contains_key(name)
    }
}

/// A value as one word of a config file, whatever it holds.
pub fn quote(value: &str) -> String {
    let mut quoted = String::from('"');
    for byte in value.bytes() {
        if matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\') {
            quoted.push(char::from(byte));
        } else {
            let _ = write!(quoted, "\\x{byte:02x}");
        }
    }
    quoted + "\""
}

pub async fn check(
    config: &BTreeMap<String, String>,
    durability: &str,
    ephemeral: bool,
) -> Result<CheckedOptions, OptionError> {
    for (name, value) in config {
        check_before_passing(name, value)?;
    }
    let all_options = checker::check_config(&BTreeMap::new()).await?;
    let checks =
        if config.is_empty() { Default::default() } else { checker::check_config(config).await? };
    let mut checked = CheckedOptions::default();
    checked.live.wanted = operator_defaults(durability, ephemeral);
    checked.live.defaults = (all_options.iter().filter(|(_, option)| option.live))
        .filter_map(|(name, option)| Some((name.clone(), option.default.clone()?)))
        .collect();
    for name in config.keys() {
        accept(&mut checked, name, checks.get(name))?;
    }
    Ok(checked)
}

/// Whether a node would take these ACL rules. One that would not cannot start.
pub async fn check_user_rules(rules: &str) -> Result<(), String> {
    let directive = [("user".to_owned(), format!("checked {rules}"))].into();
    let checks = checker::check_config(&directive).await.map_err(|error| error.to_string())?;
    let check = checks.get("user").ok_or("the node gave no verdict on them")?;
    check.error.clone().map_or(Ok(()), Err)
}

fn operator_defaults(durability: &str, ephemeral: bool) -> BTreeMap<String, String> {
    [
        ("appendonly", if ephemeral { "no" } else { "yes" }),
        // The AOF already holds everything, and an ephemeral node has nowhere to keep a snapshot.
        ("save", ""),
        ("cluster-node-timeout", "5000"),
        // The operator assigns the replicas, and replica migration would undo that.
        ("cluster-allow-replica-migration", "no"),
        // One shard's trouble should not stop the others.
        ("cluster-require-full-coverage", "no"),
        ("durability", durability),
    ]
    .map(|(name, value)| (name.to_owned(), value.to_owned()))
    .into()
}

/// Refuses secrets and malformed text before they become the checker's arguments.
fn check_before_passing(name: &str, value: &str) -> Result<(), OptionError> {
    let is_name = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    let lower = name.to_ascii_lowercase();
    if name.is_empty() || !name.bytes().all(is_name) {
        Err(OptionError::of(&name.escape_debug().to_string(), "is not an option's name"))
    } else if matches!(lower.as_str(), "requirepass" | "user") {
        Err(OptionError::of(name, "use spec.auth instead"))
    } else if lower == "durability" {
        Err(OptionError::of(name, "use spec.durability instead"))
    } else if is_operator_managed(&lower) || lower.ends_with("-pass") {
        Err(OptionError::of(name, "is set by the operator"))
    } else if value.contains('\0') || value.len() > 4096 {
        Err(OptionError::of(name, "must be text of at most 4096 bytes"))
    } else {
        Ok(())
    }
}

fn is_operator_managed(name: &str) -> bool {
    OPERATOR_MANAGED.contains(&name) || name.starts_with("cluster-announce-")
}

fn accept(
    checked: &mut CheckedOptions,
    given: &str,
    check: Option<&OptionCheck>,
) -> Result<(), OptionError> {
    let refuse = |problem| OptionError::of(given, problem);
    let check = check.ok_or_else(|| refuse("the node gave no verdict on it"))?;
    if let Some(problem) = &check.error {
        return Err(refuse(problem));
    }
    let (Some(name), Some(value)) = (&check.name, &check.value) else {
        return Err(refuse("is a secret, which does not belong in the spec"));
    };
    if is_operator_managed(name) {
        return Err(refuse("is set by the operator"));
    }
    let options = if check.live { &mut checked.live.wanted } else { &mut checked.needing_restart };
    options.insert(name.clone(), value.clone());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accepted(given: &str, check: &str) -> Result<CheckedOptions, OptionError> {
        let mut checked = CheckedOptions::default();
        accept(&mut checked, given, Some(&serde_json::from_str(check).unwrap())).map(|()| checked)
    }

    #[test]
    fn a_value_cannot_break_out_of_its_config_line() {
        assert_eq!(quote("a\"\nport 1\\é"), r#""a\x22\x0aport 1\x5c\xc3\xa9""#);
    }

    #[test]
    fn options_are_kept_by_canonical_name_and_by_how_they_apply() {
        let live =
            accepted("MaxMemory", r#"{"name":"maxmemory","value":"1024","live":true}"#).unwrap();
        assert_eq!(live.file(), "cluster-enabled yes\nmaxmemory \"1024\"\n");
        assert!(live.sets("maxmemory") && live.needing_restart().is_empty());
        let restart =
            accepted("threads", r#"{"name":"threads","value":"2","live":false}"#).unwrap();
        assert_eq!(restart.needing_restart()["threads"], "2");
        assert!(restart.live().wanted.is_empty());
    }

    #[test]
    fn an_owned_option_is_refused_under_any_of_its_names() {
        let alias = accepted("slaveof", r#"{"name":"replicaof","value":"a 1","live":false}"#);
        assert_eq!(alias.unwrap_err().to_string(), "spec.config.slaveof: is set by the operator");
        for name in ["PORT", "requirepass", "masterauth", "cluster-announce-ip", "a b", "a\n", ""] {
            assert!(check_before_passing(name, "1").is_err(), "{name:?}");
        }
        assert_eq!(check_before_passing("maxmemory-policy", "allkeys-lru"), Ok(()));
    }
}
