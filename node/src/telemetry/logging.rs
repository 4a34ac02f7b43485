//! The log, in the layout of Redis's, so that the tools that parse that one parse this one.

use std::fmt::{self, Write as _};
use std::io::Write as _;

use anyhow::Context as _;
use slotwise_config::{Config, LogLevel};
use slotwise_runtime::fs::File;
use slotwise_runtime::process;
use tracing::field::Field;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::node::Node;

struct RedisLayout(&'static Node);

pub fn install(node: &'static Node) -> anyhow::Result<()> {
    write_line(&node.engine.config.load(), b"").context("cannot write to `logfile`")?;
    if process::is_simulated() {
        return Ok(());
    }
    let subscriber = tracing_subscriber::registry().with(RedisLayout(node));
    tracing::subscriber::set_global_default(subscriber)?;
    std::panic::set_hook(Box::new(|panic| tracing::error!("This is a bug in Slotwise: {panic}")));
    Ok(())
}

fn severity(metadata: &Metadata) -> (LogLevel, char) {
    match *metadata.level() {
        Level::TRACE => (LogLevel::Debug, '.'),
        Level::DEBUG => (LogLevel::Verbose, '-'),
        Level::INFO => (LogLevel::Notice, '*'),
        _ => (LogLevel::Warning, '#'),
    }
}

/// The file is opened for each line, so that it can be rotated without a signal.
fn write_line(config: &Config, line: &[u8]) -> std::io::Result<()> {
    match &config.logfile {
        Some(path) => {
            File::options().create(true).append(true).open(config.in_dir(path))?.write_all(line)
        }
        None => std::io::stdout().write_all(line),
    }
}

impl<S: Subscriber> Layer<S> for RedisLayout {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let config = self.0.engine.config.load();
        let (level, mark) = severity(event.metadata());
        if level < config.loglevel {
            return;
        }
        let mut text = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            // Writing to a String cannot fail.
            let _ = match field.name() {
                "message" => write!(text, "{value:?}"),
                name => write!(text, " {name}={value:?}"),
            };
        });
        // No text from a client or a peer may start a line of its own.
        let text = text.replace(char::is_control, " ");
        let role = if self.0.engine.status.is_replica() { 'S' } else { 'M' };
        let time = jiff::Timestamp::now().strftime("%d %b %Y %H:%M:%S%.3f");
        // There is nowhere left to report a log that cannot be written.
        let _ = write_line(
            &config,
            format!("{}:{role} {time} {mark} {text}\n", process::id()).as_bytes(),
        );
    }
}
