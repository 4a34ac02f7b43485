//! The layout of a small set of integers: sorted, all of one width.
//!
//! The header is the width and then `FF`, which no pack's count has.

use std::cmp::Ordering;

use super::pack::{Pack, read_signed, resize_span, signed_width};

const HEADER: usize = 2;

#[derive(Clone, Copy)]
pub(super) struct Integers<'a> {
    width: usize,
    body: &'a [u8],
}

impl<'a> Integers<'a> {
    /// `None` if the bytes are a pack. No bytes at all are an empty set of integers.
    pub fn view(bytes: &'a [u8]) -> Option<Self> {
        match bytes {
            [] => Some(Self { width: 1, body: &[] }),
            [width, _, body @ ..] if Pack::count_of(bytes) >= Pack::COUNT_LIMIT => {
                Some(Self { width: usize::from(*width), body })
            }
            _ => None,
        }
    }

    pub fn len(self) -> usize {
        self.body.len() / self.width
    }

    pub fn get(self, index: usize) -> i64 {
        read_signed(&self.body[index * self.width..][..self.width])
    }

    pub fn iter(self) -> impl Iterator<Item = i64> {
        self.body.chunks_exact(self.width).map(read_signed)
    }

    /// The index of `wanted`, or else the index at which it belongs.
    pub fn search(self, wanted: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle).cmp(&wanted) {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Ok(middle),
            }
        }
        Err(low)
    }
}

/// `bytes` must hold integers, and `index` must keep them sorted.
pub(super) fn insert(bytes: &mut Box<[u8]>, index: usize, integer: i64) {
    let old_width = bytes.first().map_or(0, |&width| usize::from(width));
    let width = signed_width(integer).max(old_width);
    if width > old_width {
        let old = Integers::view(bytes).into_iter().flat_map(Integers::iter);
        let body = old.flat_map(|old| old.to_le_bytes().into_iter().take(width));
        *bytes = [width as u8, 0xFF].into_iter().chain(body).collect();
    }
    let offset = HEADER + index * width;
    resize_span(bytes, offset..offset, width).copy_from_slice(&integer.to_le_bytes()[..width]);
}

pub(super) fn remove(bytes: &mut Box<[u8]>, index: usize) {
    let width = usize::from(bytes[0]);
    let offset = HEADER + index * width;
    resize_span(bytes, offset..offset + width, 0);
}
