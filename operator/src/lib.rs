//! The Slotwise operator: runs clusters on Kubernetes, or on one machine.

pub mod crd;
pub mod nodes;
pub mod options;
