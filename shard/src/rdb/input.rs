//! A cursor that reads lengths, strings and numbers.

use std::borrow::Cow;

use super::{Decoded, Fault};

/// LZF's longest copy is 264 bytes, and takes 3 to ask for.
const MAX_LZF_RATIO: u64 = 88;

#[derive(Debug, Clone)]
pub struct Input<'a> {
    rest: &'a [u8],
}

/// The first field of a string: its length, or which special form follows.
enum Prefix {
    Length(u64),
    Form(u8),
}

enum RawString<'a> {
    Plain(&'a [u8]),
    Integer(i64),
    Compressed { bytes: &'a [u8], full_len: u64 },
}

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    /// What has not been read.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    #[inline]
    pub fn bytes(&mut self, len: u64) -> Decoded<&'a [u8]> {
        let len = usize::try_from(len).unwrap_or(usize::MAX);
        match self.rest.split_off(..len) {
            Some(bytes) => Ok(bytes),
            None => Err(Fault::Truncated),
        }
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        let mut array = [0; N];
        array.copy_from_slice(self.bytes(N as u64)?);
        Ok(array)
    }

    #[inline]
    pub fn byte(&mut self) -> Decoded<u8> {
        self.array().map(|[byte]| byte)
    }

    /// A signed little-endian integer of 1 to 8 bytes.
    #[inline]
    pub fn signed(&mut self, width: usize) -> Decoded<i64> {
        let mut high = [0; 8];
        high[8 - width..].copy_from_slice(self.bytes(width as u64)?);
        Ok(i64::from_le_bytes(high) >> (64 - 8 * width))
    }

    #[inline]
    pub fn length(&mut self) -> Decoded<u64> {
        match self.prefix()? {
            Prefix::Length(length) => Ok(length),
            Prefix::Form(_) => Err(Fault::Corrupt("a length is malformed")),
        }
    }

    #[inline]
    pub fn string(&mut self) -> Decoded<Cow<'a, [u8]>> {
        Ok(match self.raw_string()? {
            RawString::Plain(bytes) => bytes.into(),
            RawString::Integer(number) => number.to_string().into_bytes().into(),
            RawString::Compressed { bytes, full_len } => decompress(bytes, full_len)?.into(),
        })
    }

    #[inline]
    pub fn skip_string(&mut self) -> Decoded {
        self.raw_string().map(drop)
    }

    #[inline]
    fn prefix(&mut self) -> Decoded<Prefix> {
        let first = self.byte()?;
        Ok(Prefix::Length(match first {
            0x00..0x40 => first.into(),
            0x40..0x80 => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            0x80 => u32::from_be_bytes(self.array()?).into(),
            0x81 => u64::from_be_bytes(self.array()?),
            0x82..0xc0 => return Err(Fault::Corrupt("a length is malformed")),
            0xc0.. => return Ok(Prefix::Form(first & 0x3f)),
        }))
    }

    #[inline]
    fn raw_string(&mut self) -> Decoded<RawString<'a>> {
        match self.prefix()? {
            Prefix::Length(len) => self.bytes(len).map(RawString::Plain),
            Prefix::Form(form @ 0..=2) => self.signed(1 << form).map(RawString::Integer),
            Prefix::Form(3) => {
                let (len, full_len) = (self.length()?, self.length()?);
                let bytes = self.bytes(len)?;
                Ok(RawString::Compressed { bytes, full_len })
            }
            Prefix::Form(_) => Err(Fault::Corrupt("a string has an unknown encoding")),
        }
    }
}

fn decompress(bytes: &[u8], full_len: u64) -> Decoded<Vec<u8>> {
    let plausible = full_len <= bytes.len() as u64 * MAX_LZF_RATIO;
    plausible
        .then(|| lzf_rust::decompress_into_vec(bytes, full_len as usize).ok())
        .flatten()
        .ok_or(Fault::Corrupt("a compressed string is damaged"))
}
