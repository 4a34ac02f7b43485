//! Backup, restore and import for Redis clusters.
