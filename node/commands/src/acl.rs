//! `AUTH` and `ACL`.

use slotwise_engine::Engine;
use slotwise_engine::acl::{
    BadRule, DEFAULT_USER, RuleError, Selector, category_named, valid_user_name,
};
use slotwise_engine::messaging::Topic;
use slotwise_engine::parse::shown;
use slotwise_engine::prelude::*;
use slotwise_runtime::random;

const PUBLIC: &[Flags] = &[Flags::NOSCRIPT, Flags::ANYTIME];
const ADMIN: &[Flags] = &[Flags::ADMIN, Flags::NOSCRIPT, Flags::ANYTIME];
const EVERY_NODE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

pub const AUTH: Family = Family {
    group: "connection",
    categories: Categories::CONNECTION,
    commands: &[Command::new("auth", -2, auth, "Authenticates the connection.")
        .flags(&[Flags::NOSCRIPT, Flags::ANYTIME, Flags::FAST, Flags::NO_AUTH, Flags::ALLOW_BUSY])
        .secret_from(1)],
};

#[rustfmt::skip]
pub const ACL: Family = Family {
    group: "server",
    categories: Categories::empty(),
    commands: &[
        Command::container("acl", "Manages users and their permissions."),
        Command::new("acl|cat", -2, categories, "Lists the categories, or the commands in one.").flags(PUBLIC),
        Command::new("acl|deluser", -3, delete_users, "Deletes users and closes their connections.")
            .flags(ADMIN).tips(EVERY_NODE).secret_from(2),
        Command::new("acl|dryrun", -4, dry_run, "Says whether a user may run a command.").flags(ADMIN).secret_from(4),
        Command::new("acl|genpass", -2, generate_password, "Returns a random password.").flags(PUBLIC),
        Command::new("acl|getuser", 3, get_user, "Describes a user.").flags(ADMIN).secret_from(2),
        Command::new("acl|list", 2, list, "Lists the users with their rules.").flags(ADMIN),
        Command::new("acl|load", 2, load, "Replaces the users with those of the ACL file.").flags(ADMIN),
        Command::new("acl|log", -2, log, "Lists or resets the latest refusals.").flags(ADMIN),
        Command::new("acl|save", 2, save, "Writes the users to the ACL file.").flags(ADMIN).tips(EVERY_NODE),
        Command::new("acl|setuser", -3, set_user, "Creates or changes a user.")
            .flags(ADMIN).tips(EVERY_NODE).secret_from(2),
        Command::new("acl|users", 2, names, "Lists the users' names.").flags(ADMIN),
        Command::new("acl|whoami", 2, who_am_i, "Returns the connection's user.").flags(PUBLIC),
    ],
};

fn auth(cx: &mut Context, args: Args) -> Outcome {
    let default = DEFAULT_USER.as_bytes();
    let (name, password) = match *args {
        [_, _] if cx.engine.acl.user(default).is_some_and(|user| user.needs_no_password()) => {
            return Err(Error::new(
                "AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
            ));
        }
        [_, password] => (default, password),
        [_, name, password] => (name, password),
        _ => return Err(Error::SYNTAX),
    };
    slotwise_engine::authenticate(cx.engine, cx.client, name, password)?;
    cx.out.ok();
    Ok(())
}

fn set_user(cx: &mut Context, args: Args) -> Outcome {
    let name = valid_user_name(args[2])
        .ok_or(Error::fixed("ERR Usernames can't contain spaces or null characters"))?;
    let rules = &args[3..];
    cx.engine.acl.set_user(name, rules, cx.config).map_err(|BadRule { position, problem }| {
        let rule = shown(rules[position]);
        match problem {
            RuleError::OpenSelector => Error::new(format_args!("{problem} starting at '{rule}'.")),
            _ => Error::new(format_args!("Error in ACL SETUSER modifier '{rule}': {problem}")),
        }
    })?;
    close_forbidden_subscribers(cx.engine);
    cx.out.ok();
    Ok(())
}

fn delete_users(cx: &mut Context, args: Args) -> Outcome {
    let deleted = cx.engine.acl.delete_users(&args[2..]).map_err(Error::new)?;
    close_clients_without_user(cx);
    cx.out.integer(deleted);
    Ok(())
}

fn load(cx: &mut Context, _: Args) -> Outcome {
    cx.engine.acl.load_file(cx.config).map_err(Error::new)?;
    close_clients_without_user(cx);
    close_forbidden_subscribers(cx.engine);
    cx.out.ok();
    Ok(())
}

fn save(cx: &mut Context, _: Args) -> Outcome {
    cx.engine.acl.save_file(cx.config).map_err(Error::new)?;
    cx.out.ok();
    Ok(())
}

fn close_clients_without_user(cx: &mut Context) {
    let users = cx.engine.acl.users();
    for client in cx.engine.clients.all() {
        if users.contains_key(&client.profile().user) {
            continue;
        }
        if client.id == cx.client.id() { cx.close_after_reply() } else { client.kill() }
    }
}

