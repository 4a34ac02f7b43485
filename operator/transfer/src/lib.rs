//! Backup, restore and import for Redis clusters.
//!
//! All three read a server's snapshot as a replica would, and send it on: whole to a store, or
//! key by key to the masters of another cluster. The work is blocking, a thread for each shard;
//! only `object_store` runs on the caller's runtime.

mod backup;
mod import;
mod manifest;
mod parallel;
mod progress;
mod rdb_summary;
mod server;
mod slots;
mod snapshots;
mod storage;

pub use backup::{BackupArgs, backup, check_backup_url};
pub use import::{ImportArgs, check_import_url, import};

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is simple to build")]
fn crypto_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}
