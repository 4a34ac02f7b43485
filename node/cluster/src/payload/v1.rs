//! Bus version 1: postcard, as release 0.1.0 writes it.
//!
//! Fields and variants are known only by their order, so these types never change.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{slot_edges, slots_from_edges};
use crate::{
    DataEpoch, Epoch, InvalidPayload, NodeId, NodeStatus, ShardId, SlotSet, SlotwiseState,
    TransferId, ledger, rpc,
};

type Id = [u8; 20];
type SlotEdges = Vec<u16>;

#[derive(Serialize, Deserialize)]
pub struct Status {
    boot: u32,
    sequence: u64,
    shard: Id,
    holding: Holding,
    stopping: bool,
    held: bool,
    standing: Option<u64>,
    crashed: Vec<Id>,
    challenged_at: u64,
    record: Option<Record>,
    external_address: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub enum Rpc {
    RequestVote { epoch: u64, forced: bool },
    VoteReply { epoch: u64, answer: QuorumReply },
    Store { stamp: Stamp, ledger: Ledger },
    StoreReply { stamp: Stamp, answer: QuorumReply },
    RequestFailover,
    OfferSlots { transfer: Offer, wanted: bool },
    OfferReply { transfer: Id, outcome: TransferOutcome },
}

#[derive(Serialize, Deserialize)]
pub struct State {
    ledger: Ledger,
    ballot: Option<u64>,
    orphaned_transfer: Option<Id>,
    data_epoch: u64,
    foreign_data: bool,
}

#[derive(Serialize, Deserialize)]
enum Holding {
    Loading,
    Nothing,
    Copy { position: DataPosition, intact: bool },
}

#[derive(Serialize, Deserialize)]
struct DataPosition {
    epoch: u64,
    offset: u64,
}

#[derive(Serialize, Deserialize)]
pub struct QuorumReply {
    granted: bool,
    voters: usize,
    ledger: Ledger,
}

#[derive(Serialize, Deserialize)]
pub struct Ledger(Vec<Register>);

#[derive(Serialize, Deserialize)]
struct Register {
    shard: Id,
    promised: u64,
    candidates: Vec<Candidacy>,
    record: Option<Record>,
}

#[derive(Serialize, Deserialize)]
struct Candidacy {
    node: Id,
    epoch: u64,
    lost: bool,
}

#[derive(Serialize, Deserialize)]
struct Record {
    stamp: Stamp,
    master: Id,
    voting: bool,
    in_sync: Option<Vec<Id>>,
    min_position: DataPosition,
    slots: SlotEdges,
    ceded: SlotEdges,
    returning: SlotEdges,
    offer: Option<Offer>,
    decisions: Vec<Decision>,
}

#[derive(Serialize, Deserialize)]
pub struct Stamp {
    ballot: u64,
    version: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Offer {
    id: Id,
    opened: Stamp,
    target: Id,
    target_master: Id,
    slots: SlotEdges,
}

#[derive(Serialize, Deserialize)]
struct Decision {
    source: Id,
    id: Id,
    opened: Stamp,
    outcome: TransferOutcome,
    unclaimed: SlotEdges,
}

#[derive(Serialize, Deserialize)]
pub enum TransferOutcome {
    Moved,
    Aborted,
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    // Only a sequence of unknown length can fail, and these types have none.
    postcard::to_stdvec(value).unwrap_or_default()
}

/// Ignores bytes after the value: a heartbeat's extension is padded.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, InvalidPayload> {
    postcard::from_bytes(bytes).map_err(|error| InvalidPayload::Malformed(error.to_string()))
}

fn edges(slots: &SlotSet) -> SlotEdges {
    slot_edges(slots).collect()
}

impl From<&NodeStatus> for Status {
    fn from(status: &NodeStatus) -> Self {
        Self {
            boot: status.boot,
            sequence: status.sequence,
            shard: status.shard.0,
            holding: match status.holding {
                crate::Holding::Loading => Holding::Loading,
                crate::Holding::Nothing => Holding::Nothing,
                crate::Holding::Copy { position, intact } => {
                    Holding::Copy { position: position.into(), intact }
                }
            },
            stopping: status.stopping,
            held: status.held,
            standing: status.standing.map(|epoch| epoch.0),
            crashed: status.crashed.iter().map(|node| node.0).collect(),
            challenged_at: status.challenged_at.0,
            record: status.record.as_ref().map(Record::from),
            external_address: status.external_address.clone(),
        }
    }
}

impl TryFrom<Status> for NodeStatus {
    type Error = InvalidPayload;