/// A subscriber sends no further request at which it could be refused.
fn close_forbidden_subscribers(engine: &Engine) {
    let users = engine.acl.users();
    engine.pubsub.for_each_subscription(|client, topic, channel| {
        let user = users.get(&client.profile().user);
        if !user.is_some_and(|user| user.allows_channel(channel, topic == Topic::Pattern)) {
            client.kill();
        }
    });
}

fn who_am_i(cx: &mut Context, _: Args) -> Outcome {
    cx.out.bulk_or_null(cx.client.identity.user().map(|user| &user.name));
    Ok(())
}

fn names(cx: &mut Context, _: Args) -> Outcome {
    cx.out.bulks(cx.engine.acl.users().keys());
    Ok(())
}

fn list(cx: &mut Context, _: Args) -> Outcome {
    cx.out.bulks(cx.engine.acl.users().values().map(|user| user.declaration().join(&b' ')));
    Ok(())
}

fn get_user(cx: &mut Context, args: Args) -> Outcome {
    fn write_selector(out: &mut Reply, selector: &Selector) {
        for (field, rules) in [
            ("commands", selector.command_rules()),
            ("keys", selector.key_rules()),
            ("channels", selector.channel_rules()),
        ] {
            out.bulk(field);
            out.bulk(rules.join(&b' '));
        }
    }
    let Some(user) = cx.engine.acl.user(args[2]) else {
        cx.out.null();
        return Ok(());
    };
    cx.out.map(6);
    cx.out.bulk("flags");
    cx.out.set(user.flags().len());
    user.flags().into_iter().for_each(|flag| cx.out.bulk(flag));
    cx.out.bulk("passwords");
    cx.out.bulks(user.password_hashes());
    write_selector(cx.out, user.root());
    cx.out.bulk("selectors");
    cx.out.array(user.selectors().len());
    for selector in user.selectors() {
        cx.out.map(3);
        write_selector(cx.out, selector);
    }
    Ok(())
}

fn categories(cx: &mut Context, args: Args) -> Outcome {
    let names: Vec<String> = match args[2..] {
        [] => Categories::all().iter_names().map(|(name, _)| name.to_ascii_lowercase()).collect(),
        [name] => {
            let category = category_named(name)
                .ok_or_else(|| Error::new(format_args!("Unknown category '{}'", shown(name))))?;
            let members =
                cx.engine.table().all().iter().filter(|row| row.categories.intersects(category));
            members.map(|command| command.name.as_str().into()).collect()
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    cx.out.bulks(names);
    Ok(())
}

fn generate_password(cx: &mut Context, args: Args) -> Outcome {
    let bits = match args[2..] {
        [] => 256,
        [bits] => parse::integer(bits)?,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    if !(1..=4096).contains(&bits) {
        return Err(Error::new(
            "ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    }
    let random = random::bytes::<{ 4096 / 8 }>().map_err(Error::new)?;
    cx.out.bulk(&hex::encode(random)[..(bits as usize).div_ceil(4)]);
    Ok(())
}

fn dry_run(cx: &mut Context, args: Args) -> Outcome {
    let not_found = |kind, name| Error::new(format_args!("{kind} '{}' not found", shown(name)));
    let user = cx.engine.acl.user(args[2]).ok_or_else(|| not_found("User", args[2]))?;
    let request = &args[3..];
    let command = cx.engine.commands.find(request).map_err(|_| not_found("Command", request[0]))?;
    if !command.accepts(request.len()) {
        return Err(Error::arity(command.name));
    }
    match user.check(command, request) {
        Ok(()) => cx.out.ok(),
        Err(denial) => cx.out.bulk(denial.detailed(&user.name, command)),
    }
    Ok(())
}

fn log(cx: &mut Context, args: Args) -> Outcome {
    let count = match args[2..] {
        [] => 10,
        [word] if word.is("reset") => {
            cx.engine.acl.log().entries.clear();
            cx.out.ok();
            return Ok(());
        }
        [count] => parse::integer(count)?.max(0) as usize,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let (log, out) = (cx.engine.acl.log(), &mut *cx.out);
    out.array(count.min(log.entries.len()));
    for entry in log.entries.iter().take(count) {
        out.map(10);
        out.bulk("count");
        out.integer(entry.count);
        for (field, text) in [
            ("reason", entry.refusal.reason.name().as_bytes()),
            ("context", entry.refusal.context.as_bytes()),
            ("object", &entry.refusal.object),
            ("username", &entry.refusal.user),
        ] {
            out.bulk(field);
            out.bulk(text);
        }
        out.bulk("age-seconds");
        out.double(cx.db.now().saturating_sub(entry.updated) as f64 / 1000.0);
        out.bulk("client-info");
        out.bulk(&entry.client);
        for (field, number) in [
            ("entry-id", entry.id),
            ("timestamp-created", entry.created),
            ("timestamp-last-updated", entry.updated),
        ] {
            out.bulk(field);
            out.integer(number);
        }
    }
    Ok(())
}
