//! A small sorted set: members and scores in turn, in order.

use std::ops::Range;

use crate::types::element::Element;
use crate::types::pack::{Atom, Pack};

/// A score with up to three decimals is stored as `digits * 4 + decimals`; any other, as its bits.
const SCALES: [f64; 4] = [1.0, 10.0, 100.0, 1000.0];
const MAX_EXACT_INTEGER: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

fn encode_score(score: f64, bits: &[u8; 8]) -> Atom<'_> {
    let as_decimal = |(decimals, scale): (i64, f64)| {
        let scaled = score * scale;
        let digits = (scaled + 0.5f64.copysign(scaled)) as i64;
        (scaled.abs() < MAX_EXACT_INTEGER && digits as f64 / scale == score)
            .then_some(Atom::Integer(digits << 2 | decimals))
    };
    (0..).zip(SCALES).find_map(as_decimal).unwrap_or(Atom::Bytes(bits))
}

#[inline]
fn decode_score(atom: Atom) -> f64 {
    match atom {
        Atom::Integer(code) => (code >> 2) as f64 / SCALES[(code & 3) as usize],
        Atom::Bytes(bits) => bits.try_into().map_or(0.0, f64::from_le_bytes),
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Packed(pub Pack);

impl Packed {
    pub fn len(&self) -> usize {
        self.0.len() / 2
    }

    pub fn iter_from(&self, rank: usize) -> impl Iterator<Item = (Element<'_>, f64)> {
        let pairs = self.0.atoms().pairs().skip(rank);
        pairs.map(|(member, score)| (member.element(), decode_score(score)))
    }

    /// The member's rank and score.
    pub fn find(&self, member: &[u8]) -> Option<(usize, f64)> {
        let wanted = Atom::new(member);
        let (rank, (_, score)) =
            self.0.atoms().pairs().enumerate().find(|(_, (member, _))| *member == wanted)?;
        Some((rank, decode_score(score)))
    }

    /// The member must be absent.
    pub fn insert(&mut self, member: &[u8], score: f64) {
        let mut atoms = self.0.atoms();
        let mut offset = atoms.offset();
        while let (Some(other), Some(other_score)) = (atoms.next(), atoms.next()) {
            let other_score = decode_score(other_score);
            // Formatting an integer member costs more than comparing scores, so only a tie does it.
            let is_before =
                other_score < score || (other_score == score && *other.element() < *member);
            if !is_before {
                break;
            }
            offset = atoms.offset();
        }
        let bits = score.to_le_bytes();
        self.0.splice(offset..offset, 0, &[Atom::new(member), encode_score(score, &bits)]);
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        self.0.splice(self.0.span(2 * ranks.start..2 * ranks.end), 2 * ranks.len(), &[]);
    }
}
