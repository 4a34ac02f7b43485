//! A connection to one server that takes commands as lines and gives replies as text.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use redis::{Cmd, Connection, FromRedisValue, RedisResult, Value};

use crate::WAIT_TIMEOUT;

/// Commands are split on whitespace; for other arguments, use `call_args`.
pub struct Client(Connection);

impl Client {
    pub fn connect(address: SocketAddr) -> RedisResult<Self> {
        Self::connect_within(address, WAIT_TIMEOUT)
    }

    /// Connects, and gives up on the connection or on any reply after `limit`.
    pub fn connect_within(address: SocketAddr, limit: Duration) -> RedisResult<Self> {
        let info = redis::IntoConnectionInfo::into_connection_info(format!("redis://{address}"))?;
        // Tests count commands, so the library must send none of its own.
        let settings = info.redis_settings().clone().set_skip_set_lib_name();
        let client = redis::Client::open(info.set_redis_settings(settings))?;
        let connection = client.get_connection_with_timeout(limit)?;
        connection.set_read_timeout(Some(limit))?;
        connection.set_write_timeout(Some(limit))?;
        Ok(Self(connection))
    }

    /// The `redis` crate's connection, for pipelines and typed commands.
    pub fn connection(&mut self) -> &mut Connection {
        &mut self.0
    }

    /// The reply as [`text`]. An error reply is text too; a broken connection panics.
    #[track_caller]
    pub fn call(&mut self, line: &str) -> String {
        self.call_args(&line.split_whitespace().collect::<Vec<_>>())
    }

    #[track_caller]
    pub fn call_args(&mut self, args: &[impl AsRef<[u8]>]) -> String {
        self.send_args(args);
        self.receive()
    }

    /// Like `call`, for when the connection may break.
    pub fn try_call(&mut self, line: &str) -> RedisResult<String> {
        self.try_value(line).map(|value| text(&value))
    }

    pub fn try_value(&mut self, line: &str) -> RedisResult<Value> {
        self.0.send_packed_command(&command(line.split_whitespace()).get_packed_command())?;
        self.0.recv_response()
    }

    /// The reply as a Rust value. Panics on an error reply.
    #[track_caller]
    pub fn query<T: FromRedisValue>(&mut self, line: &str) -> T {
        match command(line.split_whitespace()).query(&mut self.0) {
            Ok(value) => value,
            Err(error) => panic!("`{line}` failed: {error}"),
        }
    }

    #[track_caller]
    pub fn ok(&mut self, line: &str) {
        assert_eq!(self.call(line), "OK", "the reply to `{line}`");
    }

    /// Sends a command without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.send_args(&line.split_whitespace().collect::<Vec<_>>());
    }

    #[track_caller]
    pub fn send_args(&mut self, args: &[impl AsRef<[u8]>]) {
        let packed = command(args).get_packed_command();
        self.0.send_packed_command(&packed).expect("the server takes the command");
    }

    /// The next reply or pushed message.
    #[track_caller]
    pub fn receive(&mut self) -> String {
        self.try_receive().expect("the server replies")
    }

    pub fn try_receive(&mut self) -> RedisResult<String> {
        self.0.recv_response().map(|value| text(&value))
    }

    /// The `name:value` lines of a reply such as that of `INFO` or `CLUSTER INFO`.
    #[track_caller]
    pub fn fields(&mut self, line: &str) -> BTreeMap<String, String> {
        let reply: String = self.query(line);
        let pairs = reply.lines().filter_map(|line| line.split_once(':'));
        pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    }
}

fn command(args: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Cmd {
    let mut command = Cmd::new();
    for arg in args {
        command.arg(arg.as_ref());
    }
    command
}

/// A reply on one line: `OK`, `3`, `hello`, `nil`, `[a, [b, 1]]`, `{a: 1}`, `-ERR syntax error`.
pub fn text(value: &Value) -> String {
    let list = |items: &[Value]| items.iter().map(text).collect::<Vec<_>>().join(", ");
    match value {
        Value::Nil => "nil".to_owned(),
        Value::Okay => "OK".to_owned(),
        Value::Int(number) => number.to_string(),
        Value::Double(number) => number.to_string(),
        Value::Boolean(truth) => truth.to_string(),
        Value::BulkString(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        Value::SimpleString(text) | Value::VerbatimString { text, .. } => text.clone(),
        Value::Array(items) | Value::Set(items) => format!("[{}]", list(items)),
        Value::Push { kind, data } => format!(">[{kind}, {}]", list(data)),
        Value::Map(pairs) => {
            let pairs: Vec<_> = pairs
                .iter()
                .map(|(key, value)| format!("{}: {}", text(key), text(value)))
                .collect();
            format!("{{{}}}", pairs.join(", "))
        }
        Value::ServerError(error) => match error.details() {
            Some(details) => format!("-{} {details}", error.code()),
            None => format!("-{}", error.code()),
        },
        other => format!("{other:?}"),
    }
}
