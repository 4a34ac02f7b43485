//! What a library declares about each of its functions.

use crate::script::ScriptFlags;

pub(super) const BAD_NAME: &str = "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

pub(super) fn valid_name(name: &[u8]) -> Option<String> {
    let valid =
        !name.is_empty() && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
    valid.then(|| String::from_utf8_lossy(name).into_owned())
}

pub(super) struct FunctionInfo {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
}
