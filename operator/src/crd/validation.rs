//! What makes a spec unusable. The schema repeats some of it, but local mode has no API server.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::{
    Auth, MAX_MASTERS, MAX_NAME_LENGTH, MAX_REPLICAS_PER_MASTER, OptionValue, PodOptions,
    RedisClusterSpec, Resources, Storage, TERMINATION_GRACE_SECONDS, UserSpec,
};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct InvalidField {
    field: String,
    problem: String,
}

impl InvalidField {
    pub fn new(field: impl Display, problem: impl Display) -> Self {
        Self { field: field.to_string(), problem: problem.to_string() }
    }
}

type Validation = Result<(), InvalidField>;

fn require(condition: bool, field: impl Display, problem: impl Display) -> Validation {
    if condition { Ok(()) } else { Err(InvalidField::new(field, problem)) }
}

pub fn validate(name: &str, spec: &RedisClusterSpec) -> Validation {
    require(
        name.len() <= MAX_NAME_LENGTH,
        "metadata.name",
        format_args!("is too long for its pods; use at most {MAX_NAME_LENGTH} characters"),
    )?;
    require(
        is_dns_name(name) && !name.contains('.') && name.starts_with(char::is_alphabetic),
        "metadata.name",
        "must start with a letter, and hold only lower-case letters, digits and hyphens",
    )?;
    require(
        (1..=MAX_MASTERS).contains(&spec.replicas),
        "spec.replicas",
        format_args!("is the number of masters, and must be from 1 to {MAX_MASTERS}"),
    )?;
    require(
        spec.replicas_per_master <= MAX_REPLICAS_PER_MASTER,
        "spec.replicasPerMaster",
        format_args!("must be at most {MAX_REPLICAS_PER_MASTER}"),
    )?;
    for (option, value) in &spec.config {
        require(
            !matches!(value, OptionValue::Nested(_)),
            format_args!("spec.config.{option}"),
            "must be a string, a number or a boolean",
        )?;
    }
    if let Some(timeout) = spec.config.get("shutdown-timeout") {
        require(
            !timeout
                .to_string()
                .parse()
                .is_ok_and(|seconds: u32| seconds >= TERMINATION_GRACE_SECONDS),
            "spec.config.shutdown-timeout",
            format_args!(
                "must be under {TERMINATION_GRACE_SECONDS}, when Kubernetes kills the node"
            ),
        )?;
    }
    let size = spec.storage.size.whole_units();
    let size = size.map_err(|error| InvalidField::new("spec.storage.size", error))?;
    require(size >= 1 << 20, "spec.storage.size", "must be at least 1Mi; is its unit missing?")?;
    validate_reference("spec.storage.storageClassName", {
        // The empty name asks for volumes that have no class.
        spec.storage.storage_class_name.as_deref().filter(|name| !name.is_empty())
    })?;
    require(
        !spec.storage.ephemeral || spec.storage.storage_class_name.is_none(),
        "spec.storage.storageClassName",
        "has no effect while spec.storage.ephemeral is true; remove one of them",
    )?;
    require(
        !spec.storage.ephemeral || spec.storage.size == Storage::default().size,
        "spec.storage.size",
        "has no effect while spec.storage.ephemeral is true; remove one of them",
    )?;
    validate_resources(&spec.resources)?;
    validate_auth(&spec.auth)?;
    validate_reference(
        "spec.tls.secretName",
        spec.tls.as_ref().map(|tls| tls.secret_name.as_str()),
    )?;
    validate_transfers(spec)?;
    validate_pod_options(&spec.pod_options)
}

