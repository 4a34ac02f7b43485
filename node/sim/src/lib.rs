//! Runs clusters of real nodes in a deterministic simulation.
