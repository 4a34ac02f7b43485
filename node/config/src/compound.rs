//! How options with a structure of their own are parsed and printed.

use std::net::IpAddr;
use std::time::Duration;

use super::kinds::{
    NAME_OR_ADDRESS, OptionKind, PORT, Seconds, byte_count, integer, one_of, plain_text,
};
use super::values::{
    BindAddress, EventClass, HostPort, MemoryShare, OutputLimit, OutputLimits, SavePoint,
    ShutdownFlags, TlsProtocols,
};

fn words(text: &[u8]) -> Result<Vec<&str>, String> {
    Ok(plain_text(text)?.split_ascii_whitespace().collect())
}

fn spaced(words: impl Iterator<Item = String>) -> Vec<u8> {
    words.collect::<Vec<_>>().join(" ").into()
}

fn parsed<T: Default>(kind: impl OptionKind<T>, word: &str) -> Result<T, String> {
    let mut value = T::default();
    kind.parse(&mut value, word.as_bytes())?;
    Ok(value)
}

/// The grammar follows from the type of the field.
pub(super) struct Structured;

impl OptionKind<Vec<SavePoint>> for Structured {
    fn parse(&self, value: &mut Vec<SavePoint>, text: &[u8]) -> Result<(), String> {
        let point = |pair: &[&str]| {
            let [after, changes] = pair else { return None };
            Some(SavePoint {
                after: parsed(Seconds(1), after).ok()?,
                changes: changes.parse().ok()?,
            })
        };
        *value = words(text)?
            .chunks(2)
            .map(point)
            .collect::<Option<_>>()
            .ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn print(&self, value: &Vec<SavePoint>) -> Vec<u8> {
        spaced(value.iter().map(|point| format!("{} {}", point.after.as_secs(), point.changes)))
    }
}

impl OptionKind<Vec<BindAddress>> for Structured {
    fn parse(&self, value: &mut Vec<BindAddress>, text: &[u8]) -> Result<(), String> {
        let words = words(text)?;
        if words.len() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        let address = |word: &str| BindAddress {
            written: word.strip_prefix('-').unwrap_or(word).into(),
            optional: word.starts_with('-'),
        };
        *value = words.into_iter().map(address).collect();
        Ok(())
    }

    fn print(&self, value: &Vec<BindAddress>) -> Vec<u8> {
        spaced(value.iter().map(|address| {
            format!("{}{}", if address.optional { "-" } else { "" }, address.written)
        }))
    }
}

impl OptionKind<Vec<String>> for Structured {
    fn parse(&self, value: &mut Vec<String>, text: &[u8]) -> Result<(), String> {
        *value = words(text)?.into_iter().map(String::from).collect();
        Ok(())
    }

    fn print(&self, value: &Vec<String>) -> Vec<u8> {
        value.join(" ").into()
    }
}

/// Only the classes that are named change.
impl OptionKind<OutputLimits> for Structured {
    fn parse(&self, value: &mut OutputLimits, text: &[u8]) -> Result<(), String> {
        let mut limits = *value;
        for group in words(text)?.chunks(4) {
            let [class, hard, soft, seconds] = group else {
                return Err("Wrong number of arguments in buffer limit configuration.".into());
            };
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut limits.normal,
                "replica" | "slave" => &mut limits.replica,
                "pubsub" => &mut limits.pubsub,
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into()
                    );
                }
            };
            *limit = output_limit(hard, soft, seconds).ok_or(
                "Error in hard, soft or soft_seconds setting in buffer limit configuration.",
            )?;
        }
        *value = limits;
        Ok(())
    }

    fn print(&self, value: &OutputLimits) -> Vec<u8> {
        let classes =
            [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)];
        spaced(classes.iter().map(|(class, limit)| {
            let seconds = limit.soft_time.as_secs();
            format!("{class} {} {} {seconds}", limit.hard_bytes, limit.soft_bytes)
        }))
    }
}

fn output_limit(hard: &str, soft: &str, seconds: &str) -> Option<OutputLimit> {
    Some(OutputLimit {
        hard_bytes: byte_count(hard.as_bytes())?.try_into().ok()?,
        soft_bytes: byte_count(soft.as_bytes())?.try_into().ok()?,
        soft_time: parsed::<Duration>(Seconds(0), seconds).ok()?,
    })
}

impl OptionKind<Option<HostPort>> for Structured {
    fn parse(&self, value: &mut Option<HostPort>, text: &[u8]) -> Result<(), String> {
        *value = match words(text)?[..] {
            [] => None,
            [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => None,
            [host, port] => Some(HostPort {
                host: parsed(NAME_OR_ADDRESS, host)?,
                port: parsed(PORT, port).map_err(|_| "Invalid master port")?,
            }),
            _ => return Err("wrong number of arguments".into()),
        };
        Ok(())
    }

    fn print(&self, value: &Option<HostPort>) -> Vec<u8> {
        spaced(value.iter().map(|master| format!("{} {}", master.host, master.port)))
    }
}

impl OptionKind<Option<IpAddr>> for Structured {
    fn parse(&self, value: &mut Option<IpAddr>, text: &[u8]) -> Result<(), String> {
        *value = match plain_text(text)? {
            "" => None,
            address => Some(address.parse().map_err(|_| "argument must be an IP address")?),
        };
        Ok(())
    }

