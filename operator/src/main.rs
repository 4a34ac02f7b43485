use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use slotwise_operator::{controller, crd, local};
use tracing::level_filters::LevelFilter;

/// Runs Slotwise clusters on Kubernetes, or on one machine.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The least severe messages to log: error, warn, info, debug or trace.
    #[arg(long, global = true, env = "SLOTWISE_LOG", default_value = "info")]
    log_level: LevelFilter,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Manages the RedisClusters of a Kubernetes cluster.
    Run(controller::RunArgs),
    /// Runs the cluster of a manifest on this machine, with no Kubernetes.
    Local(local::LocalArgs),
    /// Prints the RedisCluster CustomResourceDefinition.
    Crd,
    /// Saves a cluster's data to S3, GCS, Azure or a folder.
    Backup(slotwise_transfer::BackupArgs),
    /// Fills a cluster from a backup, RDB files, or a live Redis or Valkey.
    Import(slotwise_transfer::ImportArgs),
}

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    tracing_subscriber::fmt()
        .with_max_level(arguments.log_level)
        .with_writer(std::io::stderr)
        .init();
    // Fails only if a provider is already installed.
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is simple to build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    match run(arguments.command).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run(args) => controller::run(args).await,
        Command::Local(args) => local::run(args).await,
        Command::Crd => Ok(std::io::stdout().write_all(crd::definition_yaml()?.as_bytes())?),
        Command::Backup(args) => slotwise_transfer::backup(args).await,
        Command::Import(args) => slotwise_transfer::import(args).await,
    }
}
