//! Small collections before Redis 7.

use super::{ByteCursor, END_MARKER, Item, Items};
use crate::error::Corruption;

pub struct Ziplist<'a> {
    cursor: ByteCursor<'a>,
    stated: Option<usize>,
    counted: usize,
    previous_size: usize,
}

impl<'a> Ziplist<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self, Corruption> {
        let mut cursor = ByteCursor(bytes);
        if cursor.length_32()? != bytes.len() {
            return Err("a ziplist's header does not match its size");
        }
        let _tail_offset = cursor.length_32()?;
        let stated = cursor.stated_count()?;
        Ok(Self { cursor, stated, counted: 0, previous_size: 0 })
    }
}

impl<'a> Items<'a> for Ziplist<'a> {
    fn next_item(&mut self) -> Result<Option<Item<'a>>, Corruption> {
        let cursor = &mut self.cursor;
        let before = cursor.0.len();
        let previous_size = match cursor.byte()? {
            END_MARKER => return cursor.finish(self.stated, self.counted).map(|()| None),
            254 => cursor.length_32()?,
            short => short.into(),
        };
        if previous_size != self.previous_size {
            return Err("a ziplist entry misstates the size of the one before");
        }
        let item = match cursor.byte()? {
            length @ 0x00..=0x3f => Item::Text(cursor.take(length.into())?),
            high @ 0x40..=0x7f => {
                let length = u16::from_be_bytes([high & 0x3f, cursor.byte()?]);
                Item::Text(cursor.take(length.into())?)
            }
            0x80..=0xbf => {
                let length = u32::from_be_bytes(cursor.array()?);
                Item::Text(cursor.take(length as usize)?)
            }
            0xfe => Item::Integer(cursor.signed(1)?),
            0xc0 => Item::Integer(cursor.signed(2)?),
            0xf0 => Item::Integer(cursor.signed(3)?),
            0xd0 => Item::Integer(cursor.signed(4)?),
            0xe0 => Item::Integer(cursor.signed(8)?),
            small @ 0xf1..=0xfd => Item::Integer((small - 0xf1).into()),
            _ => return Err("a ziplist entry has an unknown encoding"),
        };
        self.previous_size = before - cursor.0.len();
        self.counted += 1;
        Ok(Some(item))
    }
}
