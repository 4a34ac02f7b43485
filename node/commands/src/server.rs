//! Small commands about the server.

use std::time::Duration;

use slotwise_config::Permission;
use slotwise_engine::Nesting;
use slotwise_engine::prelude::*;
use slotwise_runtime::thread;

const ADMIN: &[Flags] = &[Flags::ADMIN, Flags::NOSCRIPT, Flags::ANYTIME];

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "server", categories: Categories::empty(), commands: &[
    Command::new("debug", -2, debug, "Has SLEEP and SET-ACTIVE-EXPIRE, if enable-debug-command allows it.").flags(ADMIN),
    Command::new("lolwut", -1, lolwut, "Names the version.").flags(&[Flags::READONLY, Flags::FAST]),
    Command::container("module", "Slotwise loads no modules."),
    Command::new("module|list", 2, module_list, "Lists no modules.").flags(&[Flags::ADMIN, Flags::NOSCRIPT]),
    Command::new("monitor", 1, monitor, "Streams every command that the node runs.").flags(ADMIN),
    Command::new("time", 1, time, "Returns the node's clock.").flags(&[Flags::ANYTIME, Flags::FAST]).tips(&["nondeterministic_output"]),
]};

fn time(cx: &mut Context, _: Args) -> Outcome {
    let now = slotwise_engine::clock::since_epoch();
    cx.out.array(2);
    cx.out.bulk_integer(now.as_secs());
    cx.out.bulk_integer(now.subsec_micros());
    Ok(())
}

fn lolwut(cx: &mut Context, _: Args) -> Outcome {
    cx.out.text(format!(
        "Slotwise {}, Redis ver. {}\n",
        slotwise_types::VERSION,
        slotwise_types::REDIS_VERSION
    ));
    Ok(())
}

fn module_list(cx: &mut Context, _: Args) -> Outcome {
    cx.out.array(0);
    Ok(())
}

fn monitor(cx: &mut Context, _: Args) -> Outcome {
    if cx.nesting != Nesting::None || !cx.may_wait() {
        return Err(Error::new("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !std::mem::replace(&mut cx.client.monitoring, true) {
        cx.engine.monitors.add(cx.client.handle.clone());
        cx.out.ok();
    }
    Ok(())
}

fn debug(cx: &mut Context, args: Args) -> Outcome {
    let local =
        cx.client.handle.endpoints.peer.is_none_or(|peer| peer.ip().to_canonical().is_loopback());
    let permission = cx.config.enable_debug_command;
    if permission != Permission::Yes && !(permission == Permission::Local && local) {
        return Err(Error::new(
            "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a local connection, otherwise you need to set this option in the configuration file, and then restart the server.",
        ));
    }
    match args[1..] {
        [name, seconds] if name.is("sleep") => {
            thread::sleep(
                Duration::try_from_secs_f64(parse::double(seconds)?)
                    .map_err(|_| Error::NOT_FLOAT)?,
            );
        }
        [name, on] if name.is("set-active-expire") => {
            cx.engine.status.set_expiry_stopped(parse::integer(on)? == 0)
        }
        _ => {
            let name = parse::shown(args[1]);
            return Err(Error::new(format_args!(
                "unknown subcommand or wrong number of arguments for '{name}'"
            )));
        }
    }
    cx.out.ok();
    Ok(())
}