    fn try_from(status: Status) -> Result<Self, InvalidPayload> {
        Ok(Self {
            boot: status.boot,
            sequence: status.sequence,
            shard: ShardId(status.shard),
            holding: match status.holding {
                Holding::Loading => crate::Holding::Loading,
                Holding::Nothing => crate::Holding::Nothing,
                Holding::Copy { position, intact } => {
                    crate::Holding::Copy { position: position.into(), intact }
                }
            },
            stopping: status.stopping,
            held: status.held,
            standing: status.standing.map(Epoch),
            crashed: status.crashed.into_iter().map(NodeId).collect(),
            challenged_at: Epoch(status.challenged_at),
            record: status.record.map(TryInto::try_into).transpose()?,
            external_address: status.external_address,
        })
    }
}

impl From<&rpc::Rpc> for Rpc {
    fn from(rpc: &rpc::Rpc) -> Self {
        use rpc::Rpc as Live;
        match *rpc {
            Live::RequestVote { epoch, forced } => Self::RequestVote { epoch: epoch.0, forced },
            Live::VoteReply { epoch, ref answer } => {
                Self::VoteReply { epoch: epoch.0, answer: answer.into() }
            }
            Live::Store { stamp, ref ledger } => {
                Self::Store { stamp: stamp.into(), ledger: ledger.into() }
            }
            Live::StoreReply { stamp, ref answer } => {
                Self::StoreReply { stamp: stamp.into(), answer: answer.into() }
            }
            Live::RequestFailover => Self::RequestFailover,
            Live::OfferSlots { ref transfer, wanted } => {
                Self::OfferSlots { transfer: transfer.into(), wanted }
            }
            Live::OfferReply { transfer, outcome } => {
                Self::OfferReply { transfer: transfer.0, outcome: outcome.into() }
            }
        }
    }
}

impl TryFrom<Rpc> for rpc::Rpc {
    type Error = InvalidPayload;

    fn try_from(rpc: Rpc) -> Result<Self, InvalidPayload> {
        Ok(match rpc {
            Rpc::RequestVote { epoch, forced } => Self::RequestVote { epoch: Epoch(epoch), forced },
            Rpc::VoteReply { epoch, answer } => {
                Self::VoteReply { epoch: Epoch(epoch), answer: answer.try_into()? }
            }
            Rpc::Store { stamp, ledger } => {
                Self::Store { stamp: stamp.into(), ledger: ledger.try_into()? }
            }
            Rpc::StoreReply { stamp, answer } => {
                Self::StoreReply { stamp: stamp.into(), answer: answer.try_into()? }
            }
            Rpc::RequestFailover => Self::RequestFailover,
            Rpc::OfferSlots { transfer, wanted } => {
                Self::OfferSlots { transfer: transfer.try_into()?, wanted }
            }
            Rpc::OfferReply { transfer, outcome } => {
                Self::OfferReply { transfer: TransferId(transfer), outcome: outcome.into() }
            }
        })
    }
}

impl From<&SlotwiseState> for State {
    fn from(state: &SlotwiseState) -> Self {
        Self {
            ledger: (&state.ledger).into(),
            ballot: state.ballot.map(|epoch| epoch.0),
            orphaned_transfer: state.orphaned_transfer.map(|id| id.0),
            data_epoch: state.data_epoch.0,
            foreign_data: state.foreign_data,
        }
    }
}

impl TryFrom<State> for SlotwiseState {
    type Error = InvalidPayload;

    fn try_from(state: State) -> Result<Self, InvalidPayload> {
        Ok(Self {
            ledger: state.ledger.try_into()?,
            ballot: state.ballot.map(Epoch),
            orphaned_transfer: state.orphaned_transfer.map(TransferId),
            data_epoch: DataEpoch(state.data_epoch),
            foreign_data: state.foreign_data,
        })
    }
}

impl From<&rpc::QuorumReply> for QuorumReply {
    fn from(reply: &rpc::QuorumReply) -> Self {
        Self { granted: reply.granted, voters: reply.voters, ledger: (&reply.ledger).into() }
    }
}

impl TryFrom<QuorumReply> for rpc::QuorumReply {
    type Error = InvalidPayload;

    fn try_from(reply: QuorumReply) -> Result<Self, InvalidPayload> {
        Ok(Self { granted: reply.granted, voters: reply.voters, ledger: reply.ledger.try_into()? })
    }
}

impl From<&ledger::Ledger> for Ledger {
    fn from(ledger: &ledger::Ledger) -> Self {
        let candidacy = |(node, candidacy): (&NodeId, &ledger::Candidacy)| Candidacy {
            node: node.0,
            epoch: candidacy.epoch.0,
            lost: candidacy.lost,
        };
        let registers = ledger.registers.iter().map(|(shard, register)| Register {
            shard: shard.0,
            promised: register.promised.0,
            candidates: register.candidates.iter().map(candidacy).collect(),
            record: register.record.as_ref().map(Record::from),
        });
        Self(registers.collect())
    }
}

impl TryFrom<Ledger> for ledger::Ledger {
    type Error = InvalidPayload;

