//! The Secret that only the operator and the nodes read: their own passwords, and the users.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

use super::Blueprint;
use crate::options::quote;

pub const OPERATOR_USER: &str = "slotwise-operator";
pub(super) const REPLICATION_USER: &str = "slotwise-replication";
/// The key of a password in a user's Secret, and in the generated one.
pub const PASSWORD_KEY: &str = "password";

pub(super) const AUTH_FILE: &str = "auth.conf";
pub(super) const BUS_SECRET_KEY: &str = "bus-secret";
const OPERATOR_PASSWORD_KEY: &str = "operator-password";
pub(super) const REPLICATION_PASSWORD_KEY: &str = "replication-password";
const USERS_KEY: &str = "users.json";
const ALL_RIGHTS: &str = "~* &* +@all";

/// A user as the spec asks for it.
pub struct DesiredUser {
    pub name: String,
    pub rules: String,
    /// `None` lets anyone in.
    pub password: Option<Vec<u8>>,
}

impl DesiredUser {
    pub fn default_user(password: Option<Vec<u8>>) -> Self {
        Self { name: "default".to_owned(), rules: ALL_RIGHTS.to_owned(), password }
    }
}

/// A user as nodes know it. Passwords are SHA-256 digests.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AclUser {
    rules: String,
    password: Option<String>,
    /// Earlier passwords that still work, and when each was replaced.
    replaced: BTreeMap<String, Timestamp>,
}

impl AclUser {
    fn new(rules: &str, password: Option<&[u8]>) -> Self {
        let password = password.map(|password| hex::encode(digest(&SHA256, password)));
        Self { rules: rules.to_owned(), password, replaced: BTreeMap::new() }
    }

    /// The words after the name in a `user` line, or after `reset` in `ACL SETUSER`.
    pub fn acl(&self) -> Vec<String> {
        let mut words = vec!["on".to_owned()];
        match &self.password {
            Some(current) => {
                words.extend(
                    [current].into_iter().chain(self.replaced.keys()).map(|d| format!("#{d}")),
                );
            }
            None => words.push("nopass".to_owned()),
        }
        words.extend(self.rules.split_whitespace().map(Into::into));
        words
    }
}

#[derive(Clone, PartialEq)]
pub struct Credentials {
    pub operator_password: String,
    replication_password: String,
    bus_secret: String,
    users: BTreeMap<String, AclUser>,
}

#[derive(Debug, thiserror::Error)]
#[error("the system gives no random bytes")]
pub struct NoRandomness;

#[derive(Debug, thiserror::Error)]
#[error("its key `{0}` is missing or damaged")]
pub struct DamagedKey(&'static str);

pub fn random_password() -> Result<String, NoRandomness> {
    let mut bytes = [0; 24];
    SystemRandom::new().fill(&mut bytes).map_err(|_| NoRandomness)?;
    Ok(hex::encode(bytes))
}

impl Credentials {
    pub fn generate() -> Result<Self, NoRandomness> {
        Ok(Self {
            operator_password: random_password()?,
            replication_password: random_password()?,
            bus_secret: random_password()?,
            users: BTreeMap::new(),
        })
    }

    pub fn from_secret(secret: &Secret) -> Result<Self, DamagedKey> {
        let text = |key: &'static str| {
            let bytes =
                secret.data.as_ref().and_then(|data| data.get(key)).ok_or(DamagedKey(key))?;
            String::from_utf8(bytes.0.clone()).ok().filter(|t| !t.is_empty()).ok_or(DamagedKey(key))
        };
        Ok(Self {
            operator_password: text(OPERATOR_PASSWORD_KEY)?,
            replication_password: text(REPLICATION_PASSWORD_KEY)?,
            bus_secret: text(BUS_SECRET_KEY)?,
            users: serde_json::from_str(&text(USERS_KEY)?).map_err(|_| DamagedKey(USERS_KEY))?,
        })
    }

    /// Makes `accounts` the users. A password that changes keeps working for `grace`.
    pub fn set_users(&mut self, accounts: &[DesiredUser], now: Timestamp, grace: SignedDuration) {
        let mut earlier = std::mem::take(&mut self.users);
        for account in accounts {
            let mut user = AclUser::new(&account.rules, account.password.as_deref());
            if let (Some(current), Some(before)) = (&user.password, earlier.remove(&account.name)) {
                user.replaced = before.replaced;
                user.replaced.extend(before.password.map(|password| (password, now)));
                user.replaced.retain(|old, at| old != current && now.duration_since(*at) < grace);
            }
            self.users.insert(account.name.clone(), user);
        }
    }

    /// The users that the spec asks for.
    pub fn users(&self) -> &BTreeMap<String, AclUser> {
        &self.users
    }

    pub fn is_internal_user(name: &str) -> bool {
        name == OPERATOR_USER || name == REPLICATION_USER
    }

    fn auth_file(&self) -> String {
        let internal = |password: &str| AclUser::new(ALL_RIGHTS, Some(password.as_bytes()));
        let mut users = self.users.clone();
        users.insert(OPERATOR_USER.to_owned(), internal(&self.operator_password));
        users.insert(REPLICATION_USER.to_owned(), internal(&self.replication_password));
        let mut lines = vec![
            format!("masteruser {REPLICATION_USER}\n"),
            format!("masterauth {}\n", quote(&self.replication_password)),
        ];
        lines.extend(users.iter().map(|(name, user)| {
            let words: Vec<_> = user.acl().iter().map(|word| quote(word)).collect();
            format!("user {} {}\n", quote(name), words.join(" "))
        }));
        lines.concat()
    }
}

