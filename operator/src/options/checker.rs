//! Runs `slotwise-node --check-config`, and caches the results.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;

use super::OptionError;

const CHECK_TIMEOUT: Duration = Duration::from_secs(30);
/// More distinct configs than this are rare, so the cache is simply cleared when it is full.
const CACHE_SIZE: usize = 256;

type Options = BTreeMap<String, String>;
type OptionChecks = Arc<BTreeMap<String, OptionCheck>>;

static CACHE: Mutex<BTreeMap<Options, OptionChecks>> = Mutex::new(BTreeMap::new());

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct OptionCheck {
    pub name: Option<String>,
    /// Absent for a secret.
    pub value: Option<String>,
    pub default: Option<String>,
    pub live: bool,
    pub error: Option<String>,
}

#[derive(Deserialize)]
struct CheckOutput {
    options: BTreeMap<String, OptionCheck>,
}

/// The node beside this program, which is of the same version; otherwise the one on `PATH`.
pub fn node_binary() -> PathBuf {
    const NAME: &str = "slotwise-node";
    let beside = std::env::current_exe().map(|program| program.with_file_name(NAME));
    beside.ok().filter(|path| path.is_file()).unwrap_or_else(|| NAME.into())
}

/// The result for each option, under the name given. With no options, it lists all that exist.
pub async fn check_config(options: &Options) -> Result<OptionChecks, OptionError> {
    if let Some(checks) = CACHE.lock().get(options) {
        return Ok(checks.clone());
    }
    let binary = node_binary();
    let mut command = tokio::process::Command::new(&binary);
    command.arg("--check-config").stdin(Stdio::null()).kill_on_drop(true);
    for (name, value) in options {
        command.arg(format!("--{name}"));
        // Unlike an option's value, each of a user's rules is an argument of its own.
        if name == "user" {
            command.args(value.split_whitespace());
        } else {
            command.arg(value);
        }
    }
    let failed = |problem| OptionError::NoChecker(format!("{} {problem}", binary.display()));
    let output = tokio::time::timeout(CHECK_TIMEOUT, command.output())
        .await
        .map_err(|_| failed("did not answer".to_owned()))?
        .map_err(|error| {
            failed(format!("did not start ({error}); install it beside the operator"))
        })?;
    let parsed: CheckOutput = serde_json::from_slice(&output.stdout)
        .map_err(|error| failed(format!("gave no usable answer ({error})")))?;

    let checks = Arc::new(parsed.options);
    let mut cache = CACHE.lock();
    if cache.len() >= CACHE_SIZE {
        cache.clear();
    }
    cache.insert(options.clone(), checks.clone());
    Ok(checks)
}
