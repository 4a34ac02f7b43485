//! `cluster-seeds`: names that lead to the cluster's nodes, wherever they now live.

use std::net::{IpAddr, SocketAddr};

use slotwise_runtime::task::spawn_blocking;

/// The bus addresses of all seeds that resolve. A name that does not is no fault: a headless
/// Service has no records until its first pod has an address.
///
/// A lookup cannot be cancelled, so they run one after another, and take one thread however slow
/// DNS is.
pub async fn resolve(seeds: Vec<String>, default_port: u16) -> Vec<SocketAddr> {
    let look_up = move |seed: &String| {
        let (host, port) = split(seed)?;
        let found = slotwise_runtime::net::resolve(host, port.unwrap_or(default_port));
        found.inspect_err(|error| tracing::debug!("Seed {seed}: {error}")).ok()
    };
    let lookups = spawn_blocking(move || seeds.iter().filter_map(look_up).flatten().collect());
    let mut addresses: Vec<_> = lookups.await.unwrap_or_default();
    addresses.sort();
    addresses.dedup();
    addresses
}

/// Reads `NAME`, `NAME:PORT`, `IPV6` or `[IPV6]:PORT`.
pub fn split(seed: &str) -> Option<(&str, Option<u16>)> {
    if seed.parse::<IpAddr>().is_ok() {
        return Some((seed, None));
    }
    let (host, port) = match seed.rsplit_once(':') {
        Some((host, port)) => (host, Some(port.parse().ok().filter(|&port| port != 0)?)),
        None => (seed, None),
    };
    let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    let is_name = !host.is_empty() && !host.contains([':', '/', '[', ']', ',']);
    Some((bracketed.or(is_name.then_some(host))?, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_is_a_host_with_an_optional_port() {
        assert_eq!(split("demo-nodes"), Some(("demo-nodes", None)));
        assert_eq!(split("demo-nodes:16379"), Some(("demo-nodes", Some(16379))));
        assert_eq!(split("::1"), Some(("::1", None)));
        assert_eq!(split("[::1]:7"), Some(("::1", Some(7))));
        for wrong in ["demo:port", "demo:0", ":1", "redis://demo:1", "a,b"] {
            assert_eq!(split(wrong), None, "{wrong}");
        }
    }
}
