//! Reading the files of Redis 7.0 and 7.2, of Valkey and of Slotwise.

use std::collections::BTreeMap;
use std::str::FromStr;

use super::{FLAG_NAMES, PrimaryPort, STATE_PREFIX, is_safe_name};
use crate::{
    Address, DurableState, Epoch, NodeFlags, NodeInfo, ShardId, Slot, SlotSet, SlotwiseState,
    payload,
};

const BUS_PORT_OFFSET: u16 = 10_000;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct ParseError {
    pub line: usize,
    pub problem: Problem,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("{word:.60} is not a valid {what}")]
    Invalid { what: &'static str, word: String },
    #[error("it ends too early")]
    Short,
    #[error("the vars line is missing, so the file was cut short")]
    NoVars,
}

pub fn parse(text: &[u8], primary: PrimaryPort) -> Result<DurableState, ParseError> {
    let text = String::from_utf8_lossy(text);
    let mut state = DurableState {
        current_epoch: Epoch::ZERO,
        last_vote_epoch: Epoch::ZERO,
        nodes: Vec::new(),
        migrating: BTreeMap::new(),
        importing: BTreeMap::new(),
        slotwise: SlotwiseState::default(),
    };
    let (mut line, mut has_vars) = (0, false);
    // Redis used to pad the file with line ends, and a crash can pad it with zeros.
    for content in text.trim_start_matches('\u{feff}').trim_end_matches('\0').lines() {
        line += 1;
        let words: Vec<_> = content.split_ascii_whitespace().collect();
        let parsed = match words.as_slice() {
            [] => Ok(()),
            ["vars", pairs @ ..] => {
                has_vars = true;
                read_vars(pairs, &mut state)
            }
            words => read_node(words, primary, &mut state),
        };
        parsed.map_err(|problem| ParseError { line, problem })?;
    }
    // Starting without the last vote would allow a second vote in its epoch.
    if has_vars { Ok(state) } else { Err(ParseError { line, problem: Problem::NoVars }) }
}

fn read_vars(words: &[&str], state: &mut DurableState) -> Result<(), Problem> {
    let (pairs, []) = words.as_chunks() else { return Err(Problem::Short) };
    let (mut current, mut last_vote) = (None, None);
    for &[name, word] in pairs {
        match name {
            "currentEpoch" => current = Some(Epoch(value(word, "epoch")?)),
            "lastVoteEpoch" => last_vote = Some(Epoch(value(word, "epoch")?)),
            "slotwise" => {
                let read = read_slotwise_state(word);
                state.slotwise =
                    read.ok_or_else(|| invalid(word, "Slotwise state of this version"))?;
            }
            _ => {}
        }
    }
    (state.current_epoch, state.last_vote_epoch) = current.zip(last_vote).ok_or(Problem::Short)?;
    Ok(())
}

fn read_slotwise_state(word: &str) -> Option<SlotwiseState> {
    payload::decode_state(&hex::decode(word.strip_prefix(STATE_PREFIX)?).ok()?).ok()
}

fn read_node(
    words: &[&str],
    primary: PrimaryPort,
    state: &mut DurableState,
) -> Result<(), Problem> {
    let &[id, address, flags, master, ping, pong, epoch, link, ref slots @ ..] = words else {
        return Err(Problem::Short);
    };
    let id = value(id, "node ID")?;
    let parsed = read_address(address, primary).ok_or_else(|| invalid(address, "address"))?;
    let mut owned = SlotSet::new();
    for word in slots {
        read_slots(word, &mut owned, state).ok_or_else(|| invalid(word, "slot or range"))?;
    }
    state.nodes.push(NodeInfo {
        id,
        address: parsed.address,
        hostname: parsed.hostname,
        human_name: parsed.human_name,
        shard: parsed.shard,
        flags: flags.split(',').map(read_flag).collect::<Result<_, _>>()?,
        master: (master != "-").then(|| value(master, "node ID")).transpose()?,
        ping_sent: value(ping, "time")?,
        pong_received: value(pong, "time")?,
        config_epoch: Epoch(value(epoch, "epoch")?),
        connected: link == "connected",
        slots: owned,
    });
    Ok(())
}

#[derive(Default)]
struct AddressField {
    address: Address,
    hostname: Option<String>,
    human_name: Option<String>,
    shard: Option<ShardId>,
}

fn read_address(word: &str, primary: PrimaryPort) -> Option<AddressField> {
    let name = |name: &str| is_safe_name(name).then(|| name.to_owned());
    let mut parts = word.split(',');
    let (host, ports) = parts.next()?.rsplit_once(':')?;
    let (port, bus_port): (u16, u16) = match ports.split_once('@') {
        Some((port, bus_port)) => (port.parse().ok()?, bus_port.parse().ok()?),
        None => (ports.parse().ok()?, ports.parse::<u16>().ok()?.checked_add(BUS_PORT_OFFSET)?),
    };
    let mut parsed =
        AddressField { hostname: parts.next().and_then(name), ..AddressField::default() };
    let (mut plain, mut tls) = (None, None);
    for field in parts {
        match field.split_once('=')? {
            ("tcp-port", port) => plain = Some(port.parse().ok()?),
            ("tls-port", port) => tls = Some(port.parse().ok()?),
            ("nodename", given) => parsed.human_name = name(given),
            ("shard-id", id) => parsed.shard = Some(id.parse().ok()?),
            _ => {}
        }
    }
    // The port before the `@` is of the kind that no field names; Redis 7.0 names neither.
    let (port, secondary_port) = match (plain, tls, primary) {
        (None, None, _) => (port, 0),
        (_, _, PrimaryPort::Plain) => (plain.unwrap_or(port), tls.unwrap_or(port)),
        (_, _, PrimaryPort::Tls) => (tls.unwrap_or(port), plain.unwrap_or(port)),
    };
    // Redis allows a host name in place of the IP. Such a node's address is learned when it
    // connects.
    parsed.address = Address { ip: host.parse().ok(), port, secondary_port, bus_port };
    Some(parsed)
}

fn read_flag(word: &str) -> Result<NodeFlags, Problem> {
    match word {
        "noflags" => Ok(NodeFlags::empty()),
        "primary" => Ok(NodeFlags::MASTER),
        "replica" => Ok(NodeFlags::REPLICA),
        _ => (FLAG_NAMES.iter().find(|(_, name)| *name == word).map(|&(flag, _)| flag))
            .ok_or_else(|| invalid(word, "flag")),
    }
}

fn read_slots(word: &str, owned: &mut SlotSet, state: &mut DurableState) -> Option<()> {
    let slot = |number: &str| Slot::new(number.parse::<u16>().ok()?);
    if let Some(open) = word.strip_prefix('[') {
        let open = open.strip_suffix(']')?;
        let (marks, (number, peer)) = match open.split_once("->-") {
            Some(parts) => (&mut state.migrating, parts),
            None => (&mut state.importing, open.split_once("-<-")?),
        };
        marks.insert(slot(number)?, peer.parse().ok()?);
        return Some(());
    }
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    let range = SlotSet::range(slot(first)?, slot(last)?);
    *owned = owned.union(&range);
    (!range.is_empty()).then_some(())
}

fn value<T: FromStr>(word: &str, what: &'static str) -> Result<T, Problem> {
    word.parse().map_err(|_| invalid(word, what))
}

fn invalid(word: &str, what: &'static str) -> Problem {
    Problem::Invalid { what, word: format!("{word:?}") }
}
