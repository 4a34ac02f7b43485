//! `SLOWLOG`.

use slotwise_engine::prelude::*;

const ADMIN: &[Flags] = &[Flags::ADMIN, Flags::ANYTIME];

pub const COMMANDS: Family = Family {
    group: "server",
    categories: Categories::empty(),
    commands: &[
        Command::container("slowlog", "Reads the log of slow commands."),
        Command::new("slowlog|get", -2, get, "Returns the newest slow commands.").flags(ADMIN),
        Command::new("slowlog|len", 2, len, "Counts the slow commands on record.").flags(ADMIN),
        Command::new("slowlog|reset", 2, reset, "Empties the slow log.").flags(ADMIN),
    ],
};

fn get(cx: &mut Context, args: Args) -> Outcome {
    let count = match args[2..] {
        [] => 10,
        [count] => {
            parse::integer_or(count, -1..=i64::MAX, "count should be greater than or equal to -1")?
        }
        _ => return Err(Error::SYNTAX),
    };
    let records = cx.engine.slowlog.newest(count.try_into().unwrap_or(usize::MAX));
    cx.out.array(records.len());
    for record in records {
        cx.out.array(6);
        cx.out.integer(record.id);
        cx.out.integer(record.unix_seconds);
        cx.out.integer(record.took.as_micros());
        cx.out.bulks(&record.args);
        cx.out.bulk(&record.peer);
        cx.out.bulk(&record.client_name);
    }
    Ok(())
}

fn len(cx: &mut Context, _: Args) -> Outcome {
    cx.out.integer(cx.engine.slowlog.count());
    Ok(())
}

fn reset(cx: &mut Context, _: Args) -> Outcome {
    cx.engine.slowlog.clear();
    cx.out.ok();
    Ok(())
}
