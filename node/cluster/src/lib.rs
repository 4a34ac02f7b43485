//! The Redis Cluster protocol as a state machine without I/O.
