//! Decides which spec is in force: the user's newest, or the last good one.

use slotwise_plan::Phase;

use super::api::ClusterApi;
use super::inventory::Inventory;
use super::record::Record;
use super::secrets::Secrets;
use super::{Error, volumes};
use crate::crd::{self, InvalidField, RedisClusterSpec};
use crate::options::{self, CheckedOptions};

const CLIENT_CERTIFICATES: &str = "tls-auth-clients";

pub struct Admitted {
    pub spec: RedisClusterSpec,
    pub options: CheckedOptions,
    /// Why this is not the newest spec.
    pub refusal: Option<Error>,
}

/// A running cluster is still looked after while its newest spec is refused.
pub async fn admit(
    api: &ClusterApi<'_>,
    newest: Result<&RedisClusterSpec, Error>,
    record: Option<&Record>,
    inventory: &Inventory,
    secrets: &mut Secrets,
) -> Result<Admitted, Error> {
    // A spec that cannot even be decoded may be asking for a pause.
    let paused = newest.as_ref().map_or(true, |spec| spec.paused);
    let refusal = match newest {
        Ok(spec) => match check(api, spec, record, inventory, secrets).await {
            Ok(options) => return Ok(Admitted { spec: spec.clone(), options, refusal: None }),
            Err(refusal) => refusal,
        },
        Err(refusal) => refusal,
    };
    let Some(Record { spec, .. }) = record else { return Err(refusal) };
    let Ok(options) = check_options(spec).await else { return Err(refusal) };
    let spec = RedisClusterSpec { paused, ..spec.clone() };
    Ok(Admitted { spec, options, refusal: Some(refusal) })
}

async fn check(
    api: &ClusterApi<'_>,
    spec: &RedisClusterSpec,
    record: Option<&Record>,
    inventory: &Inventory,
    secrets: &mut Secrets,
) -> Result<CheckedOptions, Error> {
    crd::validate(&api.names.cluster, spec)?;
    if let Some(record) = record {
        crd::validate_change(&record.spec, spec)?;
        let is_new = spec.bootstrap.is_some() && spec.bootstrap != record.spec.bootstrap;
        if is_new && record.facts.phase == Phase::Formed {
            let problem = "fills only a new cluster, and this one is already formed; remove it";
            return Err(InvalidField::new("spec.bootstrap", problem).into());
        }
        if spec.tls != record.spec.tls || spec.auth != record.spec.auth {
            secrets.check_usable(api, spec).await?;
        }
    }
    volumes::check_size(spec, inventory)?;
    for (index, user) in spec.auth.users.iter().enumerate() {
        let verdict = options::check_user_rules(&user.rules).await;
        verdict.map_err(|problem| {
            InvalidField::new(format_args!("spec.auth.users[{index}].rules"), problem)
        })?;
    }
    check_options(spec).await
}

async fn check_options(spec: &RedisClusterSpec) -> Result<CheckedOptions, Error> {
    let mut config = spec.node_options();
    // Nodes would otherwise ask every client for a certificate.
    if spec.tls.is_some()
        && !config.keys().any(|name| name.eq_ignore_ascii_case(CLIENT_CERTIFICATES))
    {
        config.insert(CLIENT_CERTIFICATES.to_owned(), "no".to_owned());
    }
    let checked = options::check(&config, spec.durability.as_str(), spec.storage.ephemeral).await;
    checked.map_err(|refusal| Error::InvalidSpec(refusal.to_string()))
}
