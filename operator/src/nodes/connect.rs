//! Connections. A new one is checked to reach the right pod, and is then kept for that pod.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use redis::aio::MultiplexedConnection;
use redis::io::AsyncDNSResolver;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo,
    RedisConnectionInfo, RedisFuture, TlsCertificates,
};
use slotwise_plan::{Member, MemberId, PodAddress};

use super::{NodeAccess, NodeClient, NodeError, OBSERVE_TIMEOUT, STEP_TIMEOUT};

const NAME_OPTION: &str = "cluster-announce-human-nodename";

pub(super) struct CachedConnection {
    pod_uid: String,
    address: PodAddress,
    access: NodeAccess,
    connection: MultiplexedConnection,
}

impl NodeClient {
    pub(super) async fn connection(
        &self,
        access: &NodeAccess,
        member: &Member,
    ) -> Result<MultiplexedConnection, NodeError> {
        let pod = member.pod.as_ref().ok_or(NodeError::NoAddress)?;
        let address = pod.address.as_ref().ok_or(NodeError::NoAddress)?;
        let fits = |cached: &&CachedConnection| {
            cached.pod_uid == pod.uid && cached.address == *address && cached.access == *access
        };
        if let Some(cached) = self.connections.lock().get(&member.id).filter(fits) {
            return Ok(cached.connection.clone());
        }
        let opening = tokio::time::timeout(OBSERVE_TIMEOUT, open(access, address, &member.name));
        let connection = opening.await.map_err(|_| NodeError::TimedOut)??;
        let cached = CachedConnection {
            pod_uid: pod.uid.clone(),
            address: address.clone(),
            access: access.clone(),
            connection: connection.clone(),
        };
        self.connections.lock().insert(member.id, cached);
        Ok(connection)
    }

    /// An error reply shows that the connection works. After anything else it is opened anew.
    pub(super) fn discard_if_broken(&self, member: MemberId, error: &NodeError) {
        let is_reply = match error {
            NodeError::Redis(error) => error.code().is_some_and(|code| code != "NOAUTH"),
            NodeError::Loading => true,
            _ => false,
        };
        if !is_reply {
            self.connections.lock().remove(&member);
        }
    }
}

async fn open(
    access: &NodeAccess,
    address: &PodAddress,
    name: &str,
) -> Result<MultiplexedConnection, NodeError> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(Some(STEP_TIMEOUT))
        .set_dns_resolver(FixedResolver(address.ip));
    let mut connection =
        client(access, address)?.get_multiplexed_async_connection_with_config(&config).await?;
    // Addresses are reused, and the one in the pod's status can be stale.
    let mut options: BTreeMap<String, String> =
        redis::cmd("CONFIG").arg("GET").arg(NAME_OPTION).query_async(&mut connection).await?;
    match options.remove(NAME_OPTION).unwrap_or_default() {
        announced if announced == name => Ok(connection),
        announced => Err(NodeError::WrongName(announced)),
    }
}

/// The name by which other nodes and the operator must address this one.
pub(super) fn host_of(address: &PodAddress) -> String {
    address.tls_name.clone().unwrap_or_else(|| address.ip.to_string())
}

fn client(access: &NodeAccess, address: &PodAddress) -> redis::RedisResult<Client> {
    let mut settings = RedisConnectionInfo::default().set_skip_set_lib_name();
    if let Some(login) = &access.login {
        settings = settings.set_username(&login.username).set_password(&login.password);
    }
    let (host, port) = (host_of(address), address.port);
    let Some(tls) = &access.tls else {
        let plain = ConnectionAddr::Tcp(host, port).into_connection_info()?;
        return Client::open(plain.set_redis_settings(settings));
    };
    let secure = ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None };
    let identity = ClientTlsConfig { client_cert: tls.cert.clone(), client_key: tls.key.clone() };
    let certificates =
        TlsCertificates { client_tls: Some(identity), root_cert: Some(tls.ca.clone()) };
    Client::build_with_tls(
        secure.into_connection_info()?.set_redis_settings(settings),
        certificates,
    )
}

/// A certificate names the pod, but DNS learns a new pod's address later than the operator does.
struct FixedResolver(IpAddr);

impl AsyncDNSResolver for FixedResolver {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _host: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        let addresses = std::iter::once(SocketAddr::new(self.0, port));
        Box::pin(async move { Ok(Box::new(addresses) as Box<dyn Iterator<Item = _> + Send>) })
    }
}