    fn try_from(ledger: Ledger) -> Result<Self, InvalidPayload> {
        let candidacy = |Candidacy { node, epoch, lost }| {
            (NodeId(node), ledger::Candidacy { epoch: Epoch(epoch), lost })
        };
        let registers = ledger.0.into_iter().map(|register| {
            let live = ledger::Register {
                promised: Epoch(register.promised),
                candidates: register.candidates.into_iter().map(candidacy).collect(),
                record: register.record.map(TryInto::try_into).transpose()?,
            };
            Ok((ShardId(register.shard), live))
        });
        Ok(Self { registers: registers.collect::<Result<_, InvalidPayload>>()? })
    }
}

impl From<&ledger::Record> for Record {
    fn from(record: &ledger::Record) -> Self {
        let decisions = record.decisions.iter().map(|(source, decision)| Decision {
            source: source.0,
            id: decision.id.0,
            opened: decision.opened.into(),
            outcome: decision.outcome.into(),
            unclaimed: edges(&decision.unclaimed),
        });
        Self {
            stamp: record.stamp.into(),
            master: record.master.0,
            voting: record.voting,
            in_sync: record.in_sync.as_ref().map(|nodes| nodes.iter().map(|id| id.0).collect()),
            min_position: record.min_position.into(),
            slots: edges(&record.slots),
            ceded: edges(&record.ceded),
            returning: edges(&record.returning),
            offer: record.offer.as_ref().map(Offer::from),
            decisions: decisions.collect(),
        }
    }
}

impl TryFrom<Record> for ledger::Record {
    type Error = InvalidPayload;

    fn try_from(record: Record) -> Result<Self, InvalidPayload> {
        let decisions = record.decisions.into_iter().map(|decision| {
            let live = ledger::Decision {
                id: TransferId(decision.id),
                opened: decision.opened.into(),
                outcome: decision.outcome.into(),
                unclaimed: slots_from_edges(decision.unclaimed)?,
            };
            Ok((ShardId(decision.source), live))
        });
        Ok(Self {
            stamp: record.stamp.into(),
            master: NodeId(record.master),
            voting: record.voting,
            in_sync: record.in_sync.map(|nodes| nodes.into_iter().map(NodeId).collect()),
            min_position: record.min_position.into(),
            slots: slots_from_edges(record.slots)?,
            ceded: slots_from_edges(record.ceded)?,
            returning: slots_from_edges(record.returning)?,
            offer: record.offer.map(TryInto::try_into).transpose()?,
            decisions: decisions.collect::<Result<_, InvalidPayload>>()?,
        })
    }
}

impl From<&ledger::Offer> for Offer {
    fn from(offer: &ledger::Offer) -> Self {
        Self {
            id: offer.id.0,
            opened: offer.opened.into(),
            target: offer.target.0,
            target_master: offer.target_master.0,
            slots: edges(&offer.slots),
        }
    }
}

impl TryFrom<Offer> for ledger::Offer {
    type Error = InvalidPayload;

    fn try_from(offer: Offer) -> Result<Self, InvalidPayload> {
        Ok(Self {
            id: TransferId(offer.id),
            opened: offer.opened.into(),
            target: ShardId(offer.target),
            target_master: NodeId(offer.target_master),
            slots: slots_from_edges(offer.slots)?,
        })
    }
}

impl From<ledger::Stamp> for Stamp {
    fn from(stamp: ledger::Stamp) -> Self {
        Self { ballot: stamp.ballot.0, version: stamp.version }
    }
}

impl From<Stamp> for ledger::Stamp {
    fn from(stamp: Stamp) -> Self {
        Self { ballot: Epoch(stamp.ballot), version: stamp.version }
    }
}

impl From<crate::DataPosition> for DataPosition {
    fn from(position: crate::DataPosition) -> Self {
        Self { epoch: position.epoch.0, offset: position.offset }
    }
}

impl From<DataPosition> for crate::DataPosition {
    fn from(position: DataPosition) -> Self {
        Self { epoch: DataEpoch(position.epoch), offset: position.offset }
    }
}

impl From<crate::TransferOutcome> for TransferOutcome {
    fn from(outcome: crate::TransferOutcome) -> Self {
        match outcome {
            crate::TransferOutcome::Moved => Self::Moved,
            crate::TransferOutcome::Aborted => Self::Aborted,
        }
    }
}

impl From<TransferOutcome> for crate::TransferOutcome {
    fn from(outcome: TransferOutcome) -> Self {
        match outcome {
            TransferOutcome::Moved => Self::Moved,
            TransferOutcome::Aborted => Self::Aborted,
        }
    }
}
