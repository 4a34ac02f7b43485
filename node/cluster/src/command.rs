//! Administrative commands, and their refusals in Redis's words.

use crate::{Address, ClusterConfig, Epoch, NodeId, Slot, SlotSet, TransferId};

/// The state machine holds no keys, so the driver says whether there are any where that matters.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ClusterCommand {
    Meet(Address),
    /// In the order given, so that a refusal names the slot that Redis would.
    AddSlots(Vec<Slot>),
    DelSlots(Vec<Slot>),
    FlushSlots {
        has_keys: bool,
    },
    SetSlotMigrating {
        slot: Slot,
        target: NodeId,
    },
    SetSlotImporting {
        slot: Slot,
        source: NodeId,
    },
    SetSlotStable(Slot),
    SetSlotNode {
        slot: Slot,
        owner: NodeId,
        slot_has_keys: bool,
    },
    BumpEpoch,
    SetConfigEpoch(Epoch),
    Forget(NodeId),
    Replicate {
        master: NodeId,
        has_keys: bool,
    },
    Failover(FailoverMode),
    Reset {
        hard: bool,
        has_keys: bool,
    },
    SaveConfig,
    Configure(Box<ClusterConfig>),
    /// On a migration's target: the import is complete. It ends at `offset` in this node's log,
    /// which the AOF and the synced replicas have all reached.
    ImportReady {
        id: TransferId,
        slots: SlotSet,
        offset: u64,
    },
    /// On the source, with the slots' writes paused and the target ready: pass ownership.
    Transfer {
        id: TransferId,
        slots: SlotSet,
        target: NodeId,
    },
    /// On either side: abort, unless it is too late. `TransferEnded` tells which.
    CancelTransfer(TransferId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FailoverMode {
    /// The master pauses and the replica catches up first.
    Coordinated,
    /// Without the master, but with a vote.
    Force,
    /// Without a vote.
    Takeover,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ClusterReply {
    Ok,
    Bumped(Epoch),
    Still(Epoch),
}

/// Each text follows `ERR `.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ClusterError {
    #[error("Invalid node address specified")]
    InvalidAddress,
    #[error("Slot {0} is already busy")]
    SlotBusy(Slot),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(Slot),
    #[error("Slot {0} specified multiple times")]
    SlotRepeated(Slot),
    #[error("Only a master can be given slots")]
    SlotsOnReplica,
    #[error("DB must be empty to perform CLUSTER FLUSHSLOTS.")]
    FlushWithKeys,
    #[error("Please use SETSLOT only with masters.")]
    SetSlotOnReplica,
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("I don't know about node {0}")]
    UnknownSlotPeer(NodeId),
    #[error("Unknown node {0}")]
    UnknownNode(NodeId),
    #[error("Target node is not a master")]
    TargetNotMaster,
    #[error(
        "Can't assign hashslot {0} to a different node while I still hold keys for this hash slot."
    )]
    SlotHasKeys(Slot),
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    EpochWithPeers,
    #[error("Node config epoch is already non-zero")]
    EpochAlreadySet,
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetMaster,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    ReplicateNotEmpty,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    FailoverOnMaster,
    #[error("I'm a replica but my master is unknown to me")]
    MasterUnknown,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    MasterDown,
    #[error("This replica holds no copy of its shard; only CLUSTER FAILOVER TAKEOVER promotes it")]
    NoCopy,
    #[error("This node is still loading its data")]
    Loading,
    #[error("CLUSTER RESET can't be called with master nodes containing keys")]
    ResetWithKeys,
    #[error("Node {0} is not known to be a Slotwise node, and this needs its support")]
    PeerLacksSupport(NodeId),
    #[error("Slots can be moved only between two serving masters")]
    NotServingMaster,
    #[error("A slot migration is passing ownership; try again when it has ended")]
    TransferInProgress,
    #[error("Slot {0} is being migrated with SETSLOT")]
    SlotOpen(Slot),
    #[error("No slots were given")]
    NoSlots,
}
