//! From a connection to the master's answer to `PSYNC`.

use slotwise_cluster::DataEpoch;
use slotwise_config::HostPort;
use slotwise_memory as memory;
use slotwise_memory::Pressure;
use slotwise_net::{Link, LinkError};
use slotwise_types::Offset;

use super::SyncError;
use crate::role::Master;
use crate::{Copy, Replication};

pub(super) struct Peer {
    pub link: Link,
    pub is_slotwise: bool,
}

/// Connects, and makes sure that the server is the master, and not one that has its old address.
pub(super) async fn greet(
    replication: &Replication,
    master: &Master,
    address: &HostPort,
) -> Result<Peer, SyncError> {
    let config = replication.engine.config.snapshot();
    let mut link = Link::open(
        &config,
        config.tls_replication.then_some(replication.tls),
        &address.host,
        address.port,
    )
    .await?;
    let myself = replication.view().map_or("-".to_owned(), |view| view.myself.to_string());
    let named = optional(link.call(&["REPLCONF", "slotwise-node", &myself]).await)?;
    let is_slotwise = named.is_some();
    if let Some(expected) = master.id() {
        let found = match named {
            Some(id) => id,
            None => link.call(&["CLUSTER", "MYID"]).await.map_err(|error| match error {
                LinkError::Refused(refusal) => SyncError::Unidentified(refusal),
                broken => broken.into(),
            })?,
        };
        if found.parse() != Ok(expected) {
            return Err(SyncError::Stranger(found.escape_debug().take(64).collect()));
        }
    }
    Ok(Peer { link, is_slotwise })
}

/// `None` if the server does not know the option.
pub(super) fn optional(reply: Result<String, LinkError>) -> Result<Option<String>, LinkError> {
    match reply {
        Err(LinkError::Refused(refusal)) if refusal.starts_with("ERR Unrecognized REPLCONF") => {
            Ok(None)
        }
        reply => reply.map(Some),
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Answer {
    pub is_full: bool,
    pub id: String,
    /// Where the master's log ended, as far as it says.
    pub offset: Offset,
    pub epoch: Option<u64>,
}

pub(super) async fn ask_for_sync(
    replication: &Replication,
    link: &mut Link,
    hands_over: bool,
) -> Result<Answer, LinkError> {
    let config = replication.engine.config.snapshot();
    let own_port =
        if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
    let port =
        if config.replica_announce_port == 0 { own_port } else { config.replica_announce_port };
    let port = port.to_string();
    let mut introduction =
        vec!["REPLCONF", "listening-port", &port, "capa", "eof", "capa", "psync2"];
    introduction.extend(config.replica_announce_ip.iter().flat_map(|ip| ["ip-address", ip]));
    link.call(&introduction).await?;

    let held = {
        let state = replication.state.lock();
        // The stream cannot shrink data that leaves no room to read it, but a snapshot can.
        let is_stuck = state.upstream.as_ref().is_some_and(|upstream| upstream.ran_out_of_memory)
            && memory::measure() == Pressure::Full;
        let can_resume = matches!(state.copy, Copy::Held { .. })
            && replication.engine.log.is_active()
            && !is_stuck;
        can_resume.then(|| (state.history.id.clone(), replication.engine.log.end()))
    };
    let (id, next) = match &held {
        Some((id, offset)) => (id.as_str(), (offset + 1).to_string()),
        None => ("?", "-1".to_owned()),
    };
    let request = ["PSYNC", id, &next, "FAILOVER"];
    let reply = link.call(&request[..if hands_over { 4 } else { 3 }]).await?;
    Answer::parse(&reply, held).ok_or_else(|| {
        LinkError::Protocol(format!(
            "PSYNC was answered with {:.80}",
            reply.escape_debug().to_string()
        ))
    })
}

impl Answer {
    fn parse(reply: &str, held: Option<(String, Offset)>) -> Option<Self> {
        let mut words = reply.split(' ');
        let (is_full, held) = match words.next()? {
            "FULLRESYNC" => (true, None),
            "CONTINUE" => (false, Some(held?)),
            _ => return None,
        };
        let (held_id, held_offset) = held.unzip();
        let id = words.next().map(str::to_owned).or(held_id)?;
        let offset = match words.next() {
            Some(word) => word.parse::<i64>().ok()?.try_into().ok()?,
            None => held_offset?,
        };
        let epoch = words.next().map(str::parse).transpose().ok()?;
        let is_id = id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_id.then_some(Self { is_full, id, offset, epoch })
    }
}

/// Redis keeps no epoch with its data, so its place in the cluster stands in.
pub(super) fn epoch_of_foreign_master(replication: &Replication, master: &Master) -> u64 {
    let epoch = || Some(replication.view()?.node(master.id()?)?.info.config_epoch);
    epoch().map_or(0, |epoch| DataEpoch::of(epoch).0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_of_redis_and_of_slotwise_are_understood() {
        let (old, new) = ("a".repeat(40), "b".repeat(40));
        let parse = |reply: &str| Answer::parse(reply, Some((old.clone(), 7)));
        let answer = |is_full, id: &String, offset, epoch| {
            Some(Answer { is_full, id: id.clone(), offset, epoch })
        };
        assert_eq!(parse("CONTINUE"), answer(false, &old, 7, None));
        assert_eq!(parse(&format!("CONTINUE {new}")), answer(false, &new, 7, None));
        assert_eq!(parse(&format!("CONTINUE {new} 9 3")), answer(false, &new, 9, Some(3)));
        assert_eq!(parse(&format!("FULLRESYNC {new} 0")), answer(true, &new, 0, None));
    }

    #[test]
    fn a_malformed_or_unasked_answer_is_refused() {
        let id = "a".repeat(40);
        let replies = [
            "OK".into(),
            "FULLRESYNC x 1".into(),
            format!("FULLRESYNC {id}"),
            format!("FULLRESYNC {id} -1"),
            format!("FULLRESYNC {id} {}", u64::MAX),
            format!("CONTINUE {id}"),
        ];
        for reply in replies {
            assert_eq!(Answer::parse(&reply, None), None, "{reply}");
        }
    }
}