    fn print(&self, value: &Option<IpAddr>) -> Vec<u8> {
        spaced(value.iter().map(IpAddr::to_string))
    }
}

/// Percentiles.
impl OptionKind<Vec<f64>> for Structured {
    fn parse(&self, value: &mut Vec<f64>, text: &[u8]) -> Result<(), String> {
        let percentile = |word: &str| word.parse().ok().filter(|p| (0.0..=100.0).contains(p));
        *value =
            words(text)?.into_iter().map(percentile).collect::<Option<_>>().ok_or(
                "latency-tracking-info-percentiles parameters should sit between [0.0,100.0]",
            )?;
        Ok(())
    }

    fn print(&self, value: &Vec<f64>) -> Vec<u8> {
        spaced(value.iter().map(f64::to_string))
    }
}

impl OptionKind<MemoryShare> for Structured {
    fn parse(&self, value: &mut MemoryShare, text: &[u8]) -> Result<(), String> {
        const MALFORMED: &str = "argument must be a memory or percent value";
        *value = match text.strip_suffix(b"%").map(integer) {
            None => MemoryShare::Bytes(byte_count(text).ok_or(MALFORMED)?),
            Some(Ok(percent @ 0..=100)) => MemoryShare::Percent(percent as u8),
            Some(Ok(101..)) => {
                return Err("percentage argument must be less or equal to 100".into());
            }
            Some(_) => return Err(MALFORMED.into()),
        };
        Ok(())
    }

    fn print(&self, value: &MemoryShare) -> Vec<u8> {
        match value {
            MemoryShare::Bytes(bytes) => bytes.to_string().into(),
            MemoryShare::Percent(percent) => format!("{percent}%").into(),
        }
    }
}

/// What the letter `A` stands for.
const CLASSES_OF_A: EventClass = EventClass::all()
    .difference(EventClass::KEYSPACE.union(EventClass::KEYEVENT))
    .difference(EventClass::KEY_MISS.union(EventClass::NEW));

/// In the order that Redis prints them.
const EVENT_LETTERS: [(u8, EventClass); 15] = [
    (b'A', CLASSES_OF_A),
    (b'g', EventClass::GENERIC),
    (b'$', EventClass::STRING),
    (b'l', EventClass::LIST),
    (b's', EventClass::SET),
    (b'h', EventClass::HASH),
    (b'z', EventClass::ZSET),
    (b'x', EventClass::EXPIRED),
    (b'e', EventClass::EVICTED),
    (b't', EventClass::STREAM),
    (b'd', EventClass::MODULE),
    (b'n', EventClass::NEW),
    (b'K', EventClass::KEYSPACE),
    (b'E', EventClass::KEYEVENT),
    (b'm', EventClass::KEY_MISS),
];

impl OptionKind<EventClass> for Structured {
    fn parse(&self, value: &mut EventClass, text: &[u8]) -> Result<(), String> {
        *value = text
            .iter()
            .map(|byte| EVENT_LETTERS.iter().find(|(letter, _)| letter == byte).map(|row| row.1))
            .collect::<Option<_>>()
            .ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?;
        Ok(())
    }

    fn print(&self, value: &EventClass) -> Vec<u8> {
        let mut unprinted = *value;
        let mut letters = Vec::new();
        for (letter, classes) in EVENT_LETTERS {
            if unprinted.contains(classes) {
                unprinted.remove(classes);
                letters.push(letter);
            }
        }
        letters
    }
}

fn parse_flags<F: Copy + FromIterator<F>>(names: &[(&str, F)], text: &[u8]) -> Result<F, String> {
    words(text)?
        .iter()
        .map(|word| names.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|row| row.1))
        .collect::<Option<F>>()
        .ok_or_else(|| one_of(names.iter().map(|(name, _)| *name)))
}

fn print_flags<F: bitflags::Flags + Copy>(names: &[(&str, F)], value: F) -> Vec<u8> {
    let is_set = |flag: F| value.intersects(flag) || (flag.is_empty() && value.is_empty());
    spaced(names.iter().filter(|(_, flag)| is_set(*flag)).map(|(name, _)| name.to_string()))
}

const SHUTDOWN_WORDS: [(&str, ShutdownFlags); 5] = [
    ("default", ShutdownFlags::empty()),
    ("save", ShutdownFlags::SAVE),
    ("nosave", ShutdownFlags::NOSAVE),
    ("now", ShutdownFlags::NOW),
    ("force", ShutdownFlags::FORCE),
];

impl OptionKind<ShutdownFlags> for Structured {
    fn parse(&self, value: &mut ShutdownFlags, text: &[u8]) -> Result<(), String> {
        let flags = parse_flags(&SHUTDOWN_WORDS, text)?;
        if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        *value = flags;
        Ok(())
    }

    fn print(&self, value: &ShutdownFlags) -> Vec<u8> {
        print_flags(&SHUTDOWN_WORDS, *value)
    }
}

const TLS_VERSIONS: [(&str, TlsProtocols); 2] =
    [("TLSv1.2", TlsProtocols::V1_2), ("TLSv1.3", TlsProtocols::V1_3)];

impl OptionKind<TlsProtocols> for Structured {
    fn parse(&self, value: &mut TlsProtocols, text: &[u8]) -> Result<(), String> {
        *value = parse_flags(&TLS_VERSIONS, text)?;
        Ok(())
    }

    fn print(&self, value: &TlsProtocols) -> Vec<u8> {
        print_flags(&TLS_VERSIONS, *value)
    }
}
