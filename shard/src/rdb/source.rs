//! Reading lengths, strings and numbers, from memory or from a stream.

use std::borrow::Cow;

use super::{Decoded, Fault, lzf};

/// No source holds fewer bytes than this at a time. It is enough for any number or LZF token.
pub const MIN_PEEK_BYTES: usize = 64;

/// Somewhere that encoded bytes come from. The strings that it lends live for `'a`.
pub trait Source<'a>: Sized {
    /// The next `len` bytes, or as many of them as the source holds at a time.
    fn peek(&mut self, len: u64) -> Decoded<&[u8]>;

    /// Moves past bytes that have been peeked at.
    fn advance(&mut self, len: usize);

    fn take(&mut self, len: u64) -> Decoded<Cow<'a, [u8]>>;

    #[inline]
    fn skip(&mut self, mut len: u64) -> Decoded {
        while len > 0 {
            let step = self.peek(len)?.len();
            self.advance(step);
            len -= step as u64;
        }
        Ok(())
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        const { assert!(N <= MIN_PEEK_BYTES) };
        let mut array = [0; N];
        array.copy_from_slice(self.peek(N as u64)?);
        self.advance(N);
        Ok(array)
    }

    #[inline]
    fn byte(&mut self) -> Decoded<u8> {
        self.array().map(|[byte]| byte)
    }

    /// A signed little-endian integer of 1 to 8 bytes.
    #[inline]
    fn signed(&mut self, width: usize) -> Decoded<i64> {
        let mut high = [0; 8];
        high[8 - width..].copy_from_slice(self.peek(width as u64)?);
        self.advance(width);
        Ok(i64::from_le_bytes(high) >> (64 - 8 * width))
    }

    #[inline]
    fn length(&mut self) -> Decoded<u64> {
        match prefix(self)? {
            Prefix::Length(length) => Ok(length),
            Prefix::Form(_) => Err(Fault::Corrupt("a length is malformed")),
        }
    }

    #[inline]
    fn string(&mut self) -> Decoded<Cow<'a, [u8]>> {
        string_head(self)?.read_on(self)
    }

    /// Steps over a string that is longer than `max_len`.
    fn short_string(&mut self, max_len: u64) -> Decoded<Option<Cow<'a, [u8]>>> {
        match string_head(self)? {
            StringHead::Plain {
                len: len @ full_len,
            }
            | StringHead::Compressed { len, full_len }
                if full_len > max_len =>
            {
                self.skip(len).map(|()| None)
            }
            head => head.read_on(self).map(Some),
        }
    }

    /// Returns the bytes that reading it would take, which for an integer are too few to count.
    #[inline]
    fn skip_string(&mut self) -> Decoded<u64> {
        match string_head(self)? {
            StringHead::Plain { len } => self.skip(len).map(|()| len),
            StringHead::Integer(_) => Ok(0),
            StringHead::Compressed { len, full_len } => self.skip(len).map(|()| full_len),
        }
    }
}

/// The first field of a string: its length, or which special form follows.
enum Prefix {
    Length(u64),
    Form(u8),
}

/// All of a string but the `len` bytes that follow.
enum StringHead {
    Plain { len: u64 },
    Integer(i64),
    Compressed { len: u64, full_len: u64 },
}

impl StringHead {
    #[inline]
    fn read_on<'a>(self, input: &mut impl Source<'a>) -> Decoded<Cow<'a, [u8]>> {
        Ok(match self {
            Self::Plain { len } => input.take(len)?,
            Self::Integer(number) => number.to_string().into_bytes().into(),
            Self::Compressed { len, full_len } => lzf::expand(input, len, full_len)?.into(),
        })
    }
}

#[inline]
fn prefix<'a>(input: &mut impl Source<'a>) -> Decoded<Prefix> {
    let first = input.byte()?;
    Ok(Prefix::Length(match first {
        0x00..0x40 => first.into(),
        0x40..0x80 => u16::from_be_bytes([first & 0x3f, input.byte()?]).into(),
        0x80 => u32::from_be_bytes(input.array()?).into(),
        0x81 => u64::from_be_bytes(input.array()?),
        0x82..0xc0 => return Err(Fault::Corrupt("a length is malformed")),
        0xc0.. => return Ok(Prefix::Form(first & 0x3f)),
    }))
}

#[inline]
fn string_head<'a>(input: &mut impl Source<'a>) -> Decoded<StringHead> {
    match prefix(input)? {
        Prefix::Length(len) => Ok(StringHead::Plain { len }),
        Prefix::Form(form @ 0..=2) => input.signed(1 << form).map(StringHead::Integer),
        Prefix::Form(3) => Ok(StringHead::Compressed {
            len: input.length()?,
            full_len: input.length()?,
        }),
        Prefix::Form(_) => Err(Fault::Corrupt("a string has an unknown encoding")),
    }
}

/// Room for exactly one string. It becomes resident only as it is filled, and is never moved.
pub(super) fn room_for(len: u64) -> Decoded<Vec<u8>> {
    let mut bytes = Vec::new();
    let reserved = bytes.try_reserve_exact(usize::try_from(len).unwrap_or(usize::MAX));
    reserved.or(Err(Fault::Corrupt("a string is too long to hold")))?;
    Ok(bytes)
}
