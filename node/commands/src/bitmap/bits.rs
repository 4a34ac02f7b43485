//! Strings as rows of bits. Bit 0 is the highest bit of the first byte.

use std::ops::Range;

/// Bits past the end are zero.
pub fn get(bytes: &[u8], offset: u64) -> bool {
    bytes.get((offset / 8) as usize).is_some_and(|byte| byte << (offset % 8) & 0x80 != 0)
}

/// The `width` bits at `offset` as an unsigned number. Bits past the end are zero.
pub fn read(bytes: &[u8], offset: u64, width: u32) -> u64 {
    let (window, shift) = window(bytes, offset, width);
    (window >> shift) as u64 & mask(width)
}

/// Stores the low `width` bits of `value`. The string must be long enough.
pub fn write(bytes: &mut [u8], offset: u64, width: u32, value: u64) {
    let (window, shift) = window(bytes, offset, width);
    let window =
        window & !(u128::from(mask(width)) << shift) | u128::from(value & mask(width)) << shift;
    let touched = &mut bytes[(offset / 8) as usize..bytes_needed(offset, width)];
    touched.copy_from_slice(&window.to_be_bytes()[..touched.len()]);
}

pub fn bytes_needed(offset: u64, width: u32) -> usize {
    (offset + u64::from(width)).div_ceil(8) as usize
}

fn mask(width: u32) -> u64 {
    u64::MAX >> (64 - width)
}

/// Sixteen bytes from the one that holds `offset`, and how far the field is from their low end.
fn window(bytes: &[u8], offset: u64, width: u32) -> (u128, u32) {
    let mut window = [0; 16];
    let present = bytes.get((offset / 8) as usize..).unwrap_or_default();
    window.iter_mut().zip(present).for_each(|(copy, byte)| *copy = *byte);
    (u128::from_be_bytes(window), 128 - (offset % 8) as u32 - width)
}

/// The loose bits before a range's whole bytes, those bytes, and the loose bits after them.
fn split(bits: Range<u64>) -> (Range<u64>, Range<usize>, Range<u64>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = (bits.end / 8 * 8).max(start);
    (bits.start..start, (start / 8) as usize..(end / 8) as usize, end..bits.end)
}

/// `bits` must lie inside the string.
pub fn count_ones(bytes: &[u8], bits: Range<u64>) -> u64 {
    let (before, whole, after) = split(bits);
    let (words, rest) = bytes[whole].as_chunks();
    let ones = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones());
    ones.chain(rest.iter().map(|byte| byte.count_ones())).map(u64::from).sum::<u64>()
        + before.chain(after).filter(|&offset| get(bytes, offset)).count() as u64
}

/// The first of `bits` that is `wanted`. They must lie inside the string.
pub fn find(bytes: &[u8], bits: Range<u64>, wanted: bool) -> Option<u64> {
    const STRIDE: usize = 32;
    let (before, whole, _) = split(bits.clone());
    let uniform = [if wanted { 0 } else { 0xFF }; STRIDE];
    let skipped = bytes[whole].as_chunks().0.iter().take_while(|&&run| run == uniform).count();
    let rest = before.end + (skipped * STRIDE * 8) as u64..bits.end;
    before.chain(rest).find(|&offset| get(bytes, offset) == wanted)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_words_agree_with_single_bits() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut bytes = vec![if rng.bool() { 0 } else { 0xFF }; 100];
            let (offset, width, value) = (rng.u64(..736), rng.u32(1..=64), rng.u64(..));
            let background = get(&bytes, 0);
            write(&mut bytes, offset, width, value);
            let field = offset..offset + u64::from(width);
            let bitwise = field.clone().fold(0, |sum, bit| sum << 1 | u64::from(get(&bytes, bit)));
            assert_eq!([read(&bytes, offset, width), bitwise], [value & mask(width); 2]);
            assert!((0..800).all(|bit| field.contains(&bit) || get(&bytes, bit) == background));

            let start = rng.u64(..800);
            let bits = start..rng.u64(start..=800);
            let ones = bits.clone().filter(|&bit| get(&bytes, bit)).count() as u64;
            assert_eq!(count_ones(&bytes, bits.clone()), ones);
            let first = bits.clone().find(|&bit| get(&bytes, bit) != background);
            assert_eq!(find(&bytes, bits, !background), first);
        }
    }
}
