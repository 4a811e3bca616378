//! A source whose bytes are all in memory, so that its strings need no copy.

use std::borrow::Cow;

use super::{Decoded, Fault, Source};

#[derive(Debug, Clone)]
pub struct Input<'a> {
    rest: &'a [u8],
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
}

impl<'a> Source<'a> for Input<'a> {
    #[inline]
    fn peek(&mut self, len: u64) -> Decoded<&[u8]> {
        self.clone().bytes(len)
    }

    #[inline]
    fn advance(&mut self, len: usize) {
        self.rest = &self.rest[len..];
    }

    #[inline]
    fn take(&mut self, len: u64) -> Decoded<Cow<'a, [u8]>> {
        self.bytes(len).map(Cow::Borrowed)
    }
}
