//! Bus version 2: Protocol Buffers, each payload preceded by its length.
//!
//! A reader skips tags that it does not know, so a message may gain a field under a new tag. A tag
//! is never reused, and a field that is absent must mean what the protocol did before it existed.

use prost::{Message, Oneof};

use super::{slot_edges, slots_from_edges};
use crate::{
    DataEpoch, Epoch, Holding, InvalidPayload, NodeId, NodeStatus, ShardId, SlotSet, TransferId,
    TransferOutcome, ledger, rpc,
};

/// A repeated message, left encoded until it is checked. Decoded all at once, a frame full of empty
/// two-byte entries would take hundreds of times its length in memory.
type Encoded = Vec<u8>;

#[derive(Message)]
pub struct Status {
    #[prost(fixed32, tag = "1")]
    boot: u32,
    #[prost(uint64, tag = "2")]
    sequence: u64,
    #[prost(bytes = "vec", tag = "3")]
    shard: Vec<u8>,
    #[prost(bool, tag = "4")]
    loaded: bool,
    /// Absent if the node holds no copy.
    #[prost(message, optional, tag = "5")]
    position: Option<DataPosition>,
    #[prost(bool, tag = "6")]
    intact: bool,
    #[prost(bool, tag = "7")]
    stopping: bool,
    #[prost(bool, tag = "8")]
    held: bool,
    #[prost(uint64, optional, tag = "9")]
    standing: Option<u64>,
    /// IDs, end to end.
    #[prost(bytes = "vec", tag = "10")]
    crashed: Vec<u8>,
    #[prost(uint64, tag = "11")]
    challenged_at: u64,
    #[prost(message, optional, tag = "12")]
    record: Option<Record>,
    #[prost(string, optional, tag = "13")]
    external_address: Option<String>,
}

#[derive(Message)]
pub struct Rpc {
    #[prost(oneof = "RpcKind", tags = "1, 2, 3, 4, 5, 6, 7")]
    kind: Option<RpcKind>,
}

#[derive(Oneof)]
enum RpcKind {
    #[prost(message, tag = "1")]
    RequestVote(RequestVote),
    #[prost(message, tag = "2")]
    VoteReply(VoteReply),
    #[prost(message, tag = "3")]
    Store(Store),
    #[prost(message, tag = "4")]
    StoreReply(StoreReply),
    #[prost(message, tag = "5")]
    RequestFailover(()),
    #[prost(message, tag = "6")]
    OfferSlots(OfferSlots),
    #[prost(message, tag = "7")]
    OfferReply(OfferReply),
}

#[derive(Message)]
struct RequestVote {
    #[prost(uint64, tag = "1")]
    epoch: u64,
    #[prost(bool, tag = "2")]
    forced: bool,
}

#[derive(Message)]
struct VoteReply {
    #[prost(uint64, tag = "1")]
    epoch: u64,
    #[prost(message, optional, tag = "2")]
    answer: Option<QuorumReply>,
}

#[derive(Message)]
struct Store {
    #[prost(message, optional, tag = "1")]
    stamp: Option<Stamp>,
    /// Each a [`Register`].
    #[prost(bytes = "vec", repeated, tag = "2")]
    ledger: Vec<Encoded>,
}

#[derive(Message)]
struct StoreReply {
    #[prost(message, optional, tag = "1")]
    stamp: Option<Stamp>,
    #[prost(message, optional, tag = "2")]
    answer: Option<QuorumReply>,
}

#[derive(Message)]
struct OfferSlots {
    #[prost(message, optional, tag = "1")]
    transfer: Option<Offer>,
    #[prost(bool, tag = "2")]
    wanted: bool,
}

#[derive(Message)]
struct OfferReply {
    #[prost(bytes = "vec", tag = "1")]
    transfer: Vec<u8>,
    #[prost(uint32, tag = "2")]
    outcome: u32,
}

#[derive(Message)]
struct QuorumReply {
    #[prost(bool, tag = "1")]
    granted: bool,
    #[prost(uint64, tag = "2")]
    voters: u64,
    /// Each a [`Register`].
    #[prost(bytes = "vec", repeated, tag = "3")]
    ledger: Vec<Encoded>,
}

#[derive(Message)]
struct Register {
    #[prost(bytes = "vec", tag = "1")]
    shard: Vec<u8>,
    #[prost(uint64, tag = "2")]
    promised: u64,
    /// Each a [`Candidacy`].
    #[prost(bytes = "vec", repeated, tag = "3")]
    candidates: Vec<Encoded>,
    #[prost(message, optional, tag = "4")]
    record: Option<Record>,
}

