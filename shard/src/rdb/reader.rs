//! A source that streams its bytes through a buffer of fixed size, and sums them as they pass.

use std::borrow::Cow;
use std::io::{ErrorKind, Read};
use std::ops::Range;

use super::source::{MIN_PEEK_BYTES, room_for};
use super::{Checksum, Decoded, Fault, Source, Version};

pub struct Reader<R> {
    stream: R,
    /// No length that reaches past this is believed.
    max_bytes: u64,
    buffer: Box<[u8]>,
    unread: Range<usize>,
    /// Of all that came before the buffer's first byte.
    checksum: Checksum,
    forgotten_bytes: u64,
}

impl<R: Read> Reader<R> {
    pub fn new(stream: R, max_bytes: u64, buffer_bytes: usize) -> Self {
        Self {
            stream,
            max_bytes,
            buffer: vec![0; buffer_bytes.max(MIN_PEEK_BYTES)].into(),
            unread: 0..0,
            checksum: Checksum::default(),
            forgotten_bytes: 0,
        }
    }

    /// The bytes that come next, as far as they are in memory.
    #[inline]
    pub fn buffered(&self) -> &[u8] {
        &self.buffer[self.unread.clone()]
    }

    /// How many bytes it has moved past.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.forgotten_bytes + self.unread.start as u64
    }

    /// Reads the checksum that follows a file's last item, unless its writer left that out.
    pub fn verify(&mut self, version: Version) -> Decoded {
        if version < Version::CHECKSUMMED {
            return Ok(());
        }
        self.forget_read();
        let sum = self.checksum.after(&[]);
        match u64::from_le_bytes(self.array()?) {
            stated if stated == 0 || stated == sum => Ok(()),
            _ => Err(Fault::Corrupt("the checksum does not match the content")),
        }
    }

    /// Returns false if no more is buffered than before: the buffer was full, or the stream is over.
    #[cold]
    pub fn refill(&mut self) -> Decoded<bool> {
        self.forget_read();
        let old_end = self.unread.end;
        while self.unread.end < self.buffer.len() {
            match self.stream.read(&mut self.buffer[self.unread.end..]) {
                Ok(0) => break,
                Ok(len) => self.unread.end += len,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Fault::Unreadable(error.to_string().into())),
            }
        }
        Ok(self.unread.end > old_end)
    }

    fn forget_read(&mut self) {
        self.checksum.add(&self.buffer[..self.unread.start]);
        self.forgotten_bytes = self.offset();
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
    }
}

impl<R: Read> Source<'static> for Reader<R> {
    #[inline]
    fn peek(&mut self, len: u64) -> Decoded<&[u8]> {
        if len > self.max_bytes.saturating_sub(self.offset()) {
            return Err(Fault::Truncated);
        }
        let len = len.min(self.buffer.len() as u64) as usize;
        if self.unread.len() < len {
            self.refill()?;
        }
        match self.buffered().get(..len) {
            Some(bytes) => Ok(bytes),
            None => Err(Fault::Truncated),
        }
    }

    #[inline]
    fn advance(&mut self, len: usize) {
        self.unread.start += len;
    }

    #[inline]
    fn take(&mut self, len: u64) -> Decoded<Cow<'static, [u8]>> {
        self.peek(len)?;
        let mut bytes = room_for(len)?;
        while (bytes.len() as u64) < len {
            let part = self.peek(len - bytes.len() as u64)?;
            bytes.extend_from_slice(part);
            let step = part.len();
            self.advance(step);
        }
        Ok(bytes.into())
    }
}
