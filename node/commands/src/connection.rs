//! Commands about the connection itself.

use slotwise_engine::Replies;
use slotwise_engine::clients::Origin;
use slotwise_engine::prelude::*;
use slotwise_resp::{Protocol, parse_integer};

const HANDSHAKE: Flags = Flags::NOSCRIPT
    .union(Flags::ANYTIME)
    .union(Flags::FAST)
    .union(Flags::NO_AUTH)
    .union(Flags::ALLOW_BUSY);

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "connection", categories: Categories::CONNECTION, commands: &[
    Command::new("echo", 2, echo, "Returns its argument.").flags(&[Flags::ANYTIME, Flags::FAST]),
    Command::new("hello", -1, hello, "Chooses the protocol, and can authenticate.").flags(&[HANDSHAKE]).secret_from(3),
    Command::new("ping", -1, ping, "Returns PONG, or its argument.")
        .flags(&[Flags::FAST, Flags::SUBSCRIBER, Flags::HEALTH_CHECK]).tips(&["request_policy:all_shards", "response_policy:all_succeeded"]),
    Command::new("quit", -1, quit, "Closes the connection.").flags(&[HANDSHAKE, Flags::NOT_QUEUED, Flags::SUBSCRIBER]),
    Command::new("reset", 1, reset, "Makes the connection as new.").flags(&[HANDSHAKE, Flags::NOT_QUEUED, Flags::SUBSCRIBER]),
    Command::new("select", 2, select, "Accepts database 0, the only one.").flags(&[Flags::ANYTIME, Flags::FAST]),
]};

fn echo(cx: &mut Context, args: Args) -> Outcome {
    cx.out.bulk(args[1]);
    Ok(())
}

fn ping(cx: &mut Context, args: Args) -> Outcome {
    match args[1..] {
        [_, _, ..] => return Err(Error::arity("ping")),
        _ if !cx.out.is_resp3() && cx.client.subscriptions.any() => {
            cx.out.bulks([b"pong", args.get(1).copied().unwrap_or_default()]);
        }
        [message] => cx.out.bulk(message),
        [] => cx.out.simple("PONG"),
    }
    Ok(())
}

fn quit(cx: &mut Context, _: Args) -> Outcome {
    cx.out.ok();
    cx.close_after_reply();
    Ok(())
}

fn select(cx: &mut Context, args: Args) -> Outcome {
    match parse::integer(args[1])? {
        0 => cx.out.ok(),
        _ if cx.config.cluster_enabled => {
            return Err(Error::new("SELECT is not allowed in cluster mode"));
        }
        _ => return Err(super::keys::NO_SUCH_DATABASE),
    }
    Ok(())
}

fn speak(cx: &mut Context, protocol: Protocol) {
    cx.out.protocol = protocol;
    cx.client.handle.set_protocol(protocol);
}

fn reset(cx: &mut Context, _: Args) -> Outcome {
    if cx.client.origin != Origin::Socket {
        return Err(Error::new("can only reset normal client connections"));
    }
    super::transaction::stop_watching(cx);
    let client = &mut *cx.client;
    client.leave_messaging();
    client.handle.collect_pushes(cx.out);
    (client.transaction, client.replies) = (None, Replies::On);
    (client.asking, client.readonly, client.no_touch) = (false, false, false);
    let mut profile = client.handle.profile();
    (profile.name, profile.no_evict) = (String::new(), false);
    drop(profile);
    slotwise_engine::deauthenticate(cx.engine, client);
    speak(cx, Protocol::Resp2);
    cx.out.simple("RESET");
    Ok(())
}

/// A client's or library's name. It must not be able to break `CLIENT LIST`'s lines.
pub fn label(text: &[u8], what: &str) -> Result<String, Error> {
    let plain = str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_graphic));
    let refusal = || {
        Error::new(format_args!("{what} cannot contain spaces, newlines or special characters."))
    };
    plain.map(str::to_owned).ok_or_else(refusal)
}

fn hello(cx: &mut Context, args: Args) -> Outcome {
    let protocol = match args.get(1).map(|version| parse_integer(version)) {
        None => cx.out.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Error::new("Protocol version is not an integer or out of range")),
    };
    let (mut options, mut name) = (args.get(2..).unwrap_or_default(), None);
    let mut credentials = None;
    while let Some(option) = options.first() {
        options = match options {
            [_, user, password, rest @ ..] if option.is("auth") => {
                credentials = Some((user, password));
                rest
            }
            [_, text, rest @ ..] if option.is("setname") => {
                name = Some(label(text, "Client names")?);
                rest
            }
            _ => {
                return Err(Error::new(format_args!(
                    "Syntax error in HELLO option '{}'",
                    parse::shown(option)
                )));
            }
        };
    }
    if let Some((user, password)) = credentials {
        slotwise_engine::authenticate(cx.engine, cx.client, user, password)?;
    }
    if !cx.client.identity.is_authenticated() {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        cx.client.handle.profile().name = name;
    }
    speak(cx, protocol);
    describe_server(cx);
    Ok(())
}

fn describe_server(cx: &mut Context) {
    let mode = if cx.config.cluster_enabled { "cluster" } else { "standalone" };
    let role = if cx.engine.status.is_replica() { "replica" } else { "master" };
    let out = &mut *cx.out;
    out.map(7);
    ["server", "redis", "version", slotwise_types::REDIS_VERSION, "proto"]
        .iter()
        .for_each(|text| out.bulk(text));
    out.integer(if out.is_resp3() { 3 } else { 2 });
    out.bulk("id");
    out.integer(cx.client.id());
    ["mode", mode, "role", role, "modules"].iter().for_each(|text| out.bulk(text));
    out.array(0);
}