/// Refuses changes that a cluster's existing pods and volumes cannot follow.
pub fn validate_change(old: &RedisClusterSpec, new: &RedisClusterSpec) -> Validation {
    let fixed = |was: &dyn Display| {
        format!("cannot change while the cluster has pods or volumes; it was {was}")
    };
    require(
        old.tls.is_some() == new.tls.is_some(),
        "spec.tls",
        "cannot be turned on or off, because nodes with and without TLS cannot hand over to each other; \
         create a new cluster, and fill it with spec.bootstrap",
    )?;
    require(
        old.storage.ephemeral == new.storage.ephemeral,
        "spec.storage.ephemeral",
        fixed(&old.storage.ephemeral),
    )?;
    require(
        old.storage.storage_class_name == new.storage.storage_class_name,
        "spec.storage.storageClassName",
        fixed(&old.storage.storage_class_name.as_deref().unwrap_or("not set")),
    )
}

fn validate_resources(resources: &Resources) -> Validation {
    for (group, amounts) in [("requests", &resources.requests), ("limits", &resources.limits)] {
        for (name, amount) in amounts {
            let field = format!("spec.resources.{group}.{name}");
            let known = matches!(name.as_str(), "cpu" | "memory" | "ephemeral-storage")
                || name.starts_with("hugepages-")
                || name.contains('/');
            require(known, &field, "is not a resource; use cpu or memory")?;
            let units = amount.whole_units().map_err(|error| InvalidField::new(&field, error))?;
            let plausible = name != "memory" || group == "requests" || units >= 16 << 20;
            require(plausible, &field, "must be at least 16Mi; is its unit missing?")?;
        }
    }
    for (name, request) in &resources.requests {
        if let Some(limit) = resources.limits.get(name) {
            require(
                request.thousandths().ok() <= limit.thousandths().ok(),
                format_args!("spec.resources.requests.{name}"),
                format_args!("{request} is above the limit of {limit}"),
            )?;
        }
    }
    Ok(())
}

fn validate_auth(auth: &Auth) -> Validation {
    require(
        auth.enabled || auth.secret_name.is_none(),
        "spec.auth.secretName",
        "has no effect while spec.auth.enabled is false; remove one of them",
    )?;
    validate_reference("spec.auth.secretName", auth.secret_name.as_deref())?;
    for (index, user) in auth.users.iter().enumerate() {
        let field = format!("spec.auth.users[{index}]");
        let is_first = auth.users.iter().take(index).all(|other| other.name != user.name);
        require(is_first, format_args!("{field}.name"), "is listed twice")?;
        validate_user(&field, user)?;
    }
    Ok(())
}

/// The node checks what the rules mean. This only keeps passwords out of them.
fn validate_user(field: &str, user: &UserSpec) -> Validation {
    let name = format!("{field}.name");
    require(
        user.name.starts_with(char::is_alphanumeric)
            && user.name.bytes().all(|b| b.is_ascii_graphic()),
        &name,
        "must start with a letter or a digit, and hold only printable ASCII with no spaces",
    )?;
    require(user.name != "default" && !user.name.starts_with("slotwise-"), &name, "is reserved")?;
    let is_permission = |rule: &str| {
        !rule.starts_with(['>', '<', '#', '!'])
            && !rule.starts_with("--")
            && !rule.contains(char::is_control)
            && !["nopass", "resetpass", "reset"].iter().any(|word| rule.eq_ignore_ascii_case(word))
    };
    require(
        user.rules.split_whitespace().all(is_permission),
        format_args!("{field}.rules"),
        "may hold only permissions; the password comes from secretName",
    )?;
    validate_reference(format_args!("{field}.secretName"), Some(&user.secret_name))
}

fn validate_transfers(spec: &RedisClusterSpec) -> Validation {
    if let Some(backup) = &spec.backup {
        validate_url(
            "spec.backup.url",
            &backup.url,
            &["s3", "gs", "az"],
            slotwise_transfer::check_backup_url,
        )?;
        require(
            backup.schedule.starts_with('@') || backup.schedule.split_whitespace().count() == 5,
            "spec.backup.schedule",
            "must have five fields, such as \"0 3 * * *\"",
        )?;
        validate_reference("spec.backup.secretName", backup.secret_name.as_deref())?;
        validate_reference(
            "spec.backup.serviceAccountName",
            backup.service_account_name.as_deref(),
        )?;
    }
    if let Some(bootstrap) = &spec.bootstrap {
        let schemes = ["s3", "gs", "az", "redis", "rediss"];
        validate_url(
            "spec.bootstrap.from",
            &bootstrap.from,
            &schemes,
            slotwise_transfer::check_import_url,
        )?;
        validate_reference("spec.bootstrap.secretName", bootstrap.secret_name.as_deref())?;
        validate_reference(
            "spec.bootstrap.serviceAccountName",
            bootstrap.service_account_name.as_deref(),
        )?;
    }
    Ok(())
}

