use std::collections::HashSet;
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::syntax::split_words;
use super::*;

fn shown(config: &Config, name: &str) -> String {
    String::from_utf8(config.get(name).unwrap()).unwrap()
}

fn refusal(text: &str) -> String {
    Config::from_text(text).unwrap_err().to_string()
}

#[test]
fn every_name_is_unique_and_every_default_reads_back_as_written() {
    let mut names = HashSet::new();
    let mut config = Config::default();
    for option in all_options() {
        assert!(option.names().all(|name| names.insert(name)), "{}", option.name);
        assert_eq!(option.set(&mut config, option.default.as_bytes()), Ok(()), "{}", option.name);
        assert_eq!(shown(&config, option.name), option.default);
    }
    assert_eq!(config, Config::default());
}

#[test]
fn a_file_saved_on_windows_keeps_its_meaning() {
    let config = Config::from_text(
        "\u{feff}MaxMemory 2GB\r\n  # it's a comment\r\n\r\nrequirepass \"a b\\x00\\n\"\r\n\
         masterauth 'it\\'s'\r\nSLAVEOF example.org 6380\r\nmaxmemory-policy AllKeys-LRU\r\n\
         client-output-buffer-limit replica 1m 1kb 5\r\nnotify-keyspace-events EKA",
    )
    .unwrap();
    assert_eq!(config.maxmemory, 2 << 30);
    assert_eq!(config.requirepass, Some(Secret::new(*b"a b\0\n")));
    assert_eq!(config.masterauth, Some(Secret::new("it's")));
    assert_eq!(config.replicaof, Some(HostPort { host: "example.org".into(), port: 6380 }));
    assert_eq!(config.maxmemory_policy, MaxmemoryPolicy::AllkeysLru);
    assert_eq!(shown(&config, "notify-keyspace-events"), "AKE");
    assert_eq!(
        shown(&config, "client-output-buffer-limit"),
        "normal 0 0 0 slave 1000000 1024 5 pubsub 33554432 8388608 60"
    );
}

#[test]
fn a_comment_does_not_hide_a_file_with_cr_line_ends() {
    for end in ["", "\r", "\n"] {
        let config = Config::from_text(format!("# Mine.\rrequirepass a\rport 1{end}")).unwrap();
        assert_eq!((config.requirepass, config.port), (Some(Secret::new("a")), 1));
    }
}

#[test]
fn utf_16_is_refused_by_name() {
    for text in ["\u{feff}# Mine.\nport 1", "# Mine.\nport 1"] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<_> = text.encode_utf16().flat_map(order).collect();
            assert!(Config::from_text(bytes).unwrap_err().to_string().contains("UTF-16"));
        }
    }
}

#[test]
fn save_lines_replace_the_default_and_then_add_up() {
    let save = |text: &str| shown(&Config::from_text(text).unwrap(), "save");
    assert_eq!(save("save 900 1\nsave 300 10"), "900 1 300 10");
    assert_eq!(save("save 900 1\nsave \"\"\nsave 5 5"), "5 5");
}

#[test]
fn arguments_override_the_file_and_its_includes() {
    let dir = tempfile::tempdir().unwrap();
    let main = dir.path().join("redis.conf");
    fs::write(&main, format!("dir {}\nport 1\ninclude *.inc\ntimeout 9", dir.path().display()))
        .unwrap();
    fs::write(dir.path().join("a.inc"), "port 2\nhz 50\nuser ann on >pw").unwrap();
    fs::write(dir.path().join("b.inc"), "port 3\nrename-command KEYS ''").unwrap();
    let options = ["--save", "--timeout 7", "--bind", "::1", "-10.0.0.1", "--masterauth", "--x"];
    let config = Config::from_args([main.to_str().unwrap()].into_iter().chain(options)).unwrap();
    assert_eq!((config.port, config.timeout), (3, Duration::from_secs(7)));
    assert_eq!(config.save, []);
    assert_eq!(shown(&config, "bind"), "::1 -10.0.0.1");
    assert_eq!(shown(&config, "hz"), "50");
    assert_eq!(shown(&config, "masterauth"), "--x");
    assert_eq!(config.directives.users[0].name, "ann");
    assert_eq!(config.directives.renamed_commands, [("keys".into(), String::new())]);
    assert!(!format!("{config:?}").contains("--x"));

    fs::write(&main, format!("include {}", main.display())).unwrap();
    assert!(Config::from_args([&main]).unwrap_err().to_string().contains("nest too deeply"));
}

