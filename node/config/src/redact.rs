//! Takes passwords out of the command line, which every process on the host can read.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use slotwise_runtime::fs::{self, File};

use super::syntax::split_words;
use super::{OptionFlags, find_option};

/// In `/proc/self/stat`, among the fields that follow the program's name.
const END_OF_ARGUMENTS_FIELD: usize = 46;

/// Blanks this process's `arguments` from the first option that may hold a password.
pub fn redact_passwords(arguments: &[OsString]) -> io::Result<()> {
    let Some(first) = arguments.iter().position(may_start_a_password) else { return Ok(()) };
    let length: usize = arguments[first..].iter().map(|argument| argument.len() + 1).sum();
    let status = fs::read_to_string("/proc/self/stat")?;
    let fields = status.rsplit_once(") ").map_or("", |(_, fields)| fields);
    let end = fields.split(' ').nth(END_OF_ARGUMENTS_FIELD).and_then(|end| end.parse().ok());
    let start = end.and_then(|end: u64| end.checked_sub(length as u64));
    let start = start.ok_or_else(|| io::Error::other("the system does not say where it is"))?;

    let memory = File::options().read(true).write(true).open("/proc/self/mem")?;
    let mut found = vec![0; length];
    memory.read_exact_at(&mut found, start)?;
    let expected = arguments[first..].iter().flat_map(|it| it.as_bytes().iter().chain(&[0]));
    if !found.iter().eq(expected) {
        return Err(io::Error::other("it is not where the system says"));
    }
    memory.write_all_at(&vec![0; length], start)
}

fn may_start_a_password(argument: &OsString) -> bool {
    let words = argument.as_bytes().strip_prefix(b"--").and_then(split_words).unwrap_or_default();
    words.first().is_some_and(|name| {
        name.eq_ignore_ascii_case(b"user")
            || find_option(name).is_some_and(|option| option.flags.contains(OptionFlags::SECRET))
    })
}
