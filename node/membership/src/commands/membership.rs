//! The arguments of the subcommands that change who is in the cluster, and in which role.

use std::net::IpAddr;

use slotwise_cluster::{Address, ClusterCommand, Epoch, FailoverMode};
use slotwise_engine::prelude::*;
use slotwise_resp::parse_integer;

use super::{has_keys, node_id};
use crate::settings::BUS_PORT_OFFSET;

pub fn meet(args: Args) -> Result<ClusterCommand, Error> {
    let number = |word: &[u8], what| {
        let invalid =
            || Error::new(format_args!("Invalid {what} port specified: {}", parse::shown(word)));
        parse_integer(word).ok_or_else(invalid)
    };
    let (port, bus_port) = match args[3..] {
        [port] => {
            let port = number(port, "base")?;
            (port, port.saturating_add(BUS_PORT_OFFSET.into()))
        }
        [port, bus_port] => (number(port, "base")?, number(bus_port, "bus")?),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let valid = |port| u16::try_from(port).ok().filter(|&port| port != 0);
    let (ip, given_port) = (parse::shown(args[2]), parse::shown(args[3]));
    match (ip.parse::<IpAddr>(), valid(port), valid(bus_port)) {
        (Ok(ip), Some(port), Some(bus_port)) => Ok(ClusterCommand::Meet(Address {
            ip: Some(ip.to_canonical()),
            port,
            secondary_port: 0,
            bus_port,
        })),
        _ => Err(Error::new(format_args!("Invalid node address specified: {ip}:{given_port}"))),
    }
}

pub fn replicate(cx: &mut Context, args: Args) -> Result<ClusterCommand, Error> {
    Ok(ClusterCommand::Replicate { master: node_id(args[2])?, has_keys: has_keys(cx) })
}

pub fn failover(args: Args) -> Result<ClusterCommand, Error> {
    Ok(ClusterCommand::Failover(match args[2..] {
        [] => FailoverMode::Coordinated,
        [mode] if mode.is("force") => FailoverMode::Force,
        [mode] if mode.is("takeover") => FailoverMode::Takeover,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::subcommand_syntax(args)),
    }))
}

pub fn reset(cx: &mut Context, args: Args) -> Result<ClusterCommand, Error> {
    let hard = match args[2..] {
        [] => false,
        [kind] if kind.is("soft") || kind.is("hard") => kind.is("hard"),
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    Ok(ClusterCommand::Reset { hard, has_keys: has_keys(cx) })
}

pub fn set_config_epoch(args: Args) -> Result<ClusterCommand, Error> {
    let epoch = parse::integer(args[2])?;
    let invalid = |_| Error::new(format_args!("Invalid config epoch specified: {epoch}"));
    Ok(ClusterCommand::SetConfigEpoch(Epoch(epoch.try_into().map_err(invalid)?)))
}
