//! The elements of Redis's listpack format, of which a stream's nodes are made. Each is a tag, the
//! data, and then the length of those two for readers that go backwards.

use keyloom_protocol::parse_integer;

use crate::settings::Dialect;

/// The bytes of the integers that the tags from `0xf1` on introduce.
const INTEGER_WIDTHS: [usize; 4] = [2, 3, 4, 8];
/// The tag and the length of a string of 4,096 bytes or more.
const LONG_HEADER_LEN: usize = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Element<'a> {
    Integer(i64),
    Text(&'a [u8]),
}

impl<'a> Element<'a> {
    /// The shortest form of a client's word.
    pub fn of(word: &'a [u8]) -> Self {
        parse_integer(word).map_or(Self::Text(word), Self::Integer)
    }

    pub fn text<'s>(self, digits: &'s mut itoa::Buffer) -> &'s [u8]
    where
        'a: 's,
    {
        match self {
            Self::Integer(number) => digits.format(number).as_bytes(),
            Self::Text(text) => text,
        }
    }

    pub fn write(self, out: &mut Vec<u8>) {
        let start = out.len();
        match self {
            Self::Integer(number @ 0..128) => out.push(number as u8),
            Self::Integer(number @ -4096..4096) => {
                out.extend((0xc000 | number as u16 & 0x1fff).to_be_bytes())
            }
            Self::Integer(number) => {
                let fits = |width: &usize| sign_extend(number, width * 8) == number;
                let kind = INTEGER_WIDTHS.iter().position(fits).unwrap_or(3);
                out.push(0xf1 + kind as u8);
                out.extend(&number.to_le_bytes()[..INTEGER_WIDTHS[kind]]);
            }
            Self::Text(text) => {
                match text.len() {
                    len @ ..64 => out.push(0x80 | len as u8),
                    len @ ..4096 => out.extend((0xe000 | len as u16).to_be_bytes()),
                    len => {
                        out.push(0xf0);
                        out.extend((len as u32).to_le_bytes());
                    }
                }
                out.extend(text);
            }
        }
        out.extend(back_length(out.len() - start, Dialect::Valkey));
    }

    /// Its length without the back-length, if the dialects write that differently.
    pub(super) fn disputed_len(self) -> Option<usize> {
        let Self::Text(text) = self else { return None };
        let len = LONG_HEADER_LEN + text.len();
        matches!(len, 0x3fff | 0x1f_ffff | 0xfff_ffff).then_some(len)
    }
}

fn sign_extend(number: i64, bits: usize) -> i64 {
    number << (64 - bits) >> (64 - bits)
}

/// Seven bits a byte, highest first; all but the first byte have the top bit set.
#[inline]
pub(super) fn back_length(len: usize, dialect: Dialect) -> impl ExactSizeIterator<Item = u8> {
    let widens_early = dialect != Dialect::Valkey && len > 0x7f;
    let width = (len + usize::from(widens_early)).ilog2() as usize / 7 + 1;
    (0..width).map(move |at| (len >> (7 * (width - 1 - at))) as u8 & 0x7f | u8::from(at > 0) << 7)
}

/// Reads the elements in some bytes, in either dialect, and stops at one that is malformed.
#[derive(Debug, Clone, Copy)]
pub struct Elements<'a>(pub &'a [u8]);

impl<'a> Elements<'a> {
    #[inline]
    pub fn integer(&mut self) -> Option<i64> {
        match self.next()? {
            Element::Integer(number) => Some(number),
            Element::Text(_) => None,
        }
    }

    #[inline]
    pub fn length(&mut self) -> Option<usize> {
        usize::try_from(self.integer()?).ok()
    }

