//! The Slotwise operator: runs clusters on Kubernetes, or on one machine.

pub mod crd;