/// No folders: a Job's own files end with its pod.
fn validate_url(
    field: &str,
    url: &str,
    schemes: &[&str],
    check: fn(&str) -> Result<(), String>,
) -> Validation {
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    require(
        schemes.contains(&scheme),
        field,
        format_args!("must start with {}://", schemes.join("://, ")),
    )?;
    // The URL becomes a pod's argument, which anyone who can list pods can read.
    let has_credentials = rest.split('/').next().is_some_and(|host| host.contains('@'));
    require(
        !has_credentials,
        field,
        "must hold no credentials; put them in the Secret of secretName",
    )?;
    check(url).map_err(|problem| InvalidField::new(field, problem))
}

/// A StatefulSet accepts some of these, and then fails to create the pod that a roll has removed.
fn validate_pod_options(options: &PodOptions) -> Validation {
    validate_labels("spec.podOptions.labels", &options.labels)?;
    validate_labels("spec.podOptions.nodeSelector", &options.node_selector)?;
    for (group, map) in [("labels", &options.labels), ("annotations", &options.annotations)] {
        for key in map.keys() {
            let field = format!("spec.podOptions.{group}.{key}");
            require(is_qualified_name(key), &field, "is not a valid key")?;
            let reserved = key.starts_with("slotwise.dev/")
                || key
                    .strip_prefix("app.kubernetes.io/")
                    .is_some_and(|key| matches!(key, "name" | "instance" | "managed-by"));
            require(!reserved, &field, "is set by the operator")?;
        }
    }
    validate_reference("spec.podOptions.priorityClassName", options.priority_class_name.as_deref())
}

fn validate_labels(field: &str, labels: &BTreeMap<String, String>) -> Validation {
    labels.iter().try_for_each(|(key, value)| {
        require(
            is_qualified_name(key) && (value.is_empty() || is_label_word(value)),
            format_args!("{field}.{key}"),
            "is not a valid label: use at most 63 letters, digits, hyphens, dots and underscores",
        )
    })
}

/// The name of another object, which will be part of a URL.
fn validate_reference(field: impl Display, name: Option<&str>) -> Validation {
    require(name.is_none_or(is_dns_name), field, "is not the name of a Kubernetes object")
}

fn is_dns_name(text: &str) -> bool {
    let is_part = |part: &str| {
        has_alphanumeric_ends(part)
            && part.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-')
    };
    text.len() <= 253 && text.split('.').all(is_part)
}

fn is_qualified_name(key: &str) -> bool {
    match key.split_once('/') {
        Some((prefix, name)) => is_dns_name(prefix) && is_label_word(name),
        None => is_label_word(key),
    }
}

fn is_label_word(text: &str) -> bool {
    text.len() <= 63
        && has_alphanumeric_ends(text)
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b))
}

