//! `slotwise-node [redis.conf] [--name value…]`

use std::process::ExitCode;

use slotwise_config::{self as config, Config};
use slotwise_memory::CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator::DEFAULT;

const USAGE: &str = "\
A Redis Cluster server that replaces redis-server.

Usage: slotwise-node [redis.conf] [--name value…]   run; options override the file
       slotwise-node --check-config [--name value…] check options and print the result as JSON
       slotwise-node --version | --help

Examples:
  slotwise-node --port 7001 --cluster-enabled yes --appendonly yes
  slotwise-node /etc/redis/redis.conf --metrics-port 9121

Options have Redis's names. `--check-config` alone lists them with their defaults.";

fn main() -> ExitCode {
    let args: Vec<_> = std::env::args_os().skip(1).collect();
    match args.first().and_then(|first| first.to_str()) {
        Some("-h" | "--help") => println!("{USAGE}"),
        Some("-v" | "--version") => {
            println!(
                "slotwise-node {} (Redis {})",
                slotwise_types::VERSION,
                slotwise_types::REDIS_VERSION
            );
        }
        Some("--check-config") => {
            let report =
                config::check_arguments(args.into_iter().skip(1), &|name, rules, config| {
                    slotwise_engine::acl::check_declaration(
                        name,
                        rules,
                        config,
                        slotwise_node::commands().table(),
                    )
                });
            println!("{report}");
            return ExitCode::from(u8::from(!report.is_ok()));
        }
        _ => {
            if let Err(error) = config::redact_passwords(&args) {
                eprintln!("slotwise-node: a password stays visible in the command line: {error}");
            }
            let config = Config::from_args(args).map_err(anyhow::Error::from);
            if let Err(error) = config.and_then(slotwise_node::startup::run) {
                eprintln!("slotwise-node: {error:#}");
                return ExitCode::FAILURE;
            }
        }
    }
    ExitCode::SUCCESS
}
