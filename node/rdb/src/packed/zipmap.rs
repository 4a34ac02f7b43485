//! Small hashes before Redis 2.6.

use super::{ByteCursor, END_MARKER, Item, Items};
use crate::error::Corruption;

const LONG: u8 = 254;

pub struct Zipmap<'a> {
    cursor: ByteCursor<'a>,
    stated: Option<usize>,
    counted: usize,
}

impl<'a> Zipmap<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self, Corruption> {
        let mut cursor = ByteCursor(bytes);
        let pairs = cursor.byte()?;
        Ok(Self { cursor, stated: (pairs < LONG).then(|| 2 * usize::from(pairs)), counted: 0 })
    }
}

impl<'a> Items<'a> for Zipmap<'a> {
    fn next_item(&mut self) -> Result<Option<Item<'a>>, Corruption> {
        let length = match self.cursor.byte()? {
            END_MARKER => return self.cursor.finish(self.stated, self.counted).map(|()| None),
            LONG => self.cursor.length_32()?,
            short => short.into(),
        };
        let is_value = self.counted % 2 == 1;
        let padding = if is_value { self.cursor.byte()? } else { 0 };
        let text = self.cursor.take(length)?;
        self.cursor.take(padding.into())?;
        self.counted += 1;
        Ok(Some(Item::Text(text)))
    }
}
