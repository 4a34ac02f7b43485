//! Every encoding of a value, turned into one sequence of elements.

use std::borrow::Cow;
use std::io::BufRead;

use super::input::{RdbInput, ReserveHook};
use super::{module, stream};
use crate::error::{Corruption, Error, Unsupported};
use crate::format::{self, value_type as code};
use crate::model::{Element, Kind};
use crate::packed::intset::Intset;
use crate::packed::listpack::Listpack;
use crate::packed::ziplist::Ziplist;
use crate::packed::zipmap::Zipmap;
use crate::packed::{Item, Items};

pub struct ValueReader<'a, R> {
    source: &'a mut ValueSource<R>,
    key: &'a [u8],
    code: u8,
    kind: Kind,
}

impl<'a, R: BufRead> ValueReader<'a, R> {
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Has the reader ask `hook` before each long string, in this value and from then on.
    pub fn reserve_with(&mut self, hook: ReserveHook) {
        self.source.input.reserve = Some(hook);
    }

    /// A value of [`Kind::String`]. A long one comes in an allocation of exactly its length.
    pub fn string(self) -> Result<Cow<'a, [u8]>, Error> {
        self.into_string_input()?.owned_string()
    }

    /// Checks a value of [`Kind::String`] in bounded memory, and gives its length.
    pub fn skip_string(self) -> Result<usize, Error> {
        self.into_string_input()?.skip_string()
    }

    fn into_string_input(self) -> Result<&'a mut RdbInput<R>, Error> {
        if self.kind != Kind::String {
            return Err(self.source.input.corrupt("a string was expected"));
        }
        self.source.unread = None;
        Ok(&mut self.source.input)
    }

    /// Hands over each element in turn. A refusal comes before the first of them.
    ///
    /// A collection may be empty or repeat a member: whoever builds the value has to notice.
    pub fn read<E: From<Error>>(
        self,
        mut visit: impl FnMut(Element<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.source.unread = None;
        let outcome = self.source.read(self.code, self.key, &mut visit);
        self.source.input.release_long_string();
        outcome
    }
}

pub struct ValueSource<R> {
    pub input: RdbInput<R>,
    pub version: u16,
    /// The type of a value that was announced and not yet read.
    unread: Option<u8>,
    first_of_pair: Vec<u8>,
}

impl<R: BufRead> ValueSource<R> {
    pub fn new(input: RdbInput<R>, version: u16) -> Self {
        Self { input, version, unread: None, first_of_pair: Vec::new() }
    }

    /// `None` for a module's value.
    pub fn kind_of(&self, code: u8) -> Result<Option<Kind>, Error> {
        use code::*;
        Ok(Some(match code {
            STRING => Kind::String,
            LIST | LIST_ZIPLIST | LIST_OF_ZIPLISTS | LIST_OF_LISTPACKS => Kind::List,
            SET | SET_INTSET | SET_LISTPACK => Kind::Set,
            ZSET | ZSET_TEXT_SCORES | ZSET_ZIPLIST | ZSET_LISTPACK => Kind::SortedSet,
            HASH | HASH_ZIPMAP | HASH_ZIPLIST | HASH_LISTPACK | EXPIRING_HASH_EARLY => Kind::Hash,
            EXPIRING_HASH_LISTPACK_EARLY..=EXPIRING_HASH_LISTPACK if !self.is_valkey() => {
                Kind::Hash
            }
            STREAM_1 | STREAM_2 | STREAM_3 => Kind::Stream,
            MODULE => return Ok(None),
            _ => return Err(Error::UnknownType { offset: self.input.offset(), code }),
        }))
    }

