//! The state of a node's data, as the driver reports it.

use crate::{DataEpoch, NodeId};

/// The state of this node's data and replication links.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct DataStatus {
    pub holding: Holding,
    /// The master whose stream this node is applying, after a finished sync.
    pub streaming_from: Option<NodeId>,
    /// The replicas that are past their sync on a link to this master.
    pub replicas: Vec<ReplicaProgress>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ReplicaProgress {
    pub node: NodeId,
    pub confirmed_offset: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Holding {
    /// The files are still being read.
    #[default]
    Loading,
    /// No files were found, a sync is unfinished, or the stream could not be applied.
    Nothing,
    Copy {
        position: DataPosition,
        /// Nothing that this node acknowledged or confirmed is missing. False after a crash that
        /// may have cost the files' tail, until the node leads or has caught up with a master.
        intact: bool,
    },
}

/// How far a copy has got. A greater position is a better copy.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DataPosition {
    pub epoch: DataEpoch,
    pub offset: u64,
}

impl Holding {
    pub fn position(self) -> Option<DataPosition> {
        match self {
            Self::Copy { position, .. } => Some(position),
            Self::Loading | Self::Nothing => None,
        }
    }

    pub fn is_intact(self) -> bool {
        matches!(self, Self::Copy { intact: true, .. })
    }
}