    /// Takes the next `count` elements as a reader of their own.
    #[inline]
    pub fn split_off(&mut self, count: usize) -> Option<Self> {
        let all = self.0;
        for _ in 0..count {
            self.next()?;
        }
        Some(Self(&all[..all.len() - self.0.len()]))
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        let bytes = self.0;
        let text =
            |at: usize, len: usize| Some((Element::Text(bytes.get(at..at + len)?), at + len));
        let first_two = || bytes.first_chunk().copied().map(u16::from_be_bytes);
        let (element, len) = match *bytes.first()? {
            tag @ ..0x80 => (Element::Integer(tag.into()), 1),
            tag @ 0x80..0xc0 => text(1, usize::from(tag & 0x3f))?,
            0xc0..0xe0 => (Element::Integer(sign_extend(first_two()?.into(), 13)), 2),
            0xe0..0xf0 => text(2, usize::from(first_two()? & 0xfff))?,
            0xf0 => text(
                LONG_HEADER_LEN,
                u32::from_le_bytes(*bytes[1..].first_chunk()?) as usize,
            )?,
            tag => {
                let width = *INTEGER_WIDTHS.get(usize::from(tag - 0xf1))?;
                let number = bytes
                    .get(1..=width)?
                    .iter()
                    .rfold(0, |number, &byte| number << 8 | i64::from(byte));
                (Element::Integer(sign_extend(number, width * 8)), 1 + width)
            }
        };
        // Only Redis's extra byte is ever zero.
        let dialect = match bytes.get(len)? {
            0 => Dialect::Redis,
            _ => Dialect::Valkey,
        };
        let trailer = back_length(len, dialect);
        let (written, rest) = bytes[len..].split_at_checked(trailer.len())?;
        self.0 = trailer.eq(written.iter().copied()).then_some(rest)?;
        Some(element)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An element's length, then its back-length in Redis and in Valkey.
    const BACK_LENGTHS: [(usize, &[u8], &[u8]); 11] = [
        (127, b"\x7f", b"\x7f"),
        (128, b"\x01\x80", b"\x01\x80"),
        (16_382, b"\x7f\xfe", b"\x7f\xfe"),
        (16_383, b"\0\xff\xff", b"\x7f\xff"),
        (16_384, b"\x01\x80\x80", b"\x01\x80\x80"),
        (2_097_150, b"\x7f\xff\xfe", b"\x7f\xff\xfe"),
        (2_097_151, b"\0\xff\xff\xff", b"\x7f\xff\xff"),
        (2_097_152, b"\x01\x80\x80\x80", b"\x01\x80\x80\x80"),
        (268_435_454, b"\x7f\xff\xff\xfe", b"\x7f\xff\xff\xfe"),
        (268_435_455, b"\0\xff\xff\xff\xff", b"\x7f\xff\xff\xff"),
        (
            268_435_456,
            b"\x01\x80\x80\x80\x80",
            b"\x01\x80\x80\x80\x80",
        ),
    ];

    /// The string is zeroes that are never touched, so even the longest takes no memory.
    fn long_element(len: usize, trailer: &[u8]) -> Vec<u8> {
        let mut bytes = vec![0; len + trailer.len()];
        bytes[0] = 0xf0;
        bytes[1..LONG_HEADER_LEN].copy_from_slice(&((len - LONG_HEADER_LEN) as u32).to_le_bytes());
        bytes[len..].copy_from_slice(trailer);
        bytes
    }

    #[test]
    fn each_dialects_back_length_is_written_and_read() {
        for (len, redis, valkey) in BACK_LENGTHS {
            for (dialect, trailer) in [(Dialect::Redis, redis), (Dialect::Valkey, valkey)] {
                assert_eq!(Vec::from_iter(back_length(len, dialect)), trailer);
                let bytes = long_element(len, trailer);
                let mut elements = Elements(&bytes);
                let disputed = elements.next().unwrap().disputed_len();
                assert_eq!(disputed, (redis != valkey).then_some(len));
                assert!(elements.0.is_empty());
            }
        }
    }

    #[test]
    fn a_back_length_of_neither_dialect_is_refused() {
        for (len, trailer) in [
            (127, &b"\0\xff"[..]),
            (16_382, b"\0\xff\xfe"),
            (16_383, b"\0\x7f\xff"),
            (16_383, b"\x7f\x7f"),
        ] {
            assert!(Elements(&long_element(len, trailer)).next().is_none());
        }
    }
}
