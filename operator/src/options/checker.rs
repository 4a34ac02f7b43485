//! Asks `slotwise-node --check-config`, and remembers its answers.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;

use super::Refusal;

const TIME_LIMIT: Duration = Duration::from_secs(30);
/// More distinct configs than this are rare, so the memory is simply cleared when it is full.
const REMEMBERED: usize = 256;

type Options = BTreeMap<String, String>;
type Verdicts = Arc<BTreeMap<String, Verdict>>;

static ANSWERS: Mutex<BTreeMap<Options, Verdicts>> = Mutex::new(BTreeMap::new());

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Verdict {
    pub name: Option<String>,
    /// Absent for a secret.
    pub value: Option<String>,
    pub default: Option<String>,
    pub live: bool,
    pub error: Option<String>,
}

#[derive(Deserialize)]
struct Answer {
    options: BTreeMap<String, Verdict>,
}

/// The node beside this program, which is of the same version; otherwise the one on `PATH`.
pub fn node_binary() -> PathBuf {
    const NAME: &str = "slotwise-node";
    let beside = std::env::current_exe().map(|program| program.with_file_name(NAME));
    beside.ok().filter(|path| path.is_file()).unwrap_or_else(|| NAME.into())
}

/// A verdict under each name as it was given. With no options, one for every option there is.
pub async fn judge(options: &Options) -> Result<Verdicts, Refusal> {
    if let Some(verdicts) = ANSWERS.lock().get(options) {
        return Ok(verdicts.clone());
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
    let failed = |problem| Refusal::NoChecker(format!("{} {problem}", binary.display()));
    let output = tokio::time::timeout(TIME_LIMIT, command.output())
        .await
        .map_err(|_| failed("did not answer".to_owned()))?
        .map_err(|error| {
            failed(format!("did not start ({error}); install it beside the operator"))
        })?;
    let answer: Answer = serde_json::from_slice(&output.stdout)
        .map_err(|error| failed(format!("gave no usable answer ({error})")))?;

    let verdicts = Arc::new(answer.options);
    let mut answers = ANSWERS.lock();
    if answers.len() >= REMEMBERED {
        answers.clear();
    }
    answers.insert(options.clone(), verdicts.clone());
    Ok(verdicts)
}
