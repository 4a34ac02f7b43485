//! Running under an init system, or detached from a terminal.

use std::io;
use std::os::unix::net::UnixDatagram;

use slotwise_config::{Config, Supervised};

const SYSTEMD_SOCKET: &str = "NOTIFY_SOCKET";

fn supervisor(config: &Config) -> Supervised {
    let present = |(kind, variable): &(Supervised, &str)| {
        [*kind, Supervised::Auto].contains(&config.supervised)
            && std::env::var_os(variable).is_some()
    };
    let kinds = [(Supervised::Upstart, "UPSTART_JOB"), (Supervised::Systemd, SYSTEMD_SOCKET)];
    kinds.into_iter().find(present).map_or(Supervised::No, |(kind, _)| kind)
}

/// `daemonize yes`. It forks, so it runs before any thread is started.
pub fn detach_if_asked(config: &Config) -> io::Result<()> {
    if config.daemonize && supervisor(config) == Supervised::No {
        nix::unistd::daemon(true, false)?;
    }
    Ok(())
}

pub fn report_ready(config: &Config) {
    let reported = match supervisor(config) {
        Supervised::Systemd => tell_systemd("READY=1\n"),
        Supervised::Upstart => {
            rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::STOP)
                .map_err(Into::into)
        }
        Supervised::Auto | Supervised::No => Ok(()),
    };
    if let Err(error) = reported {
        tracing::warn!("Cannot tell the supervisor that the node is ready: {error}");
    }
}

fn tell_systemd(state: &str) -> io::Result<()> {
    let socket = std::env::var_os(SYSTEMD_SOCKET).unwrap_or_default();
    UnixDatagram::unbound()?.send_to(state.as_bytes(), socket).map(drop)
}
