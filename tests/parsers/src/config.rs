//! `redis.conf`, with its users.

use slotwise_config::{Config, all_options, lines, quote, rewrite};
use slotwise_engine::acl::Acl;
use slotwise_resp::split_words;

use crate::{Parser, assert_one_line};

pub const CONFIG: Parser = Parser { check, samples };

fn samples() -> Vec<Vec<u8>> {
    let defaults: Vec<_> = all_options()
        .map(|option| format!("{} {}\n", option.name, quote(option.default.as_bytes())))
        .collect();
    let written = [
        "\u{feff}# Mine.\r\nMaxMemory 2GB\r\nrequirepass \"a b\\x00\"\r\nsave 900 1\r\nsave 5 5\r\n",
        "user ann on >pw ~a:* %R~b &c +@read -get +config|get (+set ~d)\nrename-command KEYS ''\n",
        "replicaof ::1 6380\nclient-output-buffer-limit replica 1m 1kb 5\nmaxmemory-clients 10%\n",
    ];
    let defaults = defaults.chunks(8).map(<[String]>::concat);
    defaults.chain(written.map(String::from)).map(String::into_bytes).collect()
}

/// Such a line would have the check read whatever file it names.
fn is_include(line: &[u8]) -> bool {
    let words = split_words(line).unwrap_or_default();
    words.first().is_some_and(|name| name.eq_ignore_ascii_case(b"include"))
}

fn check(input: &[u8]) -> bool {
    if lines(input).any(is_include) {
        return false;
    }
    let Ok(mut config) = Config::from_text(input).map_err(assert_one_line) else { return false };
    let has_sound_users =
        config.aclfile.is_some() || Acl::new(&config, slotwise_node::commands().table()).is_ok();
    // A rewrite takes the users from its caller.
    config.directives.users.clear();
    assert_eq!(Config::from_text(rewrite(input, &config, &[]).unwrap()).unwrap(), config);
    has_sound_users
}
