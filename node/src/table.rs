//! The command table, gathered from every layer.

use std::sync::LazyLock;

use slotwise_engine::{Commands, Family};

const OF_UPPER_LAYERS: &[&Family] = &[
    &slotwise_scripting::commands::SCRIPTING,
    &slotwise_persistence::COMMANDS,
    &slotwise_persistence::FLUSH_COMMANDS,
    &slotwise_replication::COMMANDS,
    &slotwise_membership::commands::COMMANDS,
    &slotwise_migration::COMMANDS,
    &slotwise_migration::migrate::COMMANDS,
    &crate::shutdown::COMMANDS,
    &crate::telemetry::info::COMMANDS,
];

fn families() -> impl Iterator<Item = &'static Family> {
    slotwise_commands::FAMILIES.iter().chain(OF_UPPER_LAYERS).copied()
}

pub fn commands() -> &'static Commands {
    static COMMANDS: LazyLock<Commands> = LazyLock::new(|| Commands::new(families()));
    &COMMANDS
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use slotwise_config::Config;
    use slotwise_engine::clients::Origin;
    use slotwise_engine::prelude::*;
    use slotwise_engine::{Client, Engine, Nesting, Next, execute};

    use super::*;

    #[test]
    fn every_row_is_in_the_table_once() {
        let all = commands().table().all();
        for Command { spec, .. } in families().flat_map(|family| family.commands) {
            assert_eq!(all.iter().filter(|it| *it.name == *spec.name).count(), 1, "{}", spec.name);
            assert_eq!(*spec.name, spec.name.to_lowercase());
        }
        assert!(all.iter().enumerate().all(|(id, command)| command.id == id));
    }

    #[test]
    fn a_renamed_command_answers_only_to_its_new_name() {
        let renames = [("get".into(), "fetch".into()), ("set".into(), String::new())];
        let table = commands().table().renamed(&renames).unwrap();
        assert_eq!(table.find(&[b"FETCH"]).map(|command| command.name.as_str()), Ok("get"));
        assert!(table.find(&[b"get"]).is_err() && table.find(&[b"set"]).is_err());
        assert!(commands().table().renamed(&[("get".into(), "set".into())]).is_err());
    }

    #[test]
    fn each_command_of_a_transaction_is_logged_as_a_record_with_its_own_scope() {
        use slotwise_log::{Cause, RecordType, Scope};
        let engine = Engine::start(Config::from_text("threads 1").unwrap(), commands()).unwrap();
        let mut reader = engine.log.follow_records(&engine.keyspace.freeze());
        let mut client = Client::internal(engine, Origin::Socket);
        let lines =
            ["MULTI", "SET a 1234567890", "GET a", "SET b 2", "DEL a b", "PUBLISH a m", "EXEC"];
        for line in lines {
            let words: Vec<_> = line.split(' ').map(str::as_bytes).collect();
            execute(engine, &mut client, &mut Reply::default(), words[..].into());
        }
        let record = |record_type, line: &str| {
            let mut bytes = Vec::new();
            slotwise_resp::encode_request(&mut bytes, &line.split(' ').collect::<Vec<_>>());
            (record_type, bytes)
        };
        let command = |scope| RecordType::Command { scope, cause: Cause::Client };
        let slot_of = |key| Scope::One(slotwise_types::Slot::of_key(key));
        let expected = [
            record(RecordType::TransactionBoundary, "MULTI"),
            record(command(slot_of(b"a")), "SET a 1234567890"),
            record(command(slot_of(b"b")), "SET b 2"),
            record(command(Scope::Many), "DEL a b"),
            record(command(Scope::Nothing), "PUBLISH a m"),
            record(RecordType::TransactionBoundary, "EXEC"),
        ];
        let parts = reader.read().unwrap().map(|part| (part.record_type, part.bytes.to_vec()));
        assert_eq!(parts.collect::<Vec<_>>(), expected);

        let table = commands().table();
        assert_eq!(table.written_slots(&[b"PFCOUNT", b"a"]), slot_of(b"a"));
        assert_eq!(table.written_slots(&[b"FLUSHALL"]), Scope::Many);
        assert_eq!(table.written_slots(&[b"FUNCTION", b"FLUSH"]), Scope::Nothing);
    }

    const WRITE: &[&[u8]] = &[b"MSET", b"a", b"1", b"b", b"2"];

    fn write_and_panic(cx: &mut Context, _: Args) -> Outcome {
        cx.call(cx.engine.table().find(WRITE)?, WRITE, Nesting::Transaction, None)?;
        panic!("a fault in a handler");
    }

    #[test]
    fn a_panic_in_a_command_frees_its_locks_and_logs_what_it_changed() {
        const FAULTY: Family = Family {
            group: "server",
            categories: Categories::empty(),
            commands: &[
                Command::new("faulty", 1, write_and_panic, "").flags(&[Flags::WRITE, Flags::WIDE])
            ],
        };
        let commands = Box::leak(Box::new(Commands::new(families().chain([&FAULTY]))));
        let engine = Engine::start(Config::from_text("threads 1").unwrap(), commands).unwrap();
        let mut log = engine.log.follow(&engine.keyspace.freeze());
        let run = |args: Args| {
            let (mut client, mut reply) =
                (Client::internal(engine, Origin::Socket), Reply::default());
            assert!(matches!(
                execute(engine, &mut client, &mut reply, args.into()),
                Next::Continue
            ));
            reply.as_bytes().to_vec()
        };

        let outcome = catch_unwind(AssertUnwindSafe(|| run(&[b"faulty"])));
        assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&"a fault in a handler"));
        assert_eq!(run(&[b"MGET", b"a", b"b"]), b"*2\r\n$1\r\n1\r\n$1\r\n2\r\n");
        let (mut logged, mut expected) = (Vec::new(), Vec::new());
        log.read(&mut logged, usize::MAX).unwrap();
        slotwise_resp::encode_request(&mut expected, WRITE);
        assert_eq!(logged, expected);
    }
}
