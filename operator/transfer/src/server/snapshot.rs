//! Asking a server for its data as a replica does.

use std::io::{self, BufRead, BufReader, Read};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::connection::{IO_TIMEOUT, Socket};
use super::{Connection, ErrorReply, HostPort};

const BUFFER_SIZE: usize = 256 * 1024;
const LONGEST_LINE: u64 = 4096;

enum Framing {
    Length(u64),
    /// A server that streams as it saves ends the snapshot with these bytes.
    Mark(String),
}

/// A snapshot that the server has started to send: its RDB bytes are next in `input`.
pub struct SnapshotStream {
    pub address: HostPort,
    pub replication_id: String,
    pub offset: u64,
    /// The server's `used_memory`, as a hint of the size.
    pub memory_used: u64,
    pub input: BufReader<Socket>,
    framing: Framing,
}

impl SnapshotStream {
    /// With `follow_writes`, the server's write commands follow the snapshot.
    pub fn request(mut connection: Connection, follow_writes: bool) -> Result<Self> {
        let memory_used = connection.info("memory")?.number("used_memory")?;
        connection.call::<()>(&["REPLCONF", "capa", "eof", "capa", "psync2"])?;
        if !follow_writes {
            // Only spares the server a buffer, and Redis before 6.2 does not know it.
            match connection.call::<()>(&["REPLCONF", "rdb-only", "1"]) {
                Err(error) if !error.is::<ErrorReply>() => return Err(error),
                _ => {}
            }
        }
        let address = connection.address;
        let mut input = BufReader::with_capacity(BUFFER_SIZE, connection.socket);
        let (replication_id, offset, framing) =
            full_resync(&mut input).with_context(|| format!("{address} gave no snapshot"))?;
        Ok(Self { address, replication_id, offset, memory_used, input, framing })
    }

    /// Checks that the snapshot ends where its RDB data did.
    pub fn end(&mut self, rdb_length: u64) -> Result<()> {
        let ends_here = match &self.framing {
            Framing::Length(length) => *length == rdb_length,
            Framing::Mark(mark) => {
                let mut found = vec![0; mark.len()];
                self.input.read_exact(&mut found)?;
                found == mark.as_bytes()
            }
        };
        ensure!(ends_here, "the snapshot from {} does not end where it should", self.address);
        Ok(())
    }

    pub fn acknowledge(&mut self, offset: u64) -> io::Result<()> {
        self.input.get_mut().send_command(&["REPLCONF", "ACK", &offset.to_string()])
    }

    /// Appends what arrives within `timeout`, which may be nothing.
    pub fn read_writes(&mut self, into: &mut Vec<u8>, timeout: Duration) -> io::Result<usize> {
        self.input.get_ref().set_read_timeout(timeout.min(IO_TIMEOUT))?;
        let arrived = match self.input.fill_buf() {
            Ok([]) => return Err(io::Error::other("the server closed the connection")),
            Ok(arrived) => arrived,
            Err(error) if error.kind() == io::ErrorKind::TimedOut => return Ok(0),
            Err(error) => return Err(error),
        };
        into.extend_from_slice(arrived);
        let length = arrived.len();
        self.input.consume(length);
        Ok(length)
    }
}

fn full_resync(input: &mut BufReader<Socket>) -> Result<(String, u64, Framing)> {
    input.get_mut().send_command(&["PSYNC", "?", "-1"])?;
    let reply = read_line(input)?;
    let ["+FULLRESYNC", id, offset] = reply.split(' ').collect::<Vec<_>>()[..] else {
        bail!("it answered {reply:?}");
    };
    let header = read_line(input)?;
    let framing = match (header.strip_prefix("$EOF:"), header.strip_prefix('$').map(str::parse)) {
        (Some(mark), _) => Framing::Mark(mark.to_owned()),
        (None, Some(Ok(length))) => Framing::Length(length),
        _ => bail!("it announced {header:?}"),
    };
    Ok((id.to_owned(), offset.parse()?, framing))
}

/// Skips the empty lines that a busy server sends as keepalives.
fn read_line(input: &mut impl BufRead) -> Result<String> {
    loop {
        let mut line = String::new();
        input.take(LONGEST_LINE).read_line(&mut line)?;
        ensure!(line.ends_with('\n'), "it closed the connection");
        let line = line.trim_end();
        if let Some(error) = line.strip_prefix('-') {
            let (code, details) = error.split_once(' ').unwrap_or((error, ""));
            bail!(ErrorReply { code: code.to_owned(), details: details.to_owned() });
        }
        if !line.is_empty() {
            return Ok(line.to_owned());
        }
    }
}
