//! The elements of Redis's listpack format, of which a stream's nodes are made. Each is a tag, the
//! data, and then the length of those two for readers that go backwards.

use keyloom_protocol::parse_integer;

/// The bytes of the integers that the tags from `0xf1` on introduce.
const INTEGER_WIDTHS: [usize; 4] = [2, 3, 4, 8];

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
        out.extend(back_length(out.len() - start));
    }
}

fn sign_extend(number: i64, bits: usize) -> i64 {
    number << (64 - bits) >> (64 - bits)
}

/// Seven bits a byte, highest first; all but the first byte have the top bit set.
#[inline]
fn back_length(len: usize) -> impl ExactSizeIterator<Item = u8> {
    let width = len.ilog2() as usize / 7 + 1;
    (0..width).map(move |at| (len >> (7 * (width - 1 - at))) as u8 & 0x7f | u8::from(at > 0) << 7)
}

/// Reads the elements in some bytes, and stops at one that is malformed.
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
            0xf0 => text(5, u32::from_le_bytes(*bytes[1..].first_chunk()?) as usize)?,
            tag => {
                let width = *INTEGER_WIDTHS.get(usize::from(tag - 0xf1))?;
                let number = bytes
                    .get(1..=width)?
                    .iter()
                    .rfold(0, |number, &byte| number << 8 | i64::from(byte));
                (Element::Integer(sign_extend(number, width * 8)), 1 + width)
            }
        };
        let trailer = back_length(len);
        // Redis, unlike Valkey, puts a zero before a length that exactly fills its groups of bits.
        let padding = usize::from(bytes.get(len) == Some(&0));
        let (written, rest) = bytes[len + padding..].split_at_checked(trailer.len())?;
        let agrees = trailer
            .zip(written)
            .all(|(expected, byte)| (expected ^ byte) & 0x7f == 0);
        self.0 = agrees.then_some(rest)?;
        Some(element)
    }
}
