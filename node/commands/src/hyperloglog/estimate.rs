//! From elements to registers, and from registers to a count.

use super::sketch::{INDEX_BITS, REGISTERS};

/// The bits of a hash that are left after the register's index.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// How many registers hold each value.
pub type Histogram = [usize; 64];

/// The register that an element falls in, and the value that it offers.
pub fn observe(element: &[u8]) -> (usize, u8) {
    let hash = murmur_hash_64a(element);
    let rank = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() + 1;
    (hash as usize % REGISTERS, rank as u8)
}

/// The hash and its seed are part of the format.
fn murmur_hash_64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let multiply = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = SEED ^ multiply(bytes.len() as u64);
    for &word in words {
        hash = multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(word)))));
    }
    if !tail.is_empty() {
        hash =
            multiply(hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}

/// The improved raw estimator of Otmar Ertl, which Redis uses too.
pub fn cardinality(histogram: &Histogram) -> u64 {
    const ALPHA: f64 = 0.5 / std::f64::consts::LN_2;
    let registers = REGISTERS as f64;
    let saturated = registers * tau(1.0 - histogram[RANK_BITS + 1] as f64 / registers);
    let ranks = histogram[1..=RANK_BITS].iter().rev();
    let sum = ranks.fold(saturated, |sum, &count| (sum + count as f64) * 0.5)
        + registers * sigma(histogram[0] as f64 / registers);
    // A signed cast keeps the top bit, which marks a cached count as stale, clear.
    ((ALPHA * registers * registers / sum).round() as i64).cast_unsigned()
}

/// Corrects for the share `x` of registers that are still zero.
fn sigma(mut x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut sum, mut weight) = (x, 1.0);
    loop {
        x *= x;
        let next = sum + x * weight;
        if next == sum {
            return sum;
        }
        (sum, weight) = (next, weight * 2.0);
    }
}

/// Corrects for the share `1 - x` of registers that can rise no further.
fn tau(mut x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let (mut sum, mut weight) = (1.0 - x, 0.5);
    loop {
        x = x.sqrt();
        let next = sum - (1.0 - x).powi(2) * weight;
        if next == sum {
            return sum / 3.0;
        }
        (sum, weight) = (next, weight * 0.5);
    }
}
