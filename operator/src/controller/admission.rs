//! Decides which spec is in force: the user's newest, or the last good one.

use super::inventory::Inventory;
use super::record::Record;
use super::{Error, volumes};
use crate::crd::{self, RedisClusterSpec};
use crate::options::{self, CheckedOptions};

pub struct Admitted {
    pub spec: RedisClusterSpec,
    pub options: CheckedOptions,
    /// Why this is not the newest spec.
    pub refusal: Option<Error>,
}

/// A running cluster is still looked after while its newest spec is refused.
pub async fn admit(
    name: &str,
    newest: Result<&RedisClusterSpec, Error>,
    record: Option<&Record>,
    inventory: &Inventory,
) -> Result<Admitted, Error> {
    let paused = newest.as_ref().ok().map(|spec| spec.paused);
    let refusal = match newest {
        Ok(spec) => match check(name, spec, record, inventory).await {
            Ok(options) => return Ok(Admitted { spec: spec.clone(), options, refusal: None }),
            Err(refusal) => refusal,
        },
        Err(refusal) => refusal,
    };
    let Some(Record { spec, .. }) = record else { return Err(refusal) };
    let Ok(options) = check_options(spec).await else { return Err(refusal) };
    let spec = RedisClusterSpec { paused: paused.unwrap_or(spec.paused), ..spec.clone() };
    Ok(Admitted { spec, options, refusal: Some(refusal) })
}

async fn check(
    name: &str,
    spec: &RedisClusterSpec,
    record: Option<&Record>,
    inventory: &Inventory,
) -> Result<CheckedOptions, Error> {
    crd::validate(name, spec)?;
    if let Some(record) = record {
        crd::validate_change(&record.spec, spec)?;
    }
    volumes::check_size(spec, inventory)?;
    check_options(spec).await
}

async fn check_options(spec: &RedisClusterSpec) -> Result<CheckedOptions, Error> {
    let checked = options::check(&spec.node_options(), "async", spec.storage.ephemeral).await;
    checked.map_err(|refusal| Error::InvalidSpec(refusal.to_string()))
}