#[derive(Message)]
struct Candidacy {
    #[prost(bytes = "vec", tag = "1")]
    node: Vec<u8>,
    #[prost(uint64, tag = "2")]
    epoch: u64,
    #[prost(bool, tag = "3")]
    lost: bool,
}

#[derive(Message)]
struct Record {
    #[prost(message, optional, tag = "1")]
    stamp: Option<Stamp>,
    #[prost(bytes = "vec", tag = "2")]
    master: Vec<u8>,
    #[prost(bool, tag = "3")]
    voting: bool,
    /// IDs, end to end.
    #[prost(bytes = "vec", optional, tag = "4")]
    in_sync: Option<Vec<u8>>,
    #[prost(message, optional, tag = "5")]
    min_position: Option<DataPosition>,
    #[prost(uint32, repeated, tag = "6")]
    slots: Vec<u32>,
    #[prost(uint32, repeated, tag = "7")]
    ceded: Vec<u32>,
    #[prost(uint32, repeated, tag = "8")]
    returning: Vec<u32>,
    #[prost(message, optional, tag = "9")]
    offer: Option<Offer>,
    /// Each a [`Decision`].
    #[prost(bytes = "vec", repeated, tag = "10")]
    decisions: Vec<Encoded>,
}

#[derive(Message)]
struct Offer {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(message, optional, tag = "2")]
    opened: Option<Stamp>,
    #[prost(bytes = "vec", tag = "3")]
    target: Vec<u8>,
    #[prost(bytes = "vec", tag = "4")]
    target_master: Vec<u8>,
    #[prost(uint32, repeated, tag = "5")]
    slots: Vec<u32>,
}

#[derive(Message)]
struct Decision {
    #[prost(bytes = "vec", tag = "1")]
    source: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    id: Vec<u8>,
    #[prost(message, optional, tag = "3")]
    opened: Option<Stamp>,
    #[prost(uint32, tag = "4")]
    outcome: u32,
    #[prost(uint32, repeated, tag = "5")]
    unclaimed: Vec<u32>,
}

#[derive(Message)]
struct Stamp {
    #[prost(uint64, tag = "1")]
    ballot: u64,
    #[prost(uint64, tag = "2")]
    version: u64,
}

#[derive(Message)]
struct DataPosition {
    #[prost(uint64, tag = "1")]
    epoch: u64,
    #[prost(uint64, tag = "2")]
    offset: u64,
}

/// An outcome is never 0, so that an absent one is not taken for a decision.
const MOVED: u32 = 1;
const ABORTED: u32 = 2;

/// The length is needed because a heartbeat's extension is padded.
pub fn encode(value: &impl Message) -> Vec<u8> {
    value.encode_length_delimited_to_vec()
}

pub fn decode<T: Message + Default>(bytes: &[u8]) -> Result<T, InvalidPayload> {
    Ok(T::decode_length_delimited(bytes)?)
}

impl From<prost::DecodeError> for InvalidPayload {
    fn from(error: prost::DecodeError) -> Self {
        Self::Malformed(error.to_string())
    }
}

impl From<&NodeStatus> for Status {
    fn from(status: &NodeStatus) -> Self {
        Self {
            boot: status.boot,
            sequence: status.sequence,
            shard: status.shard.0.into(),
            loaded: status.holding != Holding::Loading,
            position: status.holding.position().map(DataPosition::from),
            intact: status.holding.is_intact(),
            stopping: status.stopping,
            held: status.held,
            standing: status.standing.map(|epoch| epoch.0),
            crashed: write_node_ids(&status.crashed),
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
            shard: ShardId(read_id(&status.shard)?),
            holding: match status.position {
                _ if !status.loaded => Holding::Loading,
                None => Holding::Nothing,
                Some(position) => {
                    Holding::Copy { position: position.into(), intact: status.intact }
                }
            },
            stopping: status.stopping,
            held: status.held,
            standing: status.standing.map(Epoch),
            crashed: read_node_ids(&status.crashed)?,
            challenged_at: Epoch(status.challenged_at),
            record: status.record.map(TryInto::try_into).transpose()?,
            external_address: status.external_address,
        })
    }
}

