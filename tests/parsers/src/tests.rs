use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{RngSeed, TestRunner};

use super::*;

#[derive(Clone, Debug)]
enum Damage {
    Overwrite(Index, Vec<u8>),
    Insert(Index, Vec<u8>),
    Remove(Index, usize),
    Repeat(Index, usize),
    Cut(Index),
}

impl Damage {
    fn apply(self, bytes: &mut Vec<u8>) {
        let end = bytes.len();
        let span = |at: Index, len: usize| at.index(end + 1)..end.min(at.index(end + 1) + len);
        let (span, new) = match self {
            Self::Overwrite(at, new) => (span(at, new.len()), new),
            Self::Insert(at, new) => (span(at, 0), new),
            Self::Remove(at, len) => (span(at, len), Vec::new()),
            Self::Repeat(at, len) => (span(at, 0), bytes[span(at, len)].to_vec()),
            Self::Cut(at) => (span(at, end), Vec::new()),
        };
        bytes.splice(span, new);
    }
}

fn damage() -> impl Strategy<Value = Damage> {
    let byte = || prop_oneof![any::<u8>(), select(&b"\0\x01\x7f\x80\xff\r\n \"-09"[..])];
    prop_oneof![
        6 => (any::<Index>(), vec(byte(), 1..3)).prop_map(|(at, new)| Damage::Overwrite(at, new)),
        2 => (any::<Index>(), vec(byte(), 1..9)).prop_map(|(at, new)| Damage::Insert(at, new)),
        1 => (any::<Index>(), 1..20usize).prop_map(|(at, len)| Damage::Remove(at, len)),
        1 => (any::<Index>(), 1..60usize).prop_map(|(at, len)| Damage::Repeat(at, len)),
        1 => any::<Index>().prop_map(Damage::Cut),
    ]
}

/// `PROPTEST_RNG_SEED` and `PROPTEST_CASES` explore further.
fn takes_its_samples_and_withstands_damage(parser: Parser) {
    let samples = (parser.samples)();
    for sample in &samples {
        assert!((parser.check)(sample), "refused: {}", sample.escape_ascii());
    }
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config.cases *= 4;
    let damaged = (select(samples), vec(damage(), 1..4)).prop_map(|(mut bytes, damage)| {
        damage.into_iter().for_each(|damage| damage.apply(&mut bytes));
        bytes
    });
    let outcome = TestRunner::new(config).run(&damaged, |input| {
        (parser.check)(&input);
        Ok(())
    });
    outcome.unwrap();
}

macro_rules! tests {
    ($($name:ident: $parser:ident,)*) => {$(
        #[test]
        fn $name() {
            takes_its_samples_and_withstands_damage($parser);
        }
    )*};
}

tests! {
    damaged_requests_read_the_same_however_they_arrive: RESP_REQUEST,
    a_damaged_reply_is_refused_or_has_one_end: RESP_REPLY,
    damaged_frames_leave_a_node_able_to_restart: BUS,
    what_a_damaged_dump_file_yields_can_be_saved: RDB,
    what_a_damaged_payload_yields_can_be_saved: DUMP,
    a_damaged_manifest_is_refused_or_can_be_written_again: AOF_MANIFEST,
    a_damaged_increment_is_refused_or_cut_to_a_whole_one: AOF_INCREMENT,
    a_damaged_nodes_conf_is_refused_or_starts_a_node: NODES_CONF,
    a_damaged_config_is_refused_or_survives_a_rewrite: CONFIG,
}