    pub fn begin<'a>(
        &'a mut self,
        code: u8,
        kind: Option<Kind>,
        key: &'a [u8],
    ) -> Result<ValueReader<'a, R>, Error> {
        let kind = kind.ok_or_else(|| self.refuse_module(key))?;
        self.unread = Some(code);
        Ok(ValueReader { source: self, key, code, kind })
    }

    pub fn skip_unread(&mut self, key: &[u8]) -> Result<(), Error> {
        self.unread.take().map_or(Ok(()), |code| self.skip(code, key))
    }

    pub fn skip(&mut self, code: u8, key: &[u8]) -> Result<(), Error> {
        if code == code::STRING {
            return self.input.skip_string().map(drop);
        }
        match self.read(code, key, &mut |_| Ok(())) {
            Err(Error::Refused(_)) => Ok(()),
            outcome => outcome,
        }
    }

    fn is_valkey(&self) -> bool {
        self.version == format::VALKEY_VERSION
    }

    fn refuse_module(&mut self, key: &[u8]) -> Error {
        match module::skip(&mut self.input) {
            Ok(module) => Unsupported::ModuleValue { key: key.to_vec(), module }.into(),
            Err(error) => error,
        }
    }

    fn read<E: From<Error>>(
        &mut self,
        code: u8,
        key: &[u8],
        visit: &mut impl FnMut(Element<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let input = &mut self.input;
        let blob = Blob { offset: input.offset() };
        match code {
            code::STRING => visit(Element::String(input.string()?)),
            code::LIST => {
                (0..input.length()?).try_for_each(|_| visit(Element::ListItem(input.string()?)))
            }
            code::SET => {
                (0..input.length()?).try_for_each(|_| visit(Element::SetMember(input.string()?)))
            }
            code::HASH => (0..input.length()?).try_for_each(|_| {
                input.string_into(&mut self.first_of_pair)?;
                visit(Element::HashField(&self.first_of_pair, input.string()?))
            }),
            code::ZSET | code::ZSET_TEXT_SCORES => (0..input.length()?).try_for_each(|_| {
                input.string_into(&mut self.first_of_pair)?;
                visit(Element::ScoredMember(&self.first_of_pair, read_score(input, code)?))
            }),
            code::LIST_ZIPLIST => blob.walk(Ziplist::new(input.string()?), Shape::List, visit),
            code::LIST_OF_ZIPLISTS => (0..input.length()?)
                .try_for_each(|_| blob.walk(Ziplist::new(input.string()?), Shape::List, visit)),
            code::LIST_OF_LISTPACKS => (0..input.length()?).try_for_each(|_| {
                const PLAIN: u64 = 1;
                const PACKED: u64 = 2;
                match input.length()? {
                    PLAIN => visit(Element::ListItem(input.string()?)),
                    PACKED => blob.walk(Listpack::new(input.string()?), Shape::List, visit),
                    _ => Err(input.corrupt("a list's node is of an unknown kind").into()),
                }
            }),
            code::SET_INTSET => blob.walk(Intset::new(input.string()?), Shape::Set, visit),
            code::SET_LISTPACK => blob.walk(Listpack::new(input.string()?), Shape::Set, visit),
            code::ZSET_ZIPLIST => blob.walk(Ziplist::new(input.string()?), Shape::Scored, visit),
            code::ZSET_LISTPACK => blob.walk(Listpack::new(input.string()?), Shape::Scored, visit),
            code::HASH_ZIPMAP => blob.walk(Zipmap::new(input.string()?), Shape::Hash, visit),
            code::HASH_ZIPLIST => blob.walk(Ziplist::new(input.string()?), Shape::Hash, visit),
            code::HASH_LISTPACK => blob.walk(Listpack::new(input.string()?), Shape::Hash, visit),
            // Redis keeps this encoding after the last field's expiry is removed.
            code::EXPIRING_HASH_LISTPACK | code::EXPIRING_HASH_LISTPACK_EARLY => {
                if code == code::EXPIRING_HASH_LISTPACK {
                    let _earliest_expiry = input.milliseconds()?;
                }
                let bytes = input.string()?;
                if blob.locate(has_expiring_field(bytes))? {
                    return Err(Error::from(Unsupported::FieldExpiry { key: key.to_vec() }).into());
                }
                blob.walk(Listpack::new(bytes), Shape::HashWithExpiries, visit)
            }
            code::EXPIRING_HASH | code::EXPIRING_HASH_EARLY => {
                self.skip_expiring_hash(code)?;
                Err(Error::from(Unsupported::FieldExpiry { key: key.to_vec() }).into())
            }
            code::STREAM_1 | code::STREAM_2 | code::STREAM_3 => stream::read(input, code, visit),
            code::MODULE => Err(self.refuse_module(key).into()),
            _ => Err(Error::UnknownType { offset: input.offset(), code }.into()),
        }
    }

    fn skip_expiring_hash(&mut self, code: u8) -> Result<(), Error> {
        let expiry_comes_last = self.is_valkey();
        let input = &mut self.input;
        if code == code::EXPIRING_HASH {
            let _earliest_expiry = input.milliseconds()?;
        }
        for _ in 0..input.length()? {
            if !expiry_comes_last {
                input.length()?;
            }
            input.string()?;
            input.string()?;
            if expiry_comes_last {
                input.milliseconds()?;
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    List,
    Set,
    Scored,
    Hash,
    HashWithExpiries,
}

/// Where a packed collection lies in the input, for error messages.
#[derive(Clone, Copy)]
pub(super) struct Blob {
    pub offset: u64,
}

impl Blob {
    pub fn locate<T>(self, outcome: Result<T, Corruption>) -> Result<T, Error> {
        outcome.map_err(|fault| Error::Corrupt { offset: self.offset, fault })
    }

    fn walk<'a, E: From<Error>>(
        self,
        items: Result<impl Items<'a>, Corruption>,
        shape: Shape,
        visit: &mut impl FnMut(Element<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut items = self.locate(items)?;
        let (mut first_digits, mut second_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
        while let Some(first) = self.locate(items.next_item())? {
            let first = first.text(&mut first_digits);
            visit(match shape {
                Shape::List => Element::ListItem(first),
                Shape::Set => Element::SetMember(first),
                Shape::Scored => {
                    Element::ScoredMember(first, self.locate(items.required().and_then(score_of))?)
                }
                Shape::Hash | Shape::HashWithExpiries => Element::HashField(
                    first,
                    self.locate(items.required())?.text(&mut second_digits),
                ),
            })?;
            if shape == Shape::HashWithExpiries {
                self.locate(items.required())?;
            }
        }
        Ok(())
    }
}

fn has_expiring_field(listpack: &[u8]) -> Result<bool, Corruption> {
    let mut items = Listpack::new(listpack)?;
    while items.next_item()?.is_some() {
        let _value = items.required()?;
        if items.required()?.integer()? != 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

const BAD_SCORE: Corruption = "a score is not a number";

fn score_of(item: Item<'_>) -> Result<f64, Corruption> {
    match item {
        Item::Integer(number) => Ok(number as f64),
        Item::Text(text) => {
            let score = std::str::from_utf8(text).ok().and_then(|text| text.parse::<f64>().ok());
            score.filter(|score| !score.is_nan()).ok_or(BAD_SCORE)
        }
    }
}

fn read_score(input: &mut RdbInput<impl BufRead>, code: u8) -> Result<f64, Error> {
    let score = if code == code::ZSET {
        Some(f64::from_le_bytes(input.array()?)).filter(|score| !score.is_nan()).ok_or(BAD_SCORE)
    } else {
        match input.byte()? {
            253 => Err(BAD_SCORE),
            254 => Ok(f64::INFINITY),
            255 => Ok(f64::NEG_INFINITY),
            length => score_of(Item::Text(input.raw(length.into())?)),
        }
    };
    score.map_err(|fault| input.corrupt(fault))
}