impl From<&rpc::Rpc> for Rpc {
    fn from(rpc: &rpc::Rpc) -> Self {
        use rpc::Rpc as Live;
        let kind = match *rpc {
            Live::RequestVote { epoch, forced } => {
                RpcKind::RequestVote(RequestVote { epoch: epoch.0, forced })
            }
            Live::VoteReply { epoch, ref answer } => {
                RpcKind::VoteReply(VoteReply { epoch: epoch.0, answer: Some(answer.into()) })
            }
            Live::Store { stamp, ref ledger } => {
                RpcKind::Store(Store { stamp: Some(stamp.into()), ledger: write_ledger(ledger) })
            }
            Live::StoreReply { stamp, ref answer } => RpcKind::StoreReply(StoreReply {
                stamp: Some(stamp.into()),
                answer: Some(answer.into()),
            }),
            Live::RequestFailover => RpcKind::RequestFailover(()),
            Live::OfferSlots { ref transfer, wanted } => {
                RpcKind::OfferSlots(OfferSlots { transfer: Some(transfer.into()), wanted })
            }
            Live::OfferReply { transfer, outcome } => RpcKind::OfferReply(OfferReply {
                transfer: transfer.0.into(),
                outcome: write_outcome(outcome),
            }),
        };
        Self { kind: Some(kind) }
    }
}

impl TryFrom<Rpc> for rpc::Rpc {
    type Error = InvalidPayload;

    fn try_from(rpc: Rpc) -> Result<Self, InvalidPayload> {
        Ok(match rpc.kind.ok_or(InvalidPayload::UnknownKind)? {
            RpcKind::RequestVote(RequestVote { epoch, forced }) => {
                Self::RequestVote { epoch: Epoch(epoch), forced }
            }
            RpcKind::VoteReply(VoteReply { epoch, answer }) => {
                Self::VoteReply { epoch: Epoch(epoch), answer: read_quorum_reply(answer)? }
            }
            RpcKind::Store(Store { stamp, ledger }) => {
                Self::Store { stamp: read_stamp(stamp)?, ledger: read_ledger(&ledger)? }
            }
            RpcKind::StoreReply(StoreReply { stamp, answer }) => {
                Self::StoreReply { stamp: read_stamp(stamp)?, answer: read_quorum_reply(answer)? }
            }
            RpcKind::RequestFailover(()) => Self::RequestFailover,
            RpcKind::OfferSlots(OfferSlots { transfer, wanted }) => {
                let transfer = transfer.ok_or(InvalidPayload::Field("offer"))?.try_into()?;
                Self::OfferSlots { transfer, wanted }
            }
            RpcKind::OfferReply(OfferReply { transfer, outcome }) => Self::OfferReply {
                transfer: TransferId(read_id(&transfer)?),
                outcome: read_outcome(outcome)?,
            },
        })
    }
}

impl From<&rpc::QuorumReply> for QuorumReply {
    fn from(reply: &rpc::QuorumReply) -> Self {
        let (granted, voters) = (reply.granted, reply.voters as u64);
        Self { granted, voters, ledger: write_ledger(&reply.ledger) }
    }
}

fn read_quorum_reply(reply: Option<QuorumReply>) -> Result<rpc::QuorumReply, InvalidPayload> {
    let reply = reply.ok_or(InvalidPayload::Field("answer"))?;
    let voters = reply.voters.try_into().map_err(|_| InvalidPayload::Field("count of voters"))?;
    Ok(rpc::QuorumReply { granted: reply.granted, voters, ledger: read_ledger(&reply.ledger)? })
}

fn write_ledger(ledger: &ledger::Ledger) -> Vec<Encoded> {
    let candidacy = |(node, &ledger::Candidacy { epoch, lost }): (&NodeId, _)| {
        Candidacy { node: node.0.into(), epoch: epoch.0, lost }.encode_to_vec()
    };
    let registers = ledger.registers.iter().map(|(shard, register)| Register {
        shard: shard.0.into(),
        promised: register.promised.0,
        candidates: register.candidates.iter().map(candidacy).collect(),
        record: register.record.as_ref().map(Record::from),
    });
    registers.map(|register| register.encode_to_vec()).collect()
}

fn read_ledger(registers: &[Encoded]) -> Result<ledger::Ledger, InvalidPayload> {
    let mut ledger = ledger::Ledger::default();
    for encoded in registers {
        let register = Register::decode(encoded.as_slice())?;
        let live = ledger.register_mut(ShardId(read_id(&register.shard)?));
        live.promised = Epoch(register.promised);
        live.record = register.record.map(TryInto::try_into).transpose()?;
        for encoded in register.candidates {
            let Candidacy { node, epoch, lost } = Candidacy::decode(encoded.as_slice())?;
            let candidacy = ledger::Candidacy { epoch: Epoch(epoch), lost };
            live.candidates.insert(NodeId(read_id(&node)?), candidacy);
        }
    }
    Ok(ledger)
}