impl Blueprint {
    pub fn internal_secret(&self, credentials: &Credentials) -> Secret {
        self.secret(
            self.names.internal_secret(),
            [
                (OPERATOR_PASSWORD_KEY, credentials.operator_password.clone()),
                (REPLICATION_PASSWORD_KEY, credentials.replication_password.clone()),
                (BUS_SECRET_KEY, credentials.bus_secret.clone()),
                (USERS_KEY, serde_json::json!(credentials.users).to_string()),
                (AUTH_FILE, credentials.auth_file()),
            ],
        )
    }

    pub fn auth_secret(&self, password: String) -> Secret {
        self.secret(self.names.auth_secret(), [(PASSWORD_KEY, password)])
    }

    fn secret<const N: usize>(&self, name: String, entries: [(&str, String); N]) -> Secret {
        let data = entries.map(|(key, value)| (key.to_owned(), ByteString(value.into_bytes())));
        Secret {
            metadata: self.lasting_metadata(name),
            data: Some(data.into()),
            ..Default::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GRACE: SignedDuration = SignedDuration::from_secs(60);

    fn set_password(
        credentials: &mut Credentials,
        password: Option<&str>,
        second: i64,
    ) -> Vec<String> {
        let account = DesiredUser::default_user(password.map(Into::into));
        credentials.set_users(&[account], Timestamp::from_second(second).unwrap(), GRACE);
        credentials.users()["default"].acl()
    }

    fn accepts(acl: &[String], password: &str) -> bool {
        acl.contains(&format!("#{}", hex::encode(digest(&SHA256, password.as_bytes()))))
    }

    #[test]
    fn a_replaced_password_works_until_its_grace_period_ends() {
        let mut credentials = Credentials::generate().unwrap();
        set_password(&mut credentials, Some("old"), 0);
        set_password(&mut credentials, Some("new"), 1000);
        let during = set_password(&mut credentials, Some("new"), 1059);
        assert!(accepts(&during, "old") && accepts(&during, "new"));
        let after = set_password(&mut credentials, Some("new"), 1060);
        assert!(!accepts(&after, "old") && accepts(&after, "new"));
    }

    #[test]
    fn every_releases_users_are_read_whole() {
        crate::crd::released::assert_reads::<BTreeMap<String, AclUser>>(USERS_KEY);
    }

    #[test]
    fn an_unchanged_password_changes_nothing() {
        let mut credentials = Credentials::generate().unwrap();
        set_password(&mut credentials, Some("same"), 0);
        let before = credentials.clone();
        set_password(&mut credentials, Some("same"), 30);
        assert!(credentials == before);
    }

    #[test]
    fn turning_authentication_on_has_no_grace_period() {
        let mut credentials = Credentials::generate().unwrap();
        assert!(set_password(&mut credentials, None, 0).contains(&"nopass".to_owned()));
        assert!(!set_password(&mut credentials, Some("new"), 1).contains(&"nopass".to_owned()));
    }
}
