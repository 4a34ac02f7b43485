//! `CLIENT`.

mod list;
mod tracking;

use slotwise_engine::clients::ClientId;
use slotwise_engine::prelude::*;
use slotwise_engine::{PauseLevel, Replies, Unblock};

use super::connection::label;

const OWN: &[Flags] = &[Flags::NOSCRIPT, Flags::ANYTIME];
const ADMIN: &[Flags] = &[Flags::NOSCRIPT, Flags::ANYTIME, Flags::ADMIN];
const VARIES: &[&str] = &["nondeterministic_output"];
const EVERYWHERE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "connection", categories: Categories::CONNECTION, commands: &[
    Command::container("client", "Looks at connections, and changes how they behave."),
    Command::new("client|caching", 3, tracking::caching, "Says whether the next command's keys are tracked.").flags(OWN).flags(&[Flags::SETS_CACHING]),
    Command::new("client|getname", 2, getname, "Returns this connection's name.").flags(OWN),
    Command::new("client|getredir", 2, tracking::getredir, "Returns the client that gets this one's invalidations.").flags(OWN),
    Command::new("client|id", 2, id, "Returns this connection's id.").flags(OWN),
    Command::new("client|info", 2, list::info, "Describes this connection.").flags(OWN).tips(VARIES),
    Command::new("client|kill", -3, list::kill, "Closes connections.").flags(ADMIN),
    Command::new("client|list", -2, list::list, "Describes connections.").flags(ADMIN).tips(VARIES),
    Command::new("client|no-evict", 3, no_evict, "Exempts this connection from maxmemory-clients.").flags(ADMIN),
    Command::new("client|no-touch", 3, no_touch, "Stops this connection's reads from counting as uses.").flags(OWN),
    Command::new("client|pause", -3, pause, "Holds writes, or all commands, for a time.").flags(ADMIN),
    Command::new("client|reply", 3, reply, "Turns this connection's replies off or on.").flags(OWN).flags(&[Flags::SETS_REPLY_MODE]),
    Command::new("client|setinfo", 4, setinfo, "Names the client library or its version.").flags(OWN).tips(EVERYWHERE),
    Command::new("client|setname", 3, setname, "Names this connection.").flags(OWN).tips(EVERYWHERE),
    Command::new("client|tracking", -3, tracking::tracking, "Turns invalidation messages on or off.").flags(OWN),
    Command::new("client|trackinginfo", 2, tracking::trackinginfo, "Describes this connection's tracking.").flags(OWN),
    Command::new("client|unblock", -3, unblock, "Ends another connection's blocking command.").flags(ADMIN),
    Command::new("client|unpause", 2, unpause, "Ends a CLIENT PAUSE.").flags(ADMIN),
]};

/// Which of two words the argument is.
fn either(arg: &[u8], yes: &str, no: &str) -> Option<bool> {
    (arg.is(yes) || arg.is(no)).then(|| arg.is(yes))
}

fn on_or_off(arg: &[u8]) -> Result<bool, Error> {
    either(arg, "on", "off").ok_or(Error::SYNTAX)
}

fn id(cx: &mut Context, _: Args) -> Outcome {
    cx.out.integer(cx.client.id());
    Ok(())
}

fn getname(cx: &mut Context, _: Args) -> Outcome {
    cx.out.bulk_or_null(Some(&cx.client.handle.profile().name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(cx: &mut Context, args: Args) -> Outcome {
    cx.client.handle.profile().name = label(args[2], "Client names")?;
    cx.out.ok();
    Ok(())
}

fn setinfo(cx: &mut Context, args: Args) -> Outcome {
    let attribute = parse::shown(args[2]);
    let unknown = || Error::new(format_args!("Unrecognized option '{attribute}'"));
    let is_name = either(args[2], "lib-name", "lib-ver").ok_or_else(unknown)?;
    let (text, mut profile) = (label(args[3], &attribute)?, cx.client.handle.profile());
    *if is_name { &mut profile.library_name } else { &mut profile.library_version } = text;
    cx.out.ok();
    Ok(())
}

fn no_evict(cx: &mut Context, args: Args) -> Outcome {
    cx.client.handle.profile().no_evict = on_or_off(args[2])?;
    cx.out.ok();
    Ok(())
}

fn no_touch(cx: &mut Context, args: Args) -> Outcome {
    cx.client.no_touch = on_or_off(args[2])?;
    cx.out.ok();
    Ok(())
}

fn reply(cx: &mut Context, args: Args) -> Outcome {
    cx.client.replies = match args[2] {
        mode if mode.is("skip") && cx.client.replies != Replies::Off => Replies::SkipNext,
        mode if mode.is("skip") || !on_or_off(mode)? => Replies::Off,
        _ => Replies::On,
    };
    cx.out.ok();
    Ok(())
}

fn pause(cx: &mut Context, args: Args) -> Outcome {
    let level = match args[3..] {
        [] => PauseLevel::Everything,
        [mode] if mode.is("all") => PauseLevel::Everything,
        [mode] if mode.is("write") => PauseLevel::Writes,
        [_] => return Err(Error::new("CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::SYNTAX),
    };
    let time = parse::timeout_millis(args[2])?.unwrap_or_default();
    let engine = cx.engine;
    engine.pause.until(level, cx.db.now() + slotwise_engine::clock::millis(time));
    if !cx.may_wait() {
        cx.out.ok();
        return Ok(());
    }
    // Callers rely on no write landing after this reply.
    cx.defer(|mut out| async {
        engine.keyspace.barrier_in_turn(slotwise_types::Slot::all()).await;
        out.ok();
        Ok(out)
    })
}

fn unpause(cx: &mut Context, _: Args) -> Outcome {
    cx.engine.pause.lift();
    cx.out.ok();
    Ok(())
}

fn unblock(cx: &mut Context, args: Args) -> Outcome {
    let how = match args[3..] {
        [] => Unblock::Timeout,
        [reason] if reason.is("timeout") => Unblock::Timeout,
        [reason] if reason.is("error") => Unblock::Error,
        [_] => return Err(Error::new("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::SYNTAX),
    };
    let target = cx.engine.clients.get(parse::integer(args[2])? as ClientId);
    cx.out.flag(target.is_some_and(|target| target.unblock(how)));
    Ok(())
}
