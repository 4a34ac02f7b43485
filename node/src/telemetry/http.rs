//! `/metrics`, `/healthz` and `/readyz`, on `metrics-port`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use slotwise_runtime::net::{TcpListener, TcpStream};
use slotwise_runtime::sync::Semaphore;
use slotwise_runtime::{task, time};

use crate::node::Node;

const MAX_CONNECTIONS: usize = 64;
/// Each connection serves one request, and may take this long over it.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
const HEADER_TIMEOUT: Duration = Duration::from_secs(2);

/// Serves in tasks of the current runtime.
pub fn serve(node: &'static Node) -> anyhow::Result<()> {
    let config = node.engine.config.load();
    if config.metrics_port == 0 {
        return Ok(());
    }
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    for listener in slotwise_net::bind_all(&config, config.metrics_port)? {
        let (listener, permits) = (TcpListener::from_std(listener)?, permits.clone());
        task::spawn(async move {
            while let Ok(permit) = permits.clone().acquire_owned().await {
                let Ok((socket, _)) = listener.accept().await else {
                    time::sleep(slotwise_net::ACCEPT_PAUSE).await;
                    continue;
                };
                task::spawn(async move {
                    answer(node, socket).await;
                    drop(permit);
                });
            }
        });
    }
    Ok(())
}

async fn answer(node: &'static Node, socket: TcpStream) {
    let service = service_fn(|request: Request<_>| {
        std::future::ready(Ok::<_, Infallible>(respond(node, request.uri().path())))
    });
    let mut builder = http1::Builder::new();
    builder.keep_alive(false).timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    // A client that leaves or stalls is not worth a line in the log.
    let _ =
        time::timeout(CONNECTION_TIMEOUT, builder.serve_connection(TokioIo::new(socket), service))
            .await;
}

fn respond(node: &'static Node, path: &str) -> Response<String> {
    let (status, body) = match path {
        "/metrics" => match super::metrics::scrape(node) {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        },
        "/healthz" => (StatusCode::OK, "ok\n".into()),
        "/readyz" => match readiness(node) {
            Ok(()) => (StatusCode::OK, "ok\n".into()),
            Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
        },
        _ => (StatusCode::NOT_FOUND, "There are /metrics, /healthz and /readyz.\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(prometheus::TEXT_FORMAT));
    response
}

/// Why clients should not be sent here yet. It never depends on another shard's health.
fn readiness(node: &'static Node) -> Result<(), &'static str> {
    if node.engine.status.is_loading() {
        return Err("loading its data");
    }
    node.membership.map_or(Ok(()), slotwise_membership::Membership::readiness)
}
