//! Who a client is, and the checks on what it asks for.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use slotwise_resp::Args;

use super::log::{Reason, Refusal};
use super::{Acl, DEFAULT_USER, Denial, User};
use crate::client::{Client, ClientHandle};
use crate::config::{Config, Permission};
use crate::engine::{Command, Error, Flags, Nesting, Outcome};
use crate::node::Node;

#[derive(Clone, Default)]
pub enum Identity {
    /// The node itself, applying its master's stream or its own files.
    #[default]
    Node,
    User(SignedIn),
}

#[derive(Clone)]
pub struct SignedIn {
    /// `None` once the user has been deleted.
    user: Option<Arc<User>>,
    version: u64,
    authenticated: bool,
}

const NO_AUTH: Error = Error::fixed("NOAUTH Authentication required.");

impl Identity {
    /// A new connection's: the default user, signed in only if that needs no password.
    pub fn newcomer(acl: &Acl) -> Self {
        let version = acl.version.load(Ordering::Acquire);
        let user = acl.user(DEFAULT_USER.as_bytes());
        let authenticated = user.as_ref().is_some_and(|user| user.admits_anyone());
        Self::User(SignedIn { user, version, authenticated })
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
            Self::User(signed_in) => signed_in.user().is_some(),
        }
    }

    /// As of its latest request. `None` for the node itself.
    pub fn user(&self) -> Option<&User> {
        match self {
            Self::Node => None,
            Self::User(signed_in) => signed_in.user.as_deref(),
        }
    }
}

impl SignedIn {
    #[inline]
    fn user(&self) -> Option<&User> {
        self.user.as_deref().filter(|user| self.authenticated || user.admits_anyone())
    }

    #[inline]
    fn refresh(&mut self, acl: &Acl) {
        let version = acl.version.load(Ordering::Acquire);
        if version != self.version {
            self.version = version;
            self.user = self.user.take().and_then(|old| {
                acl.user(old.name.as_bytes()).filter(|new| new.incarnation == old.incarnation)
            });
        }
    }
}

/// Signs the client in. On a failure it stays who it was.
pub fn authenticate(node: &Node, client: &mut Client, name: &[u8], password: &[u8]) -> Outcome {
    let version = node.acl.version.load(Ordering::Acquire);
    let Some(user) = node.acl.user(name).filter(|user| user.accepts(password)) else {
        record(node, &client.handle, Refusal::new(Reason::Auth, Nesting::None, b"AUTH", name));
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    client.handle.profile().user.clone_from(&user.name);
    client.identity = Identity::User(SignedIn { user: Some(user), version, authenticated: true });
    Ok(())
}

/// For `RESET`.
pub fn sign_out(node: &Node, client: &mut Client) {
    client.handle.profile().user = DEFAULT_USER.into();
    client.identity = Identity::newcomer(&node.acl);
}

/// Whether the client may run a request now. A refusal is logged.
#[inline]
pub fn authorize(
    node: &Node,
    client: &mut Client,
    command: &Command,
    args: Args,
    nesting: Nesting,
) -> Outcome {
    let Identity::User(signed_in) = &mut client.identity else { return Ok(()) };
    signed_in.refresh(&node.acl);
    let Some(user) = signed_in.user() else {
        return if command.flags.contains(Flags::NO_AUTH) { Ok(()) } else { Err(NO_AUTH) };
    };
    let Err(denial) = user.check(command, args) else { return Ok(()) };
    let queueing = client.transaction.is_some() && nesting == Nesting::None;
    let context = if queueing { Nesting::Transaction } else { nesting };
    let (reason, object) = match denial {
        Denial::Command => (Reason::Command, command.name.as_bytes()),
        Denial::Key(key) => (Reason::Key, key),
        Denial::Channel(channel) => (Reason::Channel, channel),
    };
    record(node, &client.handle, Refusal::new(reason, context, object, user.name.as_bytes()));
    Err(refusal(denial, user, command, nesting))
}

#[cold]
fn refusal(denial: Denial, user: &User, command: &Command, nesting: Nesting) -> Error {
    let message = denial.brief(&user.name, command);
    match nesting {
        Nesting::Script => Error::new(format_args!("ACL failure in script: {message}")),
        Nesting::Transaction => {
            let reason = match denial {
                Denial::Command => "execute the command or subcommand",
                Denial::Key(_) => "touch the specified keys",
                Denial::Channel(_) => "access one of the channels used as arguments",
            };
            Error::coded(format!(
                "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This command is no longer allowed for the following reason: no permission to {reason}"
            ))
        }
        _ => Error::coded(format!("NOPERM {message}")),
    }
}

#[cold]
fn record(node: &Node, client: &ClientHandle, refusal: Refusal) {
    let description = crate::commands::client::describe(node, client);
    let limit = node.config.load().acllog_max_len;
    node.acl.log().record(refusal, description, crate::clock::now(), limit);
}
