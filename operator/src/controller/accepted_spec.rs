//! Decides which spec is in force: the user's newest, or the last good one.

use slotwise_plan::ClusterPhase;

use super::api::ClusterApi;
use super::inventory::Inventory;
use super::secrets::SecretCache;
use super::stored_state::StoredState;
use super::{Error, volumes};
use crate::crd::{self, InvalidField, RedisClusterSpec};
use crate::options::{self, CheckedOptions};

const CLIENT_CERTIFICATES: &str = "tls-auth-clients";

pub struct AcceptedSpec {
    pub spec: RedisClusterSpec,
    pub options: CheckedOptions,
    /// Why this is not the newest spec.
    pub rejection: Option<Error>,
}

/// While the newest spec is rejected, a running cluster is reconciled against the last good one.
pub async fn choose_spec(
    api: &ClusterApi<'_>,
    newest: Result<&RedisClusterSpec, Error>,
    stored: Option<&StoredState>,
    inventory: &Inventory,
    secrets: &mut SecretCache,
) -> Result<AcceptedSpec, Error> {
    // A spec that cannot even be decoded may be asking for a pause.
    let paused = newest.as_ref().map_or(true, |spec| spec.paused);
    let rejection = match newest {
        Ok(spec) => match check(api, spec, stored, inventory, secrets).await {
            Ok(options) => {
                return Ok(AcceptedSpec { spec: spec.clone(), options, rejection: None });
            }
            Err(rejection) => rejection,
        },
        Err(rejection) => rejection,
    };
    let Some(StoredState { spec, .. }) = stored else { return Err(rejection) };
    let Ok(options) = check_options(spec).await else { return Err(rejection) };
    let spec = RedisClusterSpec { paused, ..spec.clone() };
    Ok(AcceptedSpec { spec, options, rejection: Some(rejection) })
}

async fn check(
    api: &ClusterApi<'_>,
    spec: &RedisClusterSpec,
    stored: Option<&StoredState>,
    inventory: &Inventory,
    secrets: &mut SecretCache,
) -> Result<CheckedOptions, Error> {
    crd::validate(&api.names.cluster, spec)?;
    if let Some(stored) = stored {
        crd::validate_change(&stored.spec, spec)?;
        let is_new = spec.bootstrap.is_some() && spec.bootstrap != stored.spec.bootstrap;
        if is_new && stored.facts.phase == ClusterPhase::Formed {
            let problem = "fills only a new cluster, and this one is already formed; remove it";
            return Err(InvalidField::new("spec.bootstrap", problem).into());
        }
        if spec.tls != stored.spec.tls || spec.auth != stored.spec.auth {
            secrets.check_usable(api, spec).await?;
        }
    }
    volumes::check_size(spec, inventory)?;
    for (index, user) in spec.auth.users.iter().enumerate() {
        let checked = options::check_user_rules(&user.rules).await;
        checked.map_err(|problem| {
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
    checked.map_err(|rejection| Error::InvalidSpec(rejection.to_string()))
}
