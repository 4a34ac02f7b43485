//! Just enough of a module's data to name the module and step over it.

use std::io::BufRead;

use super::input::RdbInput;
use crate::error::Error;

const NAME_ALPHABET: &[u8; 64] =
    b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

/// Gives the name of the module's type: nine six-bit letters above a ten-bit version.
pub fn skip(input: &mut RdbInput<impl BufRead>) -> Result<String, Error> {
    const END: u64 = 0;
    const SIGNED: u64 = 1;
    const UNSIGNED: u64 = 2;
    const FLOAT: u64 = 3;
    const DOUBLE: u64 = 4;
    const STRING: u64 = 5;

    let id = input.length()?;
    loop {
        match input.length()? {
            END => break,
            SIGNED | UNSIGNED => _ = input.length()?,
            FLOAT => _ = input.array::<4>()?,
            DOUBLE => _ = input.array::<8>()?,
            STRING => _ = input.string()?,
            _ => return Err(input.corrupt("a module's data has an unknown opcode")),
        }
    }
    let letter = |place: u32| char::from(NAME_ALPHABET[(id >> (58 - 6 * place)) as usize & 63]);
    Ok((0..9).map(letter).collect())
}
