use super::{ByteCursor, Item, Items};
use crate::error::Corruption;

pub struct Intset<'a> {
    cursor: ByteCursor<'a>,
    width: usize,
}

impl<'a> Intset<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self, Corruption> {
        let mut cursor = ByteCursor(bytes);
        let (width, count) = (cursor.length_32()?, cursor.length_32()?);
        if !matches!(width, 2 | 4 | 8) || count.checked_mul(width) != Some(cursor.0.len()) {
            return Err("an intset's header does not match its size");
        }
        Ok(Self { cursor, width })
    }
}

impl<'a> Items<'a> for Intset<'a> {
    fn next_item(&mut self) -> Result<Option<Item<'a>>, Corruption> {
        if self.cursor.0.is_empty() {
            return Ok(None);
        }
        Ok(Some(Item::Integer(self.cursor.signed(self.width)?)))
    }
}
