//! A node stays inside its memory limit. The resident size is read from `/proc`.
#![cfg(target_os = "linux")]

mod clients;
mod files;
mod large_strings;
mod large_values;
mod limit;
mod load;
mod migration;
mod mixed;
mod replicas;
mod upkeep;
