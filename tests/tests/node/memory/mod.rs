//! A node stays inside its memory limit.

#[cfg(target_os = "linux")]
mod copies_load;
#[cfg(target_os = "linux")]
mod files;
#[cfg(target_os = "linux")]
mod large_values;
mod limit;
#[cfg(target_os = "linux")]
mod migration;
#[cfg(target_os = "linux")]
mod replicas;
