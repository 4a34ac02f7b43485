//! Tests against Redis, Valkey, and their clients and tools.

mod harness;
