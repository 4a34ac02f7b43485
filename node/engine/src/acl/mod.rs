//! Users and their permissions, as in Redis 7.2.
//!
//! Users are immutable, and each client keeps its own. A permitted command only reads one shared
//! counter, to learn whether that user is still current.

mod denial;
mod file;
mod identity;
mod log;
mod selector;
#[cfg(test)]
mod tests;
mod user;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use slotwise_config::{Config, LiveConfig, PubsubDefault, Secret};
use slotwise_runtime::sync::{Mutex, MutexGuard};

use crate::spec::CommandTable;
pub use denial::Denial;
pub use file::check_declaration;
pub use identity::Identity;
pub use log::{Reason, Refusal, RefusalLog};
pub use selector::{Selector, category_named};
pub use user::{BadRule, DEFAULT_USER, RuleError, User, valid_user_name};

/// Always holds the default user.
pub type Users = BTreeMap<String, Arc<User>>;

/// What a rule's meaning depends on.
#[derive(Clone, Copy)]
struct RuleContext<'a> {
    commands: &'a CommandTable,
    channels: PubsubDefault,
}

impl<'a> RuleContext<'a> {
    fn new(config: &Config, commands: &'a CommandTable) -> Self {
        Self { commands, channels: config.acl_pubsub_default }
    }
}

pub struct Acl {
    commands: &'static CommandTable,
    users: ArcSwap<Users>,
    /// Grows after each change to `users`.
    version: AtomicU64,
    /// The `requirepass` that was last applied. Its lock is held for every change to `users`.
    changing: Mutex<Option<Secret>>,
    log: Mutex<RefusalLog>,
}

impl Acl {
    pub fn new(config: &Config, commands: &'static CommandTable) -> Result<Self, String> {
        Ok(Self {
            commands,
            users: ArcSwap::from_pointee(file::initial_users(config, commands)?),
            version: AtomicU64::new(1),
            changing: Mutex::new(config.requirepass.clone()),
            log: Mutex::default(),
        })
    }

    pub fn users(&self) -> Arc<Users> {
        self.users.load_full()
    }

    pub fn user(&self, name: &[u8]) -> Option<Arc<User>> {
        self.users.load().get(str::from_utf8(name).ok()?).cloned()
    }

    pub fn log(&self) -> MutexGuard<'_, RefusalLog> {
        self.log.lock()
    }

    fn change<T, E>(
        &self,
        change: impl FnOnce(&mut Users, &mut Option<Secret>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut requirepass = self.changing.lock();
        let mut users = Users::clone(&self.users.load());
        let result = change(&mut users, &mut requirepass)?;
        self.users.store(Arc::new(users));
        self.version.fetch_add(1, Ordering::Release);
        Ok(result)
    }

    /// Applies all of the rules or none, to a new user if need be.
    pub fn set_user(&self, name: &str, rules: &[&[u8]], config: &Config) -> Result<(), BadRule> {
        let context = RuleContext::new(config, self.commands);
        self.change(|users, _| {
            let user = match users.get(name) {
                Some(user) => User::clone(user),
                None => User::new(name, self.version.load(Ordering::Relaxed), context),
            };
            users.insert(name.into(), Arc::new(user.with_rules(rules, context)?));
            Ok(())
        })
    }

    /// Returns how many there were.
    pub fn delete_users(&self, names: &[&[u8]]) -> Result<usize, &'static str> {
        if names.contains(&DEFAULT_USER.as_bytes()) {
            return Err("The 'default' user cannot be removed");
        }
        self.change(|users, _| {
            let before = users.len();
            users.retain(|name, _| !names.contains(&name.as_bytes()));
            Ok(before - users.len())
        })
    }

    /// Replaces all users with the `aclfile`'s. Clients of a user that is still there stay authenticated.
    pub fn load_file(&self, config: &Config) -> Result<(), String> {
        self.change(|users, _| {
            let mut loaded = file::read(config, self.commands)?;
            for (name, user) in &mut loaded {
                Arc::make_mut(user).incarnation = match users.get(name) {
                    Some(old) => old.incarnation,
                    None => self.version.load(Ordering::Relaxed),
                };
            }
            *users = loaded;
            Ok(())
        })
    }

    pub fn save_file(&self, config: &Config) -> Result<(), String> {
        let _changing = self.changing.lock();
        file::write(config, &self.users())
    }

    /// A changed `requirepass` becomes the default user's only password.
    pub fn follow_requirepass(&self, config: &LiveConfig) {
        let _unchanged = self.change(|users, applied| {
            let wanted = config.load().requirepass.clone();
            let user = users.get_mut(DEFAULT_USER).filter(|_| wanted != *applied).ok_or(())?;
            Arc::make_mut(user).set_only_password(wanted.as_ref().map(Secret::expose));
            *applied = wanted;
            Ok::<(), ()>(())
        });
    }
}