fn has_alphanumeric_ends(text: &str) -> bool {
    text.starts_with(char::is_alphanumeric) && text.ends_with(char::is_alphanumeric)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spec(yaml: &str) -> RedisClusterSpec {
        serde_yaml::from_str(yaml).unwrap()
    }

    #[test]
    fn each_bad_spec_is_refused_by_its_field() {
        for (yaml, field) in [
            ("replicas: 0", "spec.replicas"),
            ("replicasPerMaster: 10", "spec.replicasPerMaster"),
            ("config: {save: [60, 1]}", "spec.config.save"),
            ("config: {save: null}", "spec.config.save"),
            ("config: {shutdown-timeout: 60}", "spec.config.shutdown-timeout"),
            ("storage: {size: 10}", "spec.storage.size"),
            ("storage: {size: 1GB}", "spec.storage.size"),
            ("storage: {storageClassName: Fast}", "spec.storage.storageClassName"),
            ("storage: {ephemeral: true, storageClassName: a}", "spec.storage.storageClassName"),
            ("storage: {ephemeral: true, size: 50Gi}", "spec.storage.size"),
            ("resources: {limits: {memory: 512m}}", "spec.resources.limits.memory"),
            ("resources: {limits: {ram: 1Gi}}", "spec.resources.limits.ram"),
            ("resources: {limits: {cpu: 500m}, requests: {cpu: 1}}", "spec.resources.requests.cpu"),
            ("auth: {enabled: false, secretName: mine}", "spec.auth.secretName"),
            ("auth: {secretName: ../other}", "spec.auth.secretName"),
            (
                "auth: {users: [{name: default, rules: +get, secretName: s}]}",
                "spec.auth.users[0].name",
            ),
            (
                "auth: {users: [{name: a, rules: '+get >pw', secretName: s}]}",
                "spec.auth.users[0].rules",
            ),
            (
                "auth: {users: [{name: a, rules: NoPass, secretName: s}]}",
                "spec.auth.users[0].rules",
            ),
            ("backup: {schedule: daily, url: 's3://bucket/a'}", "spec.backup.schedule"),
            ("backup: {schedule: '@daily', url: /tmp/a}", "spec.backup.url"),
            ("bootstrap: {from: 'redis://a:secret@old'}", "spec.bootstrap.from"),
            ("bootstrap: {from: 'redis://old/3'}", "spec.bootstrap.from"),
            ("podOptions: {labels: {team: a b}}", "spec.podOptions.labels.team"),
            (
                "podOptions: {labels: {slotwise.dev/role: a}}",
                "spec.podOptions.labels.slotwise.dev/role",
            ),
            ("podOptions: {annotations: {a/b/c: d}}", "spec.podOptions.annotations.a/b/c"),
        ] {
            assert_eq!(validate("demo", &spec(yaml)).unwrap_err().field, field, "{yaml}");
        }
    }

    #[test]
    fn a_name_must_suit_a_service_and_leave_room_for_the_pods() {
        assert_eq!(validate(&"a".repeat(MAX_NAME_LENGTH), &spec("{}")), Ok(()));
        for name in [&"a".repeat(MAX_NAME_LENGTH + 1), "1st", "a.b", "Demo", "a-", ""] {
            assert_eq!(validate(name, &spec("{}")).unwrap_err().field, "metadata.name", "{name}");
        }
    }

    #[test]
    fn tls_and_the_kind_of_storage_cannot_change_but_its_size_can() {
        let change = |yaml| validate_change(&spec("{}"), &spec(yaml)).map_err(|error| error.field);
        assert_eq!(change("storage: {size: 2Gi}"), Ok(()));
        assert_eq!(change("tls: {secretName: a}"), Err("spec.tls".into()));
        assert_eq!(change("storage: {ephemeral: true}"), Err("spec.storage.ephemeral".into()));
        assert_eq!(
            change("storage: {storageClassName: a}"),
            Err("spec.storage.storageClassName".into())
        );
    }

    #[test]
    fn every_example_is_valid() {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples");
        let mut clusters = 0;
        for entry in std::fs::read_dir(folder).unwrap() {
            let text = std::fs::read_to_string(entry.unwrap().path()).unwrap();
            for document in text.split("\n---\n").filter(|d| d.contains("\nkind: RedisCluster")) {
                let cluster: crate::crd::RedisCluster = serde_yaml::from_str(document).unwrap();
                assert_eq!(validate(&cluster.metadata.name.unwrap(), &cluster.spec), Ok(()));
                clusters += 1;
            }
        }
        assert!(clusters > 0);
    }
}
