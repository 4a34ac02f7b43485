//! Applies the ACL to a client, and logs its refusals.

use slotwise_resp::Args;

use super::{Client, Engine};
use crate::acl::{DEFAULT_USER, Denial, Identity, Reason, Refusal, User};
use crate::clients::{ClientHandle, Nesting};
use crate::error::{Error, Outcome};
use crate::messaging::describe_client;
use crate::spec::{CommandSpec, Flags};

const NO_AUTH: Error = Error::fixed("NOAUTH Authentication required.");

/// On a failure the client keeps its current user.
pub fn authenticate(engine: &Engine, client: &mut Client, name: &[u8], password: &[u8]) -> Outcome {
    let Some(identity) = Identity::authenticated(&engine.acl, name, password) else {
        record(engine, &client.handle, Refusal::new(Reason::Auth, Nesting::None, b"AUTH", name));
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    client.handle.profile().user = String::from_utf8_lossy(name).into_owned();
    client.identity = identity;
    Ok(())
}

/// For `RESET`.
pub fn deauthenticate(engine: &Engine, client: &mut Client) {
    client.handle.profile().user = DEFAULT_USER.into();
    client.identity = Identity::initial(&engine.acl);
}

/// Whether the client may run a request now. A refusal is logged.
#[inline]
pub fn authorize(
    engine: &Engine,
    client: &mut Client,
    command: &CommandSpec,
    args: Args,
    nesting: Nesting,
) -> Outcome {
    let Identity::User(cached) = &mut client.identity else { return Ok(()) };
    cached.refresh(&engine.acl);
    let Some(user) = cached.user() else {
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
    record(engine, &client.handle, Refusal::new(reason, context, object, user.name.as_bytes()));
    Err(refusal(denial, user, command, nesting))
}

#[cold]
fn refusal(denial: Denial, user: &User, command: &CommandSpec, nesting: Nesting) -> Error {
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
fn record(engine: &Engine, client: &ClientHandle, refusal: Refusal) {
    let description = describe_client(&engine.tracking, client);
    let limit = engine.config.load().acllog_max_len;
    engine.acl.log().record(refusal, description, crate::clock::now(), limit);
}