impl From<&ledger::Record> for Record {
    fn from(record: &ledger::Record) -> Self {
        let decisions = record.decisions.iter().map(|(source, decision)| Decision {
            source: source.0.into(),
            id: decision.id.0.into(),
            opened: Some(decision.opened.into()),
            outcome: write_outcome(decision.outcome),
            unclaimed: write_slots(&decision.unclaimed),
        });
        Self {
            stamp: Some(record.stamp.into()),
            master: record.master.0.into(),
            voting: record.voting,
            in_sync: record.in_sync.as_deref().map(write_node_ids),
            min_position: Some(record.min_position.into()),
            slots: write_slots(&record.slots),
            ceded: write_slots(&record.ceded),
            returning: write_slots(&record.returning),
            offer: record.offer.as_ref().map(Offer::from),
            decisions: decisions.map(|decision| decision.encode_to_vec()).collect(),
        }
    }
}

impl TryFrom<Record> for ledger::Record {
    type Error = InvalidPayload;

    fn try_from(record: Record) -> Result<Self, InvalidPayload> {
        let decisions = record.decisions.iter().map(|encoded| {
            let decision = Decision::decode(encoded.as_slice())?;
            let live = ledger::Decision {
                id: TransferId(read_id(&decision.id)?),
                opened: read_stamp(decision.opened)?,
                outcome: read_outcome(decision.outcome)?,
                unclaimed: read_slots(&decision.unclaimed)?,
            };
            Ok((ShardId(read_id(&decision.source)?), live))
        });
        Ok(Self {
            stamp: read_stamp(record.stamp)?,
            master: NodeId(read_id(&record.master)?),
            voting: record.voting,
            in_sync: record.in_sync.as_deref().map(read_node_ids).transpose()?,
            min_position: record.min_position.ok_or(InvalidPayload::Field("position"))?.into(),
            slots: read_slots(&record.slots)?,
            ceded: read_slots(&record.ceded)?,
            returning: read_slots(&record.returning)?,
            offer: record.offer.map(TryInto::try_into).transpose()?,
            decisions: decisions.collect::<Result<_, InvalidPayload>>()?,
        })
    }
}

impl From<&ledger::Offer> for Offer {
    fn from(offer: &ledger::Offer) -> Self {
        Self {
            id: offer.id.0.into(),
            opened: Some(offer.opened.into()),
            target: offer.target.0.into(),
            target_master: offer.target_master.0.into(),
            slots: write_slots(&offer.slots),
        }
    }
}

impl TryFrom<Offer> for ledger::Offer {
    type Error = InvalidPayload;

    fn try_from(offer: Offer) -> Result<Self, InvalidPayload> {
        Ok(Self {
            id: TransferId(read_id(&offer.id)?),
            opened: read_stamp(offer.opened)?,
            target: ShardId(read_id(&offer.target)?),
            target_master: NodeId(read_id(&offer.target_master)?),
            slots: read_slots(&offer.slots)?,
        })
    }
}

impl From<ledger::Stamp> for Stamp {
    fn from(stamp: ledger::Stamp) -> Self {
        Self { ballot: stamp.ballot.0, version: stamp.version }
    }
}

fn read_stamp(stamp: Option<Stamp>) -> Result<ledger::Stamp, InvalidPayload> {
    let stamp = stamp.ok_or(InvalidPayload::Field("stamp"))?;
    Ok(ledger::Stamp { ballot: Epoch(stamp.ballot), version: stamp.version })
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

fn write_outcome(outcome: TransferOutcome) -> u32 {
    match outcome {
        TransferOutcome::Moved => MOVED,
        TransferOutcome::Aborted => ABORTED,
    }
}

fn read_outcome(number: u32) -> Result<TransferOutcome, InvalidPayload> {
    match number {
        MOVED => Ok(TransferOutcome::Moved),
        ABORTED => Ok(TransferOutcome::Aborted),
        _ => Err(InvalidPayload::Field("outcome")),
    }
}

fn write_slots(slots: &SlotSet) -> Vec<u32> {
    slot_edges(slots).map(u32::from).collect()
}

fn read_slots(edges: &[u32]) -> Result<SlotSet, InvalidPayload> {
    // `u16::MAX` is beyond the last slot, so an edge that does not fit is refused with the rest.
    slots_from_edges(edges.iter().map(|&edge| edge.try_into().unwrap_or(u16::MAX)).collect())
}

fn read_id(bytes: &[u8]) -> Result<[u8; 20], InvalidPayload> {
    bytes.try_into().map_err(|_| InvalidPayload::Field("ID"))
}

fn write_node_ids(nodes: &[NodeId]) -> Vec<u8> {
    nodes.iter().flat_map(|node| node.0).collect()
}

fn read_node_ids(bytes: &[u8]) -> Result<Vec<NodeId>, InvalidPayload> {
    bytes.chunks(size_of::<NodeId>()).map(|id| read_id(id).map(NodeId)).collect()
}
