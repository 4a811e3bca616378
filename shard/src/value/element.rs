//! The members of collections as they are read, and as they are kept while packed.
//!
//! A packed integer is binary. Its first byte is `10xxxxxx`, which starts no UTF-8 text, and holds
//! the low six bits of its zigzag form; the other bits follow in as few bytes as they need. Any
//! other string is kept as it is, behind an escape byte if it could be taken for one of these.

use std::hash::{Hash, Hasher};
use std::ops::Deref;

use keyloom_protocol::parse_integer;

const INTEGER: u8 = 0x80;
const LOW_BITS: u32 = 6;
const ESCAPE: u8 = 0xc0;
const MAX_DIGITS: usize = 20;

/// A byte string, borrowed or spelt out from an integer.
#[derive(Debug, Clone, Copy)]
pub enum Element<'a> {
    Bytes(&'a [u8]),
    Digits([u8; MAX_DIGITS], u8),
}

impl<'a> Element<'a> {
    pub(super) fn of_integer(number: i64) -> Self {
        let (mut buffer, mut digits) = (itoa::Buffer::new(), [0; MAX_DIGITS]);
        let text = buffer.format(number).as_bytes();
        digits[..text.len()].copy_from_slice(text);
        Element::Digits(digits, text.len() as u8)
    }

    /// Reads what [`Compact`] wrote.
    #[inline]
    pub(super) fn expand(compact: &'a [u8]) -> Self {
        match compact {
            [first @ INTEGER..ESCAPE, high @ ..] => {
                let high = high
                    .iter()
                    .rfold(0, |bits, &byte| bits << 8 | u64::from(byte));
                let zigzag = high << LOW_BITS | u64::from(first - INTEGER);
                Self::of_integer((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
            }
            [ESCAPE, bytes @ ..] | bytes => Element::Bytes(bytes),
        }
    }
}

impl Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Element::Bytes(bytes) => bytes,
            Element::Digits(digits, len) => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Element<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Element<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Element<'_> {}

impl Hash for Element<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

/// A string's packed form. Each string has just one, so these can be compared in their stead.
pub(super) enum Compact<'a> {
    Plain(&'a [u8]),
    Integer([u8; 9], u8),
    Escaped(Vec<u8>),
}

impl<'a> Compact<'a> {
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        if let Some(number) = parse_integer(text) {
            let zigzag = (number << 1 ^ number >> 63) as u64;
            let high = zigzag >> LOW_BITS;
            let mut bytes = [INTEGER | (zigzag % (1 << LOW_BITS)) as u8; 9];
            bytes[1..].copy_from_slice(&high.to_le_bytes());
            Compact::Integer(bytes, 9 - high.leading_zeros() as u8 / 8)
        } else if let [INTEGER..=ESCAPE, ..] = text {
            Compact::Escaped([&[ESCAPE], text].concat())
        } else {
            Compact::Plain(text)
        }
    }
}

impl Deref for Compact<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Compact::Plain(bytes) => bytes,
            Compact::Integer(bytes, len) => &bytes[..usize::from(*len)],
            Compact::Escaped(bytes) => bytes,
        }
    }
}

impl AsRef<[u8]> for Compact<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Reads two's complement, low byte first.
#[inline]
pub(super) fn integer(item: &[u8]) -> i64 {
    let bits = item
        .iter()
        .rfold(0, |bits, &byte| bits << 8 | i64::from(byte));
    let unused = 64 - 8 * item.len();
    bits << unused >> unused
}

/// Equality for searching short strings, most of which differ in length or at one end.
#[inline]
pub(super) fn same(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len() && a.last() == b.last() && a.first() == b.first() && a == b
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_string_survives_packing() {
        let powers = (0..63).flat_map(|bits| [1 << bits, (1 << bits) - 1, -1 << bits]);
        let integers = powers.chain([i64::MIN, i64::MAX]);
        let texts = integers
            .map(|number| number.to_string().into_bytes())
            .chain((0..=255).flat_map(|byte| [vec![byte], vec![byte, 0]]))
            .chain(["", "007", "-0"].map(Vec::from));
        for text in texts {
            assert_eq!(*Element::expand(&Compact::new(&text)), *text);
        }
    }

    #[test]
    fn integers_pack_smaller_than_their_digits() {
        assert_eq!(Compact::new(b"31").len(), 1);
        assert_eq!(Compact::new(b"-8000").len(), 2);
        assert_eq!(Compact::new(b"1700000000").len(), 5);
    }
}
