use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("not an RDB file: it does not begin with REDIS or VALKEY and a version")]
    NotRdb,
    #[error("RDB version {0} is not supported: versions 1 to 12 and Valkey's 80 are")]
    Version(u16),
    #[error("the data ends early, after {offset} bytes")]
    Truncated { offset: u64 },
    #[error("damaged near byte {offset}: {fault}")]
    Corrupt { offset: u64, fault: &'static str },
    #[error("damaged near byte {offset}: {code} is neither a value type nor an opcode")]
    UnknownType { offset: u64, code: u8 },
    #[error("damaged: the checksum is {computed:016x}, but {stored:016x} was recorded")]
    Checksum { stored: u64, computed: u64 },
    #[error("a string of {length} bytes is over the limit of {limit}")]
    TooLong { length: u64, limit: u64 },
    #[error("there is no room in memory for a string of {length} bytes")]
    NoRoom { length: usize },
    /// The reader has moved past the refused item, so a caller may report it and read on.
    #[error(transparent)]
    Refused(#[from] Unsupported),
}

/// Well-formed data that Slotwise cannot hold.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Unsupported {
    #[error("{} is in database {database}, and only database 0 is supported", subject(.key))]
    Database { key: Vec<u8>, database: u64 },
    #[error("{} has the module type {module}, and modules are not supported", subject(.key))]
    ModuleValue { key: Vec<u8>, module: String },
    #[error("the data holds state of the module {module}, and modules are not supported")]
    ModuleState { module: String },
    #[error("{} has an expiry on a hash field, which is not supported", subject(.key))]
    FieldExpiry { key: Vec<u8> },
    #[error(
        "the data was saved while its server was importing slots; save again once that has ended"
    )]
    SlotImport,
}

/// Escaped and cut short, because a key is a user's bytes on their way into a log line.
fn subject(key: &[u8]) -> String {
    const SHOWN: usize = 128;
    match key.len() {
        0 => "the value".to_owned(),
        1..=SHOWN => format!("key \"{}\"", key.escape_ascii()),
        _ => format!("key \"{}...\"", key[..SHOWN].escape_ascii()),
    }
}

/// What is wrong with some bytes, before it is known where in the input they were.
pub(crate) type Corruption = &'static str;
