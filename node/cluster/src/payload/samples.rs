//! Messages that use every field and variant, each with a value of its own.

use crate::ledger::{Candidacy, Decision, Ledger, Offer, Record, Register, Stamp};
use crate::rpc::{QuorumReply, Rpc};
use crate::{
    Address, Body, BusVersion, DataEpoch, DataPosition, Epoch, Header, Heartbeat, Holding, Message,
    MessageFlags, NodeFlags, NodeId, NodeStatus, ShardId, Slot, SlotSet, SlotwiseState, TransferId,
    TransferOutcome,
};

fn slots(first: u16, last: u16) -> SlotSet {
    SlotSet::range(Slot::from_hash(first), Slot::from_hash(last))
}

fn stamp(ballot: u64, version: u64) -> Stamp {
    Stamp { ballot: Epoch(ballot), version }
}

fn offer() -> Offer {
    Offer {
        id: TransferId([0x71; 20]),
        opened: stamp(200, 3),
        target: ShardId([0x52; 20]),
        target_master: NodeId([0x13; 20]),
        slots: slots(10, 19),
    }
}

pub fn record() -> Record {
    let decision = |id, outcome, unclaimed| Decision {
        id: TransferId([id; 20]),
        opened: stamp(7, id.into()),
        outcome,
        unclaimed,
    };
    Record {
        stamp: stamp(200, 4),
        master: NodeId([0x11; 20]),
        voting: true,
        in_sync: Some(vec![NodeId([0x11; 20]), NodeId([0x12; 20])]),
        min_position: DataPosition { epoch: DataEpoch(5 << 20), offset: 70_000 },
        slots: slots(0, 99).union(&slots(16_000, 16_383)),
        ceded: slots(100, 299),
        returning: slots(150, 150),
        offer: Some(offer()),
        decisions: [
            (ShardId([0x52; 20]), decision(0x72, TransferOutcome::Moved, slots(300, 399))),
            (ShardId([0x53; 20]), decision(0x73, TransferOutcome::Aborted, SlotSet::new())),
        ]
        .into(),
    }
}

fn ledger() -> Ledger {
    let candidacy =
        |node, epoch, lost| (NodeId([node; 20]), Candidacy { epoch: Epoch(epoch), lost });
    let candidates = [candidacy(0x12, 201, true), candidacy(0x14, 202, false)].into();
    let bare = Record { voting: false, in_sync: None, offer: None, ..record() };
    let registers = [
        (0x51, Register { promised: Epoch(202), candidates, record: Some(record()) }),
        (0x52, Register { promised: Epoch(200), record: Some(bare), ..Register::default() }),
        (0x53, Register::default()),
    ];
    Ledger { registers: registers.map(|(shard, register)| (ShardId([shard; 20]), register)).into() }
}

pub fn state() -> SlotwiseState {
    SlotwiseState {
        ledger: ledger(),
        ballot: Some(Epoch(200)),
        orphaned_transfer: Some(TransferId([0x74; 20])),
        data_epoch: DataEpoch(200 << 20),
        foreign_data: true,
    }
}

fn statuses() -> [NodeStatus; 4] {
    let plain = NodeStatus {
        boot: 0xdead_beef,
        sequence: 1_000,
        shard: ShardId([0x51; 20]),
        holding: Holding::Loading,
        stopping: false,
        held: false,
        standing: None,
        crashed: Vec::new(),
        challenged_at: Epoch::ZERO,
        record: None,
        external_address: None,
    };
    let position = DataPosition { epoch: DataEpoch(200 << 20), offset: 1 << 40 };
    let full = NodeStatus {
        holding: Holding::Copy { position, intact: true },
        stopping: true,
        standing: Some(Epoch(203)),
        crashed: vec![NodeId([0x15; 20]), NodeId([0x16; 20])],
        challenged_at: Epoch(199),
        record: Some(record()),
        external_address: Some("out.example:7000".into()),
        ..plain.clone()
    };
    [
        NodeStatus { holding: Holding::Copy { position, intact: false }, ..plain.clone() },
        NodeStatus { holding: Holding::Nothing, held: true, ..plain.clone() },
        plain,
        full,
    ]
}

fn requests() -> Vec<Rpc> {
    let answer = |granted, ledger| QuorumReply { granted, voters: 3, ledger };
    let transfer = TransferId([0x71; 20]);
    vec![
        Rpc::RequestVote { epoch: Epoch(203), forced: true },
        Rpc::RequestVote { epoch: Epoch(1), forced: false },
        Rpc::VoteReply { epoch: Epoch(203), answer: answer(true, ledger()) },
        Rpc::Store { stamp: stamp(200, 4), ledger: ledger() },
        Rpc::StoreReply { stamp: stamp(200, 4), answer: answer(false, Ledger::default()) },
        Rpc::RequestFailover,
        Rpc::OfferSlots { transfer: offer(), wanted: true },
        Rpc::OfferSlots { transfer: offer(), wanted: false },
        Rpc::OfferReply { transfer, outcome: TransferOutcome::Moved },
        Rpc::OfferReply { transfer, outcome: TransferOutcome::Aborted },
    ]
}

/// A ping with each status, a `FAIL` with a status as its trailer, and each RPC.
pub fn messages(version: BusVersion) -> Vec<Message> {
    let header = Header {
        sender: NodeId([0x11; 20]),
        address: Address { ip: None, port: 6379, secondary_port: 0, bus_port: 16_379 },
        flags: NodeFlags::MASTER | NodeFlags::MYSELF,
        master: None,
        current_epoch: Epoch(203),
        config_epoch: Epoch(200),
        slots: slots(0, 99),
        offset: 1 << 40,
        cluster_ok: true,
        message_flags: MessageFlags::EXTENSIONS,
        bus_version: version,
        payload_version: version,
    };
    let message =
        |body, status| Message { header: header.clone(), body, status: Some(Box::new(status)) };
    let pings = statuses().map(|status| message(Body::Ping(Heartbeat::default()), status));
    let requests = requests().into_iter().map(|request| Body::Rpc(Box::new(request)));
    let others = [Body::Fail(NodeId([0x15; 20]))].into_iter().chain(requests);
    let [status, ..] = statuses();
    pings.into_iter().chain(others.map(|body| message(body, status.clone()))).collect()
}
