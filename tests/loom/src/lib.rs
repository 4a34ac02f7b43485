//! Runs the node's lock-free handoffs under loom, which tries every interleaving and every
//! reordering that the memory model allows.
//!
//! Each test module includes the node's own source file. Under `cfg(loom)` that file takes its
//! atomics from [`atomic`], and its `slotwise_runtime` is this crate.
#![cfg(test)]
#![allow(dead_code, reason = "the included files have more than their handoffs")]

extern crate self as slotwise_runtime;

mod atomic;
mod counted;
mod hold_switch;
mod mailbox;
mod queue_flags;
mod served_slots;
mod sync;
