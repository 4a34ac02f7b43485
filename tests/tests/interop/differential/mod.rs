//! The same random commands, sent to Slotwise and to Valkey, get the same replies.
//!
//! `SLOTWISE_SEEDS` sets how many seeds run.

mod known;
mod normal;
mod wire;

use slotwise_tests::{Node, RandomCommands};

use self::wire::{BULK, Frame, Wire, shown};

const COMMANDS_PER_SEED: usize = 5000;
const COMMANDS_BETWEEN_AUDITS: usize = 250;

struct Pair {
    slotwise: Wire,
    valkey: Wire,
}

impl Pair {
    /// Returns the reply that both gave.
    fn agree(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Frame, String> {
        let args: Vec<_> = args.iter().map(AsRef::as_ref).collect();
        let [ours, theirs] = [&mut self.slotwise, &mut self.valkey].map(|server| {
            let mut reply = server.call(&args);
            if let [b"SPOP", key, ..] = args[..] {
                put_back(server, key, &mut reply);
            }
            normal::normalise(&args, &mut reply);
            known::excuse(&args, &mut reply);
            reply
        });
        if ours == theirs {
            return Ok(ours);
        }
        let (ours, theirs) = ours.difference(&theirs);
        Err(format!("{}\nSlotwise: {ours:?}\n  Valkey: {theirs:?}", shown(&args)))
    }

    /// Compares all the data, so that a wrong effect shows even if no command reads it.
    fn audit(&mut self) -> Result<(), String> {
        for key in self.agree(&["KEYS", "*"])?.items() {
            let key = str::from_utf8(key.text()).unwrap();
            let read: &[&str] = match self.agree(&["TYPE", key])?.text() {
                b"string" => &["GET", key],
                b"list" => &["LRANGE", key, "0", "-1"],
                b"hash" => &["HGETALL", key],
                b"set" => &["SMEMBERS", key],
                b"zset" => &["ZRANGE", key, "0", "-1", "WITHSCORES"],
                _ => &["XINFO", "STREAM", key, "FULL", "COUNT", "0"],
            };
            self.agree(read)?;
            self.agree(&["PEXPIRETIME", key])?;
        }
        Ok(())
    }
}

/// Each server pops other members. They must have left the set, and go back so that the two agree.
fn put_back(server: &mut Wire, key: &[u8], popped: &mut Frame) {
    popped.for_each_scalar(&mut |marker, member| {
        if marker == BULK {
            assert_eq!(server.call(&[b"SADD", key, member]).text(), b"1");
        }
    });
}

fn compare_with_valkey(protocol: u64) {
    // Valkey ends a blocked command's wait on its next tick.
    let (slotwise, valkey) = (Node::slotwise().start(), Node::valkey().option("hz", 500).start());
    let mut pair = Pair { slotwise: Wire::to(&slotwise), valkey: Wire::to(&valkey) };
    for server in [&mut pair.slotwise, &mut pair.valkey] {
        assert!(!server.call(&["HELLO", &protocol.to_string()]).is_error());
    }
    let seeds = std::env::var("SLOTWISE_SEEDS").map_or(4, |seeds| seeds.parse().unwrap());
    let mut differences = Vec::new();
    for seed in (0..seeds).map(|seed: u64| seed * 10 + protocol) {
        pair.agree(&["FLUSHALL"]).unwrap();
        let commands = RandomCommands::new(seed).malformed_percent(15).take(COMMANDS_PER_SEED);
        let mut refused = 0;
        let outcome = commands.enumerate().try_for_each(|(index, command)| {
            let command: Vec<_> = command.iter().map(Vec::as_slice).collect();
            let type_of = |key: &[u8]| pair.valkey.call(&[b"TYPE", key]).text().to_vec();
            if normal::has_one_answer(&command) && !known::is_avoided(&command, type_of) {
                refused += usize::from(pair.agree(&command)?.is_error());
            }
            if (index + 1) % COMMANDS_BETWEEN_AUDITS == 0 { pair.audit() } else { Ok(()) }
        });
        assert!(refused < COMMANDS_PER_SEED / 2, "too few commands do anything");
        differences.extend(outcome.err().map(|difference| format!("seed {seed}: {difference}")));
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn replies_match_those_of_valkey_in_resp2() {
    compare_with_valkey(2);
}

#[test]
fn replies_match_those_of_valkey_in_resp3() {
    compare_with_valkey(3);
}