#[test]
fn a_refusal_names_the_line_and_the_option_but_no_value() {
    for (text, expected) in [
        ("\nnope 1", "line 2: 'nope': unknown option"),
        ("port 65536", "'port': argument must be between 0 and 65535 inclusive"),
        ("maxmemory 99999999999gb", "'maxmemory': argument must be a memory value"),
        ("requirepass hunter2 hunter2", "'requirepass': wrong number of arguments"),
        ("requirepass \"hunter2", "unbalanced quotes"),
        ("tls-key-file-pass hunter2", "'tls-key-file-pass': only '' is supported"),
        ("loadmodule x.so", "modules are not supported"),
        ("dbfilename ../x", "just a filename"),
        ("cluster-announce-hostname \"a\\nb\"", "control characters"),
        ("dir /no/such/folder", "'dir' /no/such/folder"),
    ] {
        let message = refusal(text);
        assert!(message.contains(expected) && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn a_check_gives_each_options_canonical_value_or_its_error() {
    let any_user: UserCheck = &|_, _, _| Ok(());
    let report = check_arguments(
        [
            "--MaxMemory",
            "2gb",
            "--slave-priority",
            "x",
            "--threads",
            "2",
            "--masterauth",
            "pw",
            "--include",
            "x",
        ],
        any_user,
    );
    assert_eq!(
        serde_json::from_str::<Value>(&report.to_string()).unwrap(),
        json!({"ok": false, "options": {
            "MaxMemory": {"name": "maxmemory", "value": "2147483648", "default": "0", "live": true},
            "slave-priority": {"name": "replica-priority", "default": "100", "live": true,
                "error": "argument couldn't be parsed into an integer"},
            "threads": {"name": "threads", "value": "2", "default": "0", "live": false},
            "masterauth": {"name": "masterauth", "default": "", "live": true},
            "include": {"error": "unknown option"},
        }})
    );
    assert!(check([], any_user).is_ok() && check([], any_user).to_string().contains("appendfsync"));
}

#[test]
fn a_vetoed_change_is_undone_as_a_whole() {
    let live = LiveConfig::new(Config::default());
    let applied = Arc::new(Mutex::new(Vec::new()));
    let record = applied.clone();
    live.on_change(move |_, new| {
        record.lock().push(new.maxmemory);
        Ok(())
    });
    live.on_change(|_, new| if new.appendonly { Err("no disk".into()) } else { Ok(()) });
    let changes = live.subscribe();

    let error = live.set(&[(b"appendonly", b"yes"), (b"maxmemory", b"5")], false).unwrap_err();
    assert!(error.to_string().ends_with("'appendonly') - no disk"));
    assert_eq!(*applied.lock(), [5, 0]);
    assert!(live.set(&[(b"maxmemory", b"5"), (b"port", b"1")], false).is_err());
    assert!(live.set(&[(b"dbfilename", b"x")], false).is_err());
    assert_eq!(*live.snapshot(), Config::default());
    assert!(!changes.has_changed().unwrap());

    live.set(&[(b"maxmemory", b"5"), (b"port", b"6379")], false).unwrap();
    assert_eq!(changes.borrow().maxmemory, 5);
}

#[test]
fn a_rewrite_keeps_comments_and_outranks_included_files() {
    let dir = tempfile::tempdir().unwrap();
    let included = dir.path().join("more.conf");
    fs::write(&included, "timeout 5\nmaxclients 7\nsave 1 1\nuser ann on").unwrap();
    let old = format!("# mine\ntimeout 1\ninclude {}\nhz 1\nhz 2\nsave 2 2\n", included.display());
    let mut config = Config::from_text(&old).unwrap();
    for (name, value) in [("timeout", "6"), ("maxclients", "10000"), ("save", "3 3")] {
        config.set(name, value).unwrap();
    }
    let new = rewrite(old.as_bytes(), &config, &["user ann on".into()]).unwrap();
    assert!(new.starts_with(b"# mine\n"));
    assert_eq!(Config::from_text(&new).unwrap(), config);
}

#[test]
fn a_comment_that_a_rewrite_moves_to_the_top_stays_a_comment() {
    for old in ["user ann on\n# one\rtwo", "user ann on\n#\0", "\u{feff}#\0"] {
        let mut config = Config::from_text(old).unwrap();
        config.directives.users.clear();
        let new = rewrite(old.as_bytes(), &config, &[]).unwrap();
        assert_eq!(Config::from_text(&new).unwrap(), config, "{old:?}");
    }
}

fn any_value() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        any::<Vec<u8>>(),
        "(-?[0-9]{1,20}(kb|g|%)? ?){1,4}".prop_map(String::into_bytes),
        "((yes|no|normal|save|AKE|TLSv1.3|[ -~]{0,3}|[0-9]) ?){0,4}".prop_map(String::into_bytes),
    ]
}

/// The same cases on every run, unless `PROPTEST_RNG_SEED` asks for others.
fn seeded() -> ProptestConfig {
    let mut config = ProptestConfig::default();
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_word_survives_quoting(words in any::<Vec<Vec<u8>>>()) {
        let line = words.iter().map(|word| quote(word)).collect::<Vec<_>>().join(" ");
        prop_assert!(line.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        prop_assert_eq!(split_words(line.as_bytes()), Some(words));
    }

    #[test]
    fn any_accepted_value_survives_a_rewrite(value in any_value()) {
        let mut config = Config::from_text("").unwrap();
        for option in all_options().filter(|option| !["dir", "replicaof"].contains(&option.name)) {
            let before = option.get(&config);
            if option.set(&mut config, &value).is_err() {
                prop_assert_eq!(option.get(&config), before);
            }
        }
        prop_assert_eq!(Config::from_text(rewrite(b"", &config, &[]).unwrap()).unwrap(), config);
    }

    #[test]
    fn any_text_loads_or_is_refused_on_one_line(option in 0..150_usize, rest in any_value()) {
        let name = all_options().nth(option).map_or("user", |option| option.name);
        if let Err(error) = Config::from_text([name.as_bytes(), b" ", &rest].concat()) {
            prop_assert!(!error.to_string().contains(char::is_control));
        }
    }
}

#[test]
fn automatic_threads_are_bounded_by_memory_as_well_as_by_cpus() {
    let limits = [None, Some(16 << 20), Some(256 << 20), Some(1 << 40)];
    assert_eq!(limits.map(|limit| super::automatic_threads(64, limit)), [64, 1, 8, 64]);
}
