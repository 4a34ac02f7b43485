//! Reads the user's Secrets, and keeps the generated ones.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::{SignedDuration, Timestamp};

use super::Error;
use super::api::{ClusterApi, ObjectKind};
use crate::crd::{Auth, InvalidField, RedisClusterSpec};
use crate::nodes::TlsFiles;
use crate::objects::{
    Blueprint, Credentials, DesiredUser, PASSWORD_KEY, TLS_KEYS, random_password,
};

/// How long a change to a Secret can go unnoticed.
const POLL_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct SecretCache {
    recent: HashMap<String, (Instant, Secret)>,
    /// Running nodes know these, so they are written again if their Secret is deleted.
    last_known: Option<Credentials>,
    pub tls: Option<TlsFiles>,
}

impl SecretCache {
    /// The credentials as stored, if there are any yet.
    pub async fn stored(&mut self, api: &ClusterApi<'_>) -> Result<Option<Credentials>, Error> {
        let name = api.names.internal_secret();
        if let Some(secret) = self.read(api, &name).await? {
            let object = api.describe(ObjectKind::Secret, &name);
            if !api.names.owns(&secret.metadata) {
                return Err(Error::NameTaken(object));
            }
            let damaged = |error| Error::Damaged { object, problem: format!("{error}") };
            self.last_known = Some(Credentials::from_secret(&secret).map_err(damaged)?);
        }
        Ok(self.last_known.clone())
    }

    /// Brings the internal Secret up to date with the users in the spec.
    pub async fn update(
        &mut self,
        api: &ClusterApi<'_>,
        blueprint: &Blueprint,
    ) -> Result<Credentials, Error> {
        let accounts = self.accounts(api, blueprint).await?;
        let mut credentials = match self.stored(api).await? {
            Some(credentials) => credentials,
            None => Credentials::generate()?,
        };
        let grace = SignedDuration::from_secs(blueprint.spec.auth.grace_period_seconds.into());
        credentials.set_users(&accounts, Timestamp::now(), grace);

        let name = api.names.internal_secret();
        let wanted = blueprint.internal_secret(&credentials);
        let mut secret =
            self.read(api, &name).await?.unwrap_or_else(|| Secret { data: None, ..wanted.clone() });
        if secret.data != wanted.data
            || secret.metadata.owner_references != wanted.metadata.owner_references
        {
            secret.data = wanted.data;
            secret.metadata.owner_references = wanted.metadata.owner_references;
            self.recent.remove(&name);
            api.store(ObjectKind::Secret, &secret).await?;
        }
        self.last_known = Some(credentials.clone());
        Ok(credentials)
    }

    async fn accounts(
        &mut self,
        api: &ClusterApi<'_>,
        blueprint: &Blueprint,
    ) -> Result<Vec<DesiredUser>, Error> {
        let auth = &blueprint.spec.auth;
        let password = match &auth.secret_name {
            _ if !auth.enabled => None,
            Some(name) => Some(self.value(api, "spec.auth.secretName", name, PASSWORD_KEY).await?),
            None => {
                let name = api.names.auth_secret();
                if self.read(api, &name).await?.is_none() {
                    api.store(ObjectKind::Secret, &blueprint.auth_secret(random_password()?))
                        .await?;
                }
                Some(self.value(api, "spec.auth", &name, PASSWORD_KEY).await?)
            }
        };
        let mut accounts = vec![DesiredUser::default_user(password)];
        accounts.extend(self.further_accounts(api, auth).await?);
        Ok(accounts)
    }

    async fn further_accounts(
        &mut self,
        api: &ClusterApi<'_>,
        auth: &Auth,
    ) -> Result<Vec<DesiredUser>, Error> {
        let mut accounts = Vec::new();
        for (index, user) in auth.users.iter().enumerate() {
            let field = format!("spec.auth.users[{index}].secretName");
            let password = Some(self.value(api, &field, &user.secret_name, PASSWORD_KEY).await?);
            accounts.push(DesiredUser {
                name: user.name.clone(),
                rules: user.rules.clone(),
                password,
            });
        }
        Ok(accounts)
    }

    /// The certificate files last read stay in use while their Secret is unusable.
    pub async fn refresh_tls(
        &mut self,
        api: &ClusterApi<'_>,
        spec: &RedisClusterSpec,
    ) -> Result<(), Error> {
        if let Some(tls) = &spec.tls {
            self.tls = Some(self.tls_files(api, &tls.secret_name).await?);
        }
        Ok(())
    }

    async fn tls_files(&mut self, api: &ClusterApi<'_>, name: &str) -> Result<TlsFiles, Error> {
        let mut files = TLS_KEYS.map(|_| Vec::new());
        for (file, key) in files.iter_mut().zip(TLS_KEYS) {
            *file = self.value(api, "spec.tls.secretName", name, key).await?;
        }
        let [ca, cert, key] = files;
        Ok(TlsFiles { ca, cert, key })
    }

    /// Pods that named a missing Secret would not start, and users would be locked out.
    pub async fn check_usable(
        &mut self,
        api: &ClusterApi<'_>,
        spec: &RedisClusterSpec,
    ) -> Result<(), Error> {
        if let Some(tls) = &spec.tls {
            self.tls_files(api, &tls.secret_name).await?;
        }
        if let Some(name) = &spec.auth.secret_name {
            self.value(api, "spec.auth.secretName", name, PASSWORD_KEY).await?;
        }
        self.further_accounts(api, &spec.auth).await.map(drop)
    }

    /// A Job whose Secret is missing would stay pending, with no error in the status.
    pub async fn check_exists(
        &mut self,
        api: &ClusterApi<'_>,
        field: &str,
        name: &str,
    ) -> Result<(), Error> {
        match self.read(api, name).await? {
            Some(_) => Ok(()),
            None => {
                Err(InvalidField::new(field, format_args!("Secret {name} does not exist")).into())
            }
        }
    }

    /// One key of a Secret that `field` names.
    async fn value(
        &mut self,
        api: &ClusterApi<'_>,
        field: &str,
        name: &str,
        key: &str,
    ) -> Result<Vec<u8>, Error> {
        let refuse =
            |problem: &str| InvalidField::new(field, format_args!("Secret {name} {problem}"));
        let secret = self.read(api, name).await?.ok_or_else(|| refuse("does not exist"))?;
        let value =
            secret.data.and_then(|mut data| data.remove(key)).filter(|value| !value.0.is_empty());
        Ok(value.ok_or_else(|| refuse(&format!("has nothing under the key `{key}`")))?.0)
    }

    async fn read(&mut self, api: &ClusterApi<'_>, name: &str) -> Result<Option<Secret>, Error> {
        self.recent.retain(|_, (read_at, _)| read_at.elapsed() < POLL_INTERVAL);
        if let Some((_, secret)) = self.recent.get(name) {
            return Ok(Some(secret.clone()));
        }
        let secret: Option<Secret> = api.get(ObjectKind::Secret, name).await?;
        self.recent
            .extend(secret.clone().map(|secret| (name.to_owned(), (Instant::now(), secret))));
        Ok(secret)
    }
}
