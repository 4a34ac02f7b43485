//! The Slotwise operator: runs clusters on Kubernetes, or on one machine.

pub mod controller;
pub mod crd;
pub mod local;
pub mod nodes;
pub mod objects;
pub mod options;
