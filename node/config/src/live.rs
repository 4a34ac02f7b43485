//! The configuration of a running node: read without a lock, replaced as a whole.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use slotwise_runtime::sync::{Mutex, order, watch};

use super::{Config, OptionFlags, find_option};

type ChangeHook = Box<dyn Fn(&Config, &Config) -> Result<(), String> + Send>;

pub struct LiveConfig {
    current: ArcSwap<Config>,
    changes: watch::Sender<Arc<Config>>,
    /// Held for the whole of a change, so changes never interleave.
    hooks: Mutex<Vec<ChangeHook>, order::Config>,
}

/// Displays as Redis's reply to `CONFIG SET`, after `ERR`.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SetError {
    #[error("Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    #[error("CONFIG SET failed (possibly related to argument '{name}') - {problem}")]
    Refused { name: String, problem: String },
}

impl LiveConfig {
    pub fn new(config: Config) -> Self {
        let config = Arc::new(config);
        Self {
            current: ArcSwap::new(config.clone()),
            changes: watch::Sender::new(config),
            hooks: Mutex::default(),
        }
    }

    /// For brief use. To keep it, or to hold it across an `await`, take a [`Self::snapshot`].
    pub fn load(&self) -> Guard<Arc<Config>> {
        self.current.load()
    }

    pub fn snapshot(&self) -> Arc<Config> {
        self.current.load_full()
    }

    /// Sees every change that was not vetoed.
    pub fn subscribe(&self) -> watch::Receiver<Arc<Config>> {
        self.changes.subscribe()
    }

    /// Runs `hook(old, new)` during each [`Self::set`], once `new` is current. An error vetoes
    /// the change, and the hooks that already ran are run again in the other direction.
    /// A hook must not change the configuration itself.
    pub fn on_change(
        &self,
        hook: impl Fn(&Config, &Config) -> Result<(), String> + Send + 'static,
    ) {
        self.hooks.lock().push(Box::new(hook));
    }

    /// Records a change that the node has already made, such as a new master. No hook runs.
    pub fn update(&self, change: impl FnOnce(&mut Config)) {
        let _changing = self.hooks.lock();
        let mut config = Config::clone(&self.load());
        change(&mut config);
        let config = Arc::new(config);
        self.current.store(config.clone());
        self.changes.send_replace(config);
    }

    /// Sets all of the options or none.
    pub fn set(&self, pairs: &[(&[u8], &[u8])], allow_protected: bool) -> Result<(), SetError> {
        let hooks = self.hooks.lock();
        let old = self.snapshot();
        let new = Arc::new(with_changes(&old, pairs, allow_protected)?);
        self.current.store(new.clone());
        for (position, hook) in hooks.iter().enumerate() {
            let Err(problem) = hook(&old, &new) else { continue };
            self.current.store(old.clone());
            for undo in hooks[..position].iter().rev() {
                if let Err(problem) = undo(&new, &old) {
                    tracing::warn!("Could not undo a refused CONFIG SET: {problem}");
                }
            }
            let name = pairs.first().map(|(name, _)| printable(name)).unwrap_or_default();
            return Err(SetError::Refused { name, problem });
        }
        self.changes.send_replace(new);
        Ok(())
    }
}

fn printable(name: &[u8]) -> String {
    name[..name.len().min(128)].escape_ascii().to_string()
}

fn with_changes(
    old: &Config,
    pairs: &[(&[u8], &[u8])],
    allow_protected: bool,
) -> Result<Config, SetError> {
    let mut new = old.clone();
    let mut seen = Vec::new();
    for (name, value) in pairs {
        let option = find_option(name).ok_or_else(|| SetError::Unknown(printable(name)))?;
        let refused =
            |problem: &str| SetError::Refused { name: printable(name), problem: problem.into() };
        if seen.contains(&option.name) {
            return Err(refused("duplicate parameter"));
        }
        seen.push(option.name);
        let parsed = option.set(&mut new, value);
        // Restating the current value is allowed, so that a tool can apply a whole configuration.
        let restated = parsed.is_ok() && option.get(&new) == option.get(old);
        if option.flags.contains(OptionFlags::PROTECTED) && !allow_protected && !restated {
            return Err(refused("can't set protected config"));
        }
        if option.flags.contains(OptionFlags::RESTART) && !restated {
            return Err(refused("can't set immutable config"));
        }
        parsed.map_err(|problem| refused(&problem))?;
    }
    Ok(new)
}
