//! Tests and benchmarks that start real processes.
