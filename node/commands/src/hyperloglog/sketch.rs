//! The HyperLogLog string, byte for byte as Redis lays it out.
//!
//! A 16-byte header (`HYLL`, the encoding, three unused bytes, a cached count) precedes 16,384
//! registers: six bits each when dense, or run-length coded when sparse. Any string can claim to
//! be one, so nothing here trusts the bytes.

use super::estimate::{self, Histogram};
use super::sparse;

pub const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
pub const HEADER: usize = 16;
const DENSE_SIZE: usize = HEADER + REGISTERS * 6 / 8;

const ENCODING_BYTE: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE: std::ops::Range<usize> = 8..HEADER;
/// In the cache's last byte.
const STALE: u8 = 0x80;

/// One byte for each register.
pub type Registers = [u8; REGISTERS];

/// The sparse runs do not add up to the number of registers.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

/// Every other function here needs this to hold.
pub fn has_valid_header(bytes: &[u8]) -> bool {
    bytes.len() >= HEADER
        && bytes.starts_with(b"HYLL")
        && (is_sparse(bytes) || (bytes[ENCODING_BYTE] == DENSE && bytes.len() == DENSE_SIZE))
}

pub fn is_sparse(sketch: &[u8]) -> bool {
    sketch[ENCODING_BYTE] == SPARSE
}

pub fn empty() -> Vec<u8> {
    [&b"HYLL"[..], &[SPARSE], &[0; 11], &sparse::ALL_ZERO].concat()
}

pub fn cached_count(sketch: &[u8]) -> Option<u64> {
    let cache = sketch[CACHE].try_into().ok().filter(|_| sketch[HEADER - 1] & STALE == 0)?;
    Some(u64::from_le_bytes(cache))
}

pub fn cache_count(sketch: &mut [u8], count: u64) {
    sketch[CACHE].copy_from_slice(&count.to_le_bytes());
}

pub fn forget_count(sketch: &mut [u8]) {
    sketch[HEADER - 1] |= STALE;
}

pub fn count(sketch: &[u8]) -> Result<u64, Corrupt> {
    let mut histogram: Histogram = [0; 64];
    if is_sparse(sketch) {
        sparse::for_each_run(&sketch[HEADER..], |run, value| {
            histogram[usize::from(value)] += run.len();
        })?;
    } else {
        dense_registers(sketch).for_each(|value| histogram[usize::from(value)] += 1);
    }
    Ok(estimate::cardinality(&histogram))
}

pub fn count_registers(registers: &Registers) -> u64 {
    let mut histogram: Histogram = [0; 64];
    registers.iter().for_each(|&value| histogram[usize::from(value)] += 1);
    estimate::cardinality(&histogram)
}

/// Raises each of `registers` to this sketch's.
pub fn merge_into(sketch: &[u8], registers: &mut Registers) -> Result<(), Corrupt> {
    if is_sparse(sketch) {
        return sparse::for_each_run(&sketch[HEADER..], |run, value| {
            registers[run].iter_mut().for_each(|register| *register = value.max(*register));
        });
    }
    for (register, value) in registers.iter_mut().zip(dense_registers(sketch)) {
        *register = value.max(*register);
    }
    Ok(())
}

pub fn make_dense(sketch: &mut Vec<u8>) -> Result<(), Corrupt> {
    if is_sparse(sketch) {
        let mut registers = [0; REGISTERS];
        merge_into(sketch, &mut registers)?;
        write_dense(sketch, &registers);
    }
    Ok(())
}

/// Replaces every register, and keeps the header.
pub fn write_dense(sketch: &mut Vec<u8>, registers: &Registers) {
    sketch.truncate(HEADER);
    sketch.reserve_exact(DENSE_SIZE - HEADER);
    sketch[ENCODING_BYTE] = DENSE;
    for four in registers.chunks_exact(4) {
        let bits = four.iter().rev().fold(0u32, |bits, &value| bits << 6 | u32::from(value));
        sketch.extend_from_slice(&bits.to_le_bytes()[..3]);
    }
}

/// Raises a register to at least `value`, and returns whether that changed it.
pub fn raise(
    sketch: &mut Vec<u8>,
    index: usize,
    value: u8,
    max_sparse_size: usize,
) -> Result<bool, Corrupt> {
    if is_sparse(sketch) {
        match sparse::raise(sketch, index, value, max_sparse_size)? {
            Some(changed) => return Ok(changed),
            None => make_dense(sketch)?,
        }
    }
    // Four registers share three bytes.
    let bytes = &mut sketch[HEADER + index / 4 * 3..][..3];
    let (bits, shift) = (u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0]), index % 4 * 6);
    let is_higher = u32::from(value) > bits >> shift & 63;
    if is_higher {
        let bits = bits & !(63 << shift) | u32::from(value) << shift;
        bytes.copy_from_slice(&bits.to_le_bytes()[..3]);
    }
    Ok(is_higher)
}

fn dense_registers(sketch: &[u8]) -> impl Iterator<Item = u8> {
    sketch[HEADER..].chunks_exact(3).flat_map(|bytes| {
        let bits = u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0]);
        [0, 6, 12, 18].map(|shift| (bits >> shift & 63) as u8)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sketch_of(elements: std::ops::Range<u32>, max_sparse_size: usize) -> Vec<u8> {
        let mut sketch = empty();
        for element in elements {
            let (index, value) = estimate::observe(element.to_string().as_bytes());
            raise(&mut sketch, index, value, max_sparse_size).unwrap();
        }
        sketch
    }

    #[test]
    fn sparse_and_dense_sketches_hold_the_same_registers() {
        let (mut sparse, dense) = (sketch_of(0..1000, 3000), sketch_of(0..1000, 0));
        assert!(is_sparse(&sparse) && !is_sparse(&dense));
        assert_eq!(count(&sparse), count(&dense));
        make_dense(&mut sparse).unwrap();
        assert_eq!(sparse, dense);
    }

    #[test]
    fn counts_are_within_three_percent() {
        for elements in [0, 1, 100, 10_000, 100_000] {
            let counted = count(&sketch_of(0..elements, 300)).unwrap();
            assert!(counted.abs_diff(elements.into()) <= u64::from(elements) * 3 / 100);
        }
    }

    #[test]
    fn damaged_runs_are_reported_and_never_read_out_of_bounds() {
        let (intact, mut rng) = (sketch_of(0..50, 3000), fastrand::Rng::with_seed(1));
        assert_eq!(count(&[&intact[..], b"x"].concat()), Err(Corrupt));
        assert_eq!(count(&intact[..intact.len() - 1]), Err(Corrupt));
        for _ in 0..200 {
            let mut sketch = intact.clone();
            sketch[rng.usize(HEADER..intact.len())] = rng.u8(..);
            let is_sound = count(&sketch).is_ok();
            let raised = raise(&mut sketch, rng.usize(..REGISTERS), rng.u8(1..40), 3000);
            assert!(raised.is_ok() || !is_sound);
            assert_eq!(merge_into(&sketch, &mut [0; REGISTERS]).is_ok(), is_sound);
        }
    }
}
