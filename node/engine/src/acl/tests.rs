use proptest::prelude::*;

use super::*;
use crate::spec::{CommandSpec, Flags};

fn table() -> &'static CommandTable {
    let row = |name| CommandSpec::new(name, -1, "");
    let get = CommandSpec { flags: Flags::READONLY | Flags::FAST, ..row("get") };
    let rows = [get, row("config"), row("config|get"), row("config|set"), row("select")];
    Box::leak(Box::new(CommandTable::new(rows.into_iter())))
}

#[test]
fn protected_mode_keeps_out_other_machines_only_while_there_is_no_password() {
    let admits = |options: &str, peer: &str| {
        let config = Config::from_text(options).unwrap();
        let initial = Identity::initial(&Acl::new(&config, table()).unwrap());
        initial.check_protected_mode(&config, peer.parse().ok()).is_ok()
    };
    for local in ["127.0.0.2:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "a Unix socket"] {
        assert!(admits("", local), "{local}");
    }
    assert!(!admits("", "192.0.2.1:1"));
    for options in ["protected-mode no", "requirepass a", "user default off"] {
        assert!(admits(options, "192.0.2.1:1"), "{options}");
    }
}

fn any_rule() -> impl Strategy<Value = Vec<u8>> {
    let plain = r"(on|nopass|reset|resetkeys|(~|%R~|%W~|&|>)[a*() ]{0,2}|[+-](@all|@read|@slow|get|config|config\|get|select\|[0)]))";
    let rule = |pattern: String| proptest::string::bytes_regex(&pattern).unwrap();
    prop_oneof![
        8 => rule(plain.into()),
        2 => rule(format!(r"\({plain} {plain}\)")),
        1 => any::<Vec<u8>>(),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_saved_user_loads_with_the_same_rights(rules in prop::collection::vec(any_rule(), 0..12)) {
        let context = RuleContext::new(&Config::default(), table());
        let mut user = User::new("u", 0, context);
        for rule in &rules {
            user = user.clone().with_rules(&[rule], context).unwrap_or(user);
        }
        let line = user.declaration().join(&b' ');
        let words: Vec<_> = line.split(u8::is_ascii_whitespace).skip(2).collect();
        prop_assert_eq!(User::new("u", 0, context).with_rules(&words, context), Ok(user));
    }
}
