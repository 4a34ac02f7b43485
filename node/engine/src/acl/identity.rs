//! Who a client is.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use slotwise_config::{Config, Permission};

use super::{Acl, DEFAULT_USER, User};
use crate::error::{Error, Outcome};

#[derive(Clone, Default)]
pub enum Identity {
    /// The node itself, applying its master's stream or its own files.
    #[default]
    Node,
    User(CachedUser),
}

#[derive(Clone)]
pub struct CachedUser {
    /// `None` once the user has been deleted.
    user: Option<Arc<User>>,
    version: u64,
    authenticated: bool,
}

impl Identity {
    /// A new connection's: the default user, authenticated only if that needs no password.
    pub fn initial(acl: &Acl) -> Self {
        let version = acl.version.load(Ordering::Acquire);
        let user = acl.user(DEFAULT_USER.as_bytes());
        let authenticated = user.as_ref().is_some_and(|user| user.admits_anyone());
        Self::User(CachedUser { user, version, authenticated })
    }

    /// `None` if the user is unknown or disabled, or the password is wrong.
    pub(crate) fn authenticated(acl: &Acl, name: &[u8], password: &[u8]) -> Option<Self> {
        let version = acl.version.load(Ordering::Acquire);
        let user = acl.user(name).filter(|user| user.accepts(password))?;
        Some(Self::User(CachedUser { user: Some(user), version, authenticated: true }))
    }

    /// A node with no password is open only to its own machine, unless that was asked for.
    pub fn check_protected_mode(&self, config: &Config, peer: Option<SocketAddr>) -> Outcome {
        let is_open = self.user().is_some_and(User::admits_anyone);
        if config.protected_mode && is_open && !Permission::Local.admits(peer) {
            return Err(Error::fixed(
                "DENIED Redis is running in protected mode because protected mode is enabled and no password is set for the default user. Only connections from the loopback interface are accepted. Set a password with 'requirepass', or turn 'protected-mode' off.",
            ));
        }
        Ok(())
    }

    /// As of its latest request.
    #[inline]
    pub fn is_authenticated(&self) -> bool {
        match self {
            Self::Node => true,
            Self::User(cached) => cached.user().is_some(),
        }
    }

    /// As of its latest request. `None` for the node itself.
    pub fn user(&self) -> Option<&User> {
        match self {
            Self::Node => None,
            Self::User(cached) => cached.user.as_deref(),
        }
    }
}

impl CachedUser {
    #[inline]
    pub(crate) fn user(&self) -> Option<&User> {
        self.user.as_deref().filter(|user| self.authenticated || user.admits_anyone())
    }

    #[inline]
    pub(crate) fn refresh(&mut self, acl: &Acl) {
        let version = acl.version.load(Ordering::Acquire);
        if version != self.version {
            self.version = version;
            self.user = self.user.take().and_then(|old| {
                acl.user(old.name.as_bytes()).filter(|new| new.incarnation == old.incarnation)
            });
        }
    }
}
