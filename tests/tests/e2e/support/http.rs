//! The little HTTP that metrics need.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(20);

/// The body, whatever the status.
pub fn get(address: SocketAddr, path: &str) -> Result<String, String> {
    let exchange = || {
        let mut socket = TcpStream::connect_timeout(&address, TIMEOUT)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())?;
        let mut response = String::new();
        socket.read_to_string(&mut response).map(|_| response)
    };
    let response = exchange().map_err(|error| format!("{address}: {error}"))?;
    let (_, body) = response.split_once("\r\n\r\n").ok_or("the response has no body")?;
    Ok(body.to_owned())
}

pub fn escape(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02X}")).collect()
}
