//! The bytes of a [`NodeStatus`], an [`Rpc`] and the [`SlotwiseState`], in each bus version.
//!
//! Each version has types of its own, so a change to the live types cannot alter a released form.

#[cfg(test)]
mod samples;
#[cfg(test)]
mod tests;
mod v1;
mod v2;

use crate::{BusVersion, InvalidPayload, NodeStatus, Rpc, SlotSet, SlotwiseState};

pub fn encode_status(status: &NodeStatus, version: BusVersion) -> Vec<u8> {
    if version <= BusVersion::V1 {
        v1::encode(&v1::Status::from(status))
    } else {
        v2::encode(&v2::Status::from(status))
    }
}

pub fn decode_status(bytes: &[u8], version: BusVersion) -> Result<NodeStatus, InvalidPayload> {
    match version {
        BusVersion::V1 => v1::decode::<v1::Status>(bytes)?.try_into(),
        BusVersion::V2 => v2::decode::<v2::Status>(bytes)?.try_into(),
        _ => Err(InvalidPayload::UnknownVersion(version)),
    }
}

pub fn encode_rpc(rpc: &Rpc, version: BusVersion) -> Vec<u8> {
    if version <= BusVersion::V1 {
        v1::encode(&v1::Rpc::from(rpc))
    } else {
        v2::encode(&v2::Rpc::from(rpc))
    }
}

pub fn decode_rpc(bytes: &[u8], version: BusVersion) -> Result<Rpc, InvalidPayload> {
    match version {
        BusVersion::V1 => v1::decode::<v1::Rpc>(bytes)?.try_into(),
        BusVersion::V2 => v2::decode::<v2::Rpc>(bytes)?.try_into(),
        _ => Err(InvalidPayload::UnknownVersion(version)),
    }
}

/// Always in version 1, so that a node that is rolled back to 0.1.0 can read its `nodes.conf`.
pub fn encode_state(state: &SlotwiseState) -> Vec<u8> {
    v1::encode(&v1::State::from(state))
}

pub fn decode_state(bytes: &[u8]) -> Result<SlotwiseState, InvalidPayload> {
    v1::decode::<v1::State>(bytes)?.try_into()
}

/// Both versions write a set of slots as the first slot of each range, and the one after its last.
fn slot_edges(slots: &SlotSet) -> impl Iterator<Item = u16> {
    slots.ranges().flat_map(|(first, last)| [first.number(), last.number() + 1])
}

fn slots_from_edges(edges: Vec<u16>) -> Result<SlotSet, InvalidPayload> {
    SlotSet::try_from(edges).map_err(|_| InvalidPayload::Field("set of slots"))
}
