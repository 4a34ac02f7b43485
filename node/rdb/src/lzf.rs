//! LZF. `lzf-rust` expands short strings. Long ones are expanded here, as their bytes arrive. Its
//! compressor clears a 256 KiB table for every string, which costs far more than a short value
//! does, so the one here keeps its table between strings.

use crate::error::Corruption;

const LONGEST_LITERAL: usize = 32;
const SHORTEST_MATCH: usize = 4;
const LONGEST_MATCH: usize = 264;
/// How far back a match can reach.
pub const WINDOW: usize = 8192;
const TABLE_BITS: u32 = 12;
/// A match's length field with this value continues in a byte of its own.
const LONG_MATCH: usize = 7;

/// The longest match takes three bytes.
pub const GREATEST_RATIO: usize = LONGEST_MATCH / 3;
pub const DAMAGED: Corruption = "a compressed string does not expand to its stated length";

/// Allocates `claimed` bytes up front, so the caller must bound it.
pub fn expand(compressed: &[u8], claimed: usize, out: &mut Vec<u8>) -> Result<(), Corruption> {
    out.resize(claimed, 0);
    match lzf_rust::decompress(compressed, out) {
        Ok(length) if length == out.len() => Ok(()),
        _ => Err(DAMAGED),
    }
}

/// Appends what the whole tokens in `compressed` expand to, as long as `out` stays within `limit`.
/// Returns the length of those tokens.
pub fn expand_piece(
    compressed: &[u8],
    out: &mut Vec<u8>,
    limit: usize,
) -> Result<usize, Corruption> {
    let mut rest = compressed;
    while let [control, tail @ ..] = rest {
        let control = usize::from(*control);
        let (length, low, tail) = match (control >> 5, tail) {
            (0, _) => {
                let Some((literal, tail)) = tail.split_at_checked(control + 1) else { break };
                if literal.len() > limit - out.len() {
                    return Err(DAMAGED);
                }
                out.extend_from_slice(literal);
                rest = tail;
                continue;
            }
            (LONG_MATCH, [extra, low, tail @ ..]) => (LONG_MATCH + usize::from(*extra), low, tail),
            (length @ ..LONG_MATCH, [low, tail @ ..]) => (length, low, tail),
            _ => break,
        };
        let distance = ((control & 0x1f) << 8 | usize::from(*low)) + 1;
        let (start, end) =
            (out.len().checked_sub(distance).ok_or(DAMAGED)?, out.len() + length + 2);
        if end > limit {
            return Err(DAMAGED);
        }
        // A match may overlap its own output, and then repeats it.
        while out.len() < end {
            out.extend_from_within(start..out.len().min(start + end - out.len()));
        }
        rest = tail;
    }
    Ok(compressed.len() - rest.len())
}

#[derive(Default)]
pub struct Compressor {
    /// Where each hash was last seen, counted from the start of the first string.
    seen: Vec<u32>,
    consumed: u32,
    out: Vec<u8>,
}

impl Compressor {
    /// `None` unless compressing saves more than its own header takes.
    pub fn compress(&mut self, input: &[u8]) -> Option<&[u8]> {
        let budget = input.len().checked_sub(4)?;
        let base = self.claim_positions(u32::try_from(input.len()).ok()?);
        self.out.clear();
        let (mut position, mut literal_start, mut misses) = (0, 0, 0);
        while let Some(word) = input.get(position..).and_then(<[u8]>::first_chunk::<4>) {
            let hash = u32::from_le_bytes(*word).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let previous = std::mem::replace(&mut self.seen[hash as usize], base + position as u32);
            let earlier = previous.checked_sub(base).map(|earlier| earlier as usize);
            match earlier.filter(|&at| position - at <= WINDOW && input[at..].starts_with(word)) {
                Some(earlier) => {
                    let pairs = input[earlier..].iter().zip(&input[position..]).take(LONGEST_MATCH);
                    let length = SHORTEST_MATCH
                        + pairs.skip(SHORTEST_MATCH).take_while(|(a, b)| a == b).count();
                    self.literals(&input[literal_start..position]);
                    self.reference(position - earlier, length);
                    position += length;
                    (literal_start, misses) = (position, 0);
                }
                None => {
                    // Lengthen the stride over data that does not compress.
                    misses += 1;
                    position += 1 + misses / 32;
                }
            }
        }
        if self.out.len() + (input.len() - literal_start) >= budget {
            return None;
        }
        self.literals(&input[literal_start..]);
        (self.out.len() < budget).then_some(&self.out)
    }

    /// One piece of a long string, even if that makes it longer. No match reaches outside the
    /// piece, so pieces can be joined, and the same piece always gives the same bytes.
    pub fn compress_piece(&mut self, piece: &[u8]) -> &[u8] {
        if self.compress(piece).is_none() {
            self.out.clear();
            self.literals(piece);
        }
        &self.out
    }

    /// Entries below the returned base belong to earlier strings.
    fn claim_positions(&mut self, length: u32) -> u32 {
        if self.seen.is_empty() || self.consumed.checked_add(length).is_none() {
            self.seen = vec![0; 1 << TABLE_BITS];
            self.consumed = 1;
        }
        let base = self.consumed;
        self.consumed = base.saturating_add(length);
        base
    }

    fn literals(&mut self, bytes: &[u8]) {
        for run in bytes.chunks(LONGEST_LITERAL) {
            self.out.push((run.len() - 1) as u8);
            self.out.extend_from_slice(run);
        }
    }

    fn reference(&mut self, distance: usize, length: usize) {
        let (distance, length) = (distance - 1, length - 2);
        self.out.push((length.min(LONG_MATCH) << 5 | distance >> 8) as u8);
        if length >= LONG_MATCH {
            self.out.push((length - LONG_MATCH) as u8);
        }
        self.out.push(distance as u8);
    }
}
