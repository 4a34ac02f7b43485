//! The run-length coding of a sparse HyperLogLog.
//!
//! | Bits | Run |
//! | --- | --- |
//! | `00llllll` | 1 to 64 zeros |
//! | `01llllll llllllll` | 1 to 16,384 zeros |
//! | `1vvvvvll` | 1 to 4 registers of the value 1 to 32 |

use std::ops::Range;

use super::sketch::{Corrupt, HEADER, REGISTERS};

pub const ALL_ZERO: [u8; 2] = [0x7F, 0xFF];
const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZERO_RUN: usize = 64;

#[derive(Clone, Copy)]
pub struct RegisterRun {
    pub value: u8,
    pub len: usize,
    /// The bytes of its code.
    pub size: usize,
}

#[inline]
pub fn read_run(code: &[u8]) -> Option<RegisterRun> {
    Some(match *code {
        [byte @ 0x80..=0xFF, ..] => {
            RegisterRun { value: (byte >> 2 & 31) + 1, len: usize::from(byte & 3) + 1, size: 1 }
        }
        [byte @ 0..0x40, ..] => RegisterRun { value: 0, len: usize::from(byte) + 1, size: 1 },
        [high, low, ..] => RegisterRun {
            value: 0,
            len: usize::from(u16::from_be_bytes([high & 63, low])) + 1,
            size: 2,
        },
        _ => return None,
    })
}

fn write_run(code: &mut Vec<u8>, value: u8, len: usize) {
    match (value, len) {
        (_, 0) => {}
        (0, ..=MAX_SHORT_ZERO_RUN) => code.push(len as u8 - 1),
        (0, _) => code.extend((0x4000 | (len as u16 - 1)).to_be_bytes()),
        _ => code.push(value_code(value, len)),
    }
}

fn value_code(value: u8, len: usize) -> u8 {
    0x80 | (value - 1) << 2 | (len as u8 - 1)
}

/// Gives each run's registers and their value.
pub fn for_each_run(
    mut code: &[u8],
    mut visit: impl FnMut(Range<usize>, u8),
) -> Result<(), Corrupt> {
    let mut start = 0;
    while !code.is_empty() {
        let run = read_run(code).filter(|run| start + run.len <= REGISTERS).ok_or(Corrupt)?;
        visit(start..start + run.len, run.value);
        start += run.len;
        code = &code[run.size..];
    }
    if start == REGISTERS { Ok(()) } else { Err(Corrupt) }
}

/// Whether the register changed; `None` if the sketch must first become dense.
pub fn raise(
    sketch: &mut Vec<u8>,
    index: usize,
    value: u8,
    max_size: usize,
) -> Result<Option<bool>, Corrupt> {
    if value > MAX_VALUE {
        return Ok(None);
    }
    let (mut previous, mut offset, mut start) = (HEADER, HEADER, 0);
    let run = loop {
        let run = read_run(&sketch[offset..]).ok_or(Corrupt)?;
        if index < start + run.len {
            break run;
        }
        (previous, offset, start) = (offset, offset + run.size, start + run.len);
    };
    if run.value >= value {
        return Ok(Some(false));
    }
    let mut pieces = Vec::with_capacity(5);
    write_run(&mut pieces, run.value, index - start);
    write_run(&mut pieces, value, 1);
    write_run(&mut pieces, run.value, start + run.len - index - 1);
    if pieces.len() > run.size && sketch.len() + pieces.len() - run.size > max_size {
        return Ok(None);
    }
    sketch.splice(offset..offset + run.size, pieces);
    join_equal_runs(sketch, previous);
    Ok(Some(true))
}

/// Looks as far as Redis does, so that the same additions give the same bytes.
fn join_equal_runs(sketch: &mut Vec<u8>, mut offset: usize) {
    for _ in 0..5 {
        let Some(run) = read_run(&sketch[offset..]) else { return };
        let joins = |next: &RegisterRun| {
            run.value > 0 && next.value == run.value && run.len + next.len <= MAX_VALUE_RUN
        };
        match read_run(&sketch[offset + run.size..]).filter(joins) {
            Some(next) => {
                sketch[offset] = value_code(run.value, run.len + next.len);
                sketch.remove(offset + 1);
            }
            None => offset += run.size,
        }
    }
}

/// The runs as `PFDEBUG DECODE` shows them.
pub fn describe(mut code: &[u8]) -> String {
    let mut runs = Vec::new();
    while let Some(RegisterRun { value, len, size }) = read_run(code) {
        runs.push(match (value, size) {
            (0, 1) => format!("z:{len}"),
            (0, _) => format!("Z:{len}"),
            _ => format!("v:{value},{len}"),
        });
        code = &code[size..];
    }
    runs.join(" ")
}
