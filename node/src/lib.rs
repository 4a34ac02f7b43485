//! A Redis Cluster server that is safe in a pod without help.
