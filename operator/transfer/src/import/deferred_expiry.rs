//! Keeping keys alive on the target while it follows the source.
//!
//! The target lags, so it could expire a key whose TTL the source has already extended. As on a
//! replica, keys must go only when the source deletes them. So until the cutover a fixed amount,
//! millions of years, is added to each expiry time, and then subtracted again.

use anyhow::Result;
use redis::Value;

use super::target::{ImportTarget, Transaction};

const DEFERRAL: i64 = 1 << 60;
const MAX_DEFERRABLE: i64 = DEFERRAL / 2 - 1;
const SCAN_COUNT: &[u8] = b"1000";

pub fn defer(time: i64) -> i64 {
    if time <= MAX_DEFERRABLE {
        return DEFERRAL + time.max(0);
    }
    // Already millions of years off. It stays above the range that `restored` maps back.
    time.max(DEFERRAL + MAX_DEFERRABLE + 1)
}

fn restored(time: i64) -> Option<i64> {
    time.checked_sub(DEFERRAL).filter(|time| (0..=MAX_DEFERRABLE).contains(time))
}

/// Gives every key on the target its real expiry back.
pub fn restore_all(target: &mut ImportTarget) -> Result<()> {
    loop {
        let before = target.slot_map()?.shards;
        for shard in &before {
            let mut cursor = b"0".to_vec();
            loop {
                let scan: [&[u8]; 4] = [b"SCAN", &cursor, b"COUNT", SCAN_COUNT];
                let (next, keys): (Vec<u8>, Vec<Vec<u8>>) =
                    target.connection(&shard.master)?.call(&scan)?;
                restore(target, &keys)?;
                if next == b"0" {
                    break;
                }
                cursor = next;
            }
        }
        // Keys that moved meanwhile may have slipped past the scan.
        let after = target.slot_map()?.shards;
        if after.iter().map(|shard| &shard.slots).eq(before.iter().map(|shard| &shard.slots)) {
            return Ok(());
        }
    }
}

fn restore(target: &mut ImportTarget, keys: &[Vec<u8>]) -> Result<()> {
    let times = target
        .run(keys.iter().map(|key| Transaction::of(key, &[b"PEXPIRETIME", key])).collect())?;
    for (key, time) in keys.iter().zip(times) {
        if let Value::Int(time) = time
            && let Some(time) = restored(time)
        {
            target
                .queue(Transaction::of(key, &[b"PEXPIREAT", key, time.to_string().as_bytes()]))?;
        }
    }
    target.flush()
}

/// Rewrites a command that sets an expiry so that it sets the deferred one. Redis 7 sends only
/// absolute times in milliseconds; earlier versions send what their clients did.
pub fn defer_in(command: &mut Vec<Vec<u8>>, now_ms: i64) {
    let deferred = |word: &[u8], unit: i64, base: i64| {
        let amount: i64 = std::str::from_utf8(word).ok()?.parse().ok()?;
        Some(defer(amount.saturating_mul(unit).saturating_add(base)).to_string().into_bytes())
    };
    let scale = |name: &[u8]| match &name.to_ascii_uppercase()[..] {
        b"EX" | b"EXPIRE" | b"SETEX" => Some((1000, now_ms)),
        b"PX" | b"PEXPIRE" | b"PSETEX" => Some((1, now_ms)),
        b"EXAT" | b"EXPIREAT" => Some((1000, 0)),
        b"PXAT" | b"PEXPIREAT" => Some((1, 0)),
        _ => None,
    };
    let [name, key, amount, rest @ ..] = &mut command[..] else { return };
    let time = scale(name).and_then(|(unit, base)| deferred(amount, unit, base));
    match (&name.to_ascii_uppercase()[..], time, rest) {
        (b"SETEX" | b"PSETEX", Some(time), [value]) => {
            let (key, value) = (std::mem::take(key), std::mem::take(value));
            *command = vec![b"SET".to_vec(), key, value, b"PXAT".to_vec(), time];
        }
        // The source has already evaluated any NX, XX, GT or LT.
        (_, Some(time), _) => *command = vec![b"PEXPIREAT".to_vec(), std::mem::take(key), time],
        (b"SET", _, options) => {
            for index in 1..options.len() {
                if let Some((unit, base)) = scale(&options[index - 1])
                    && let Some(time) = deferred(&options[index], unit, base)
                {
                    (options[index - 1], options[index]) = (b"PXAT".to_vec(), time);
                }
            }
        }
        (b"RESTORE", _, [_payload, options @ ..]) if amount != b"0" => {
            let is_absolute = options.iter().any(|option| option.eq_ignore_ascii_case(b"ABSTTL"));
            if let Some(time) = deferred(amount, 1, if is_absolute { 0 } else { now_ms }) {
                *amount = time;
                command.extend((!is_absolute).then(|| b"ABSTTL".to_vec()));
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_set_an_expiry_is_deferred() {
        for (given, expected) in [
            ("PEXPIREAT k 7000 GT", "PEXPIREAT k @7000"),
            ("expire k 2", "PEXPIREAT k @3000"),
            ("EXPIREAT k 2", "PEXPIREAT k @2000"),
            ("SETEX k 2 v", "SET k v PXAT @3000"),
            ("SET k EX nx px 5", "SET k EX nx PXAT @1005"),
            ("SET k v PXAT 9", "SET k v PXAT @9"),
            ("SET k 5 KEEPTTL", "SET k 5 KEEPTTL"),
            ("RESTORE k 5 p REPLACE", "RESTORE k @1005 p REPLACE ABSTTL"),
            ("RESTORE k 5 p ABSTTL", "RESTORE k @5 p ABSTTL"),
            ("RESTORE k 0 p", "RESTORE k 0 p"),
            ("HSET k EX 5", "HSET k EX 5"),
        ] {
            let mut command = given.split(' ').map(|word| word.as_bytes().to_vec()).collect();
            defer_in(&mut command, 1000);
            let shown = |word: Vec<u8>| {
                let word = String::from_utf8(word).unwrap();
                word.parse().ok().and_then(restored).map_or(word, |time| format!("@{time}"))
            };
            assert_eq!(command.into_iter().map(shown).collect::<Vec<_>>().join(" "), expected);
        }
    }

    #[test]
    fn a_time_too_far_off_to_defer_is_never_restored_into_the_present() {
        for time in [MAX_DEFERRABLE + 1, DEFERRAL + 5, i64::MAX] {
            assert!(defer(time) >= time && restored(defer(time)).is_none());
        }
    }
}
