//! The append-only file's manifest and increments.

use std::io::BufReader;

use slotwise_engine::Request;
use slotwise_persistence::aof::{Manifest, ReplayEnd, ReplayPosition, replay};

use crate::{Parser, assert_one_line, fixtures};

pub const AOF_MANIFEST: Parser =
    Parser { check: check_manifest, samples: || fixtures("appendonlydir", ".manifest") };

pub const AOF_INCREMENT: Parser =
    Parser { check: check_increment, samples: || fixtures("appendonlydir", ".incr.aof") };

fn check_manifest(input: &[u8]) -> bool {
    let Ok(manifest) = Manifest::parse(input).map_err(assert_one_line) else { return false };
    assert!(manifest.entries().all(|part| !part.name.contains('/')));
    assert_eq!(Manifest::parse(manifest.to_text().as_bytes()), Ok(manifest));
    true
}

/// `None` for a file that is refused.
fn read(input: &[u8], buffer: usize) -> Option<(ReplayEnd, ReplayPosition)> {
    let (source, mut position) =
        (BufReader::with_capacity(buffer, input), ReplayPosition::default());
    let mut in_transaction = false;
    // As the node does, it refuses one transaction inside another.
    let apply = |request: Request| {
        let is = |name: &str| request.args[0].eq_ignore_ascii_case(name.as_bytes());
        if is("multi") && in_transaction {
            return Err("nested".to_owned());
        }
        in_transaction = is("multi") || (in_transaction && !is("exec"));
        Ok(())
    };
    let ending = replay(source, 0, &mut position, apply).map_err(assert_one_line).ok()?;
    Some((ending, position))
}

fn check_increment(input: &[u8]) -> bool {
    let outcome = read(input, input.len() + 1);
    assert_eq!(read(input, 7), outcome);
    if let Some((ReplayEnd::Torn { valid_length }, _)) = outcome {
        // The node cuts the file there, and must then be able to start from it.
        let kept = read(&input[..valid_length as usize], 64);
        assert_eq!(kept.map(|(ending, _)| ending), Some(ReplayEnd::Whole));
    }
    outcome.is_some()
}
