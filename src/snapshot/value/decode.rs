//! From bytes to `serde`'s data model.
//!
//! No length is passed on to a visitor before that many bytes are known to be there.

use serde::de::value::{BorrowedStrDeserializer, MapAccessDeserializer};
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, Error as _, Visitor};

use super::{Error, Input, MAX_DEPTH, tag, too_deep};
use crate::SnapshotError::{self, Corrupt};

type Result<T> = std::result::Result<T, Error>;

pub(crate) fn decode<'de, T: Deserialize<'de>>(
    input: &mut Input<'de>,
) -> std::result::Result<T, SnapshotError> {
    let mut decoder = Decoder { input: *input, depth: 0 };
    let value = T::deserialize(&mut decoder).map_err(|error| *error.0)?;
    *input = decoder.input;
    Ok(value)
}

struct Decoder<'de> {
    input: Input<'de>,
    depth: u32,
}

impl<'de> Decoder<'de> {
    /// Every way for a visitor to come back to the decoder goes through here.
    fn nested<T>(&mut self, visit: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            return Err(Error::custom(too_deep()));
        }
        self.depth += 1;
        let visited = visit(self);
        self.depth -= 1;
        visited
    }

    /// Has the items of a sequence or map visited, all of them.
    fn items<T>(&mut self, visit: impl FnOnce(&mut Items<'_, 'de>) -> Result<T>) -> Result<T> {
        self.nested(|decoder| {
            let mut items = Items { decoder, ended: false };
            let visited = visit(&mut items)?;
            if items.at_end() { Ok(visited) } else { Err(too_many_items()) }
        })
    }

    fn packed<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        self.nested(|decoder| {
            let mut packed = Packed { bytes: decoder.input.bytes()?.iter(), depth: decoder.depth };
            let visited = visitor.visit_seq(&mut packed)?;
            if packed.bytes.len() == 0 { Ok(visited) } else { Err(too_many_items()) }
        })
    }
}

fn too_many_items() -> Error {
    Error::custom("there are more items than the type has room for")
}

impl<'de> Deserializer<'de> for &mut Decoder<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.input.byte()? {
            tag::UNIT => visitor.visit_unit(),
            tag::NONE => visitor.visit_none(),
            tag::SOME => self.nested(|decoder| visitor.visit_some(decoder)),
            tag::FALSE => visitor.visit_bool(false),
            tag::TRUE => visitor.visit_bool(true),
            tag::U8 => visitor.visit_u8(self.input.byte()?),
            // Few visitors take 128 bits, so those are offered only when needed.
            tag::NATURAL => {
                let number = self.input.varint()?;
                match u64::try_from(number) {
                    Ok(number) => visitor.visit_u64(number),
                    Err(_) => visitor.visit_u128(number),
                }
            }
            tag::NEGATIVE => {
                let number = !i128::try_from(self.input.varint()?).map_err(|_| Corrupt)?;
                match i64::try_from(number) {
                    Ok(number) => visitor.visit_i64(number),
                    Err(_) => visitor.visit_i128(number),
                }
            }
            tag::F32 => visitor.visit_f32(f32::from_le_bytes(self.input.array()?)),
            tag::F64 => visitor.visit_f64(f64::from_le_bytes(self.input.array()?)),
            tag::STRING => visitor.visit_borrowed_str(self.input.string()?),
            tag::BYTES => visitor.visit_borrowed_bytes(self.input.bytes()?),
            tag::PACKED => self.packed(visitor),
            tag::SEQUENCE => self.items(|items| visitor.visit_seq(items)),
            tag::MAP => self.items(|items| visitor.visit_map(items)),
            _ => Err(Corrupt.into()),
        }
    }

    #[inline]
    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.input.eat(tag::U8) {
            visitor.visit_u8(self.input.byte()?)
        } else {
            self.deserialize_any(visitor)
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.input.eat(tag::NONE) {
            return visitor.visit_none();
        }
        // A bare value will do, as from a field that has since become optional.
        self.input.eat(tag::SOME);
        self.nested(|decoder| visitor.visit_some(decoder))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        self.nested(|decoder| visitor.visit_newtype_struct(decoder))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        if self.input.eat(tag::STRING) {
            visitor.visit_enum(BorrowedStrDeserializer::new(self.input.string()?))
        } else if self.input.eat(tag::MAP) {
            self.items(|items| visitor.visit_enum(MapAccessDeserializer::new(items)))
        } else {
            self.deserialize_any(visitor)
        }
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}

/// The inside of a sequence or a map.
struct Items<'a, 'de> {
    decoder: &'a mut Decoder<'de>,
    ended: bool,
}

impl Items<'_, '_> {
    fn at_end(&mut self) -> bool {
        self.ended = self.ended || self.decoder.input.eat(tag::END);
        self.ended
    }
}

impl<'de> de::SeqAccess<'de> for Items<'_, 'de> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        if self.at_end() { Ok(None) } else { seed.deserialize(&mut *self.decoder).map(Some) }
    }
}

impl<'de> de::MapAccess<'de> for Items<'_, 'de> {
    type Error = Error;

    fn next_key_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<T::Value> {
        seed.deserialize(&mut *self.decoder)
    }
}

/// The inside of a packed sequence.
struct Packed<'de> {
    bytes: std::slice::Iter<'de, u8>,
    depth: u32,
}

/// Each byte as it was before it was packed. A [`Decoder`] reads these, since the item may be a
/// newtype, which `serde`'s own deserializer for a `u8` does not see through.
static UNPACKED: [[u8; 2]; 256] = {
    let mut items = [[tag::U8, 0]; 256];
    let mut byte = 0;
    while byte < items.len() {
        items[byte][1] = byte as u8;
        byte += 1;
    }
    items
};

impl<'de> de::SeqAccess<'de> for Packed<'de> {
    type Error = Error;

    #[inline]
    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        let Some(&byte) = self.bytes.next() else { return Ok(None) };
        let input = Input::new(&UNPACKED[usize::from(byte)]);
        seed.deserialize(&mut Decoder { input, depth: self.depth }).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.bytes.len())
    }
}
