//! What the two sides of `PSYNC` say to each other.

use slotwise_cluster::DataEpoch;
use slotwise_types::Offset;

use crate::history::{is_replication_id, parse_offset};

/// How much a replica holds of which history.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResumePoint {
    pub id: String,
    pub offset: Offset,
}

/// Why a node gives no sync now. Each completes "Can't SYNC while".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SyncRefusal {
    #[error("failing over")]
    FailingOver,
    #[error("changing role")]
    ChangingRole,
    #[error("not connected with my master")]
    MasterLinkDown,
    #[error("joining the cluster")]
    Joining,
    #[error("my replicas may hold a better copy")]
    Held,
    #[error("you are not known as my replica")]
    UnknownReplica,
}

/// A master's reply to `PSYNC`.
#[derive(Debug, PartialEq, Eq)]
pub struct SyncReply {
    pub is_full: bool,
    pub id: String,
    /// Where the master's log ended, as far as it says.
    pub offset: Offset,
    /// Only a Slotwise master has one.
    pub epoch: Option<DataEpoch>,
}

impl SyncReply {
    /// `asked` is where the replica asked to resume. `None` if the reply is malformed, or grants a
    /// partial resync that was not asked for.
    pub fn parse(reply: &str, asked: Option<ResumePoint>) -> Option<Self> {
        let mut words = reply.split(' ');
        let resumed = match words.next()? {
            "FULLRESYNC" => None,
            "CONTINUE" => Some(asked?),
            _ => return None,
        };
        let id = match words.next() {
            Some(word) => word.to_owned(),
            None => resumed.as_ref()?.id.clone(),
        };
        let offset = match words.next() {
            Some(word) => parse_offset(word)?,
            None => resumed.as_ref()?.offset,
        };
        let epoch = words.next().map(str::parse).transpose().ok()?.map(DataEpoch);
        is_replication_id(&id).then_some(Self { is_full: resumed.is_none(), id, offset, epoch })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_of_redis_and_of_slotwise_are_understood() {
        let (old, new) = ("a".repeat(40), "b".repeat(40));
        let parse =
            |reply: &str| SyncReply::parse(reply, Some(ResumePoint { id: old.clone(), offset: 7 }));
        let reply = |is_full, id: &String, offset, epoch: Option<u64>| {
            Some(SyncReply { is_full, id: id.clone(), offset, epoch: epoch.map(DataEpoch) })
        };
        assert_eq!(parse("CONTINUE"), reply(false, &old, 7, None));
        assert_eq!(parse(&format!("CONTINUE {new}")), reply(false, &new, 7, None));
        assert_eq!(parse(&format!("CONTINUE {new} 9 3")), reply(false, &new, 9, Some(3)));
        assert_eq!(parse(&format!("FULLRESYNC {new} 0")), reply(true, &new, 0, None));
    }

    #[test]
    fn a_malformed_or_unasked_reply_is_refused() {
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
            assert_eq!(SyncReply::parse(&reply, None), None, "{reply}");
        }
    }
}
