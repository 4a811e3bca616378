//! A connection's unsent replies: bytes, and long values that are sent from where they are stored.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::iter::once;
use std::ops::Range;

use keyloom_protocol::{Reply, Splices, Version};

use super::Stream;
use super::buffers::{Buffer, Spares};

const BLOBS_PER_WRITE: usize = 32;
/// What waits is set aside in stretches of at least this much. Each is freed once it is sent, and
/// none is copied to make room for more.
const STRETCH_BYTES: usize = 64 << 10;

/// A short copy may run this far past its end.
const SLOP_BYTES: usize = 64;

#[derive(Default)]
pub struct Output {
    /// They come before `last`.
    set_aside: VecDeque<Stretch>,
    /// Their unsent length, the memory of their buffers, and their blobs' length.
    set_aside_len: usize,
    set_aside_owned: usize,
    set_aside_shared: usize,
    last: Stretch,
}

impl Output {
    #[inline]
    pub fn len(&self) -> usize {
        self.set_aside_len + self.last.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.last.is_empty() && self.set_aside_len == 0
    }

    #[inline]
    pub fn owned_bytes(&self) -> usize {
        self.set_aside_owned + self.last.buffer.held_bytes()
    }

    /// The length of the values that it shares with keys, or with other clients.
    #[inline]
    pub fn shared_bytes(&self) -> usize {
        self.set_aside_shared + self.last.splices.bytes()
    }

    /// For appending.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        self.last.buffer.buffer()
    }

    /// Appends a part of a buffer of replies, with its blobs.
    #[inline(always)]
    pub fn append(&mut self, bytes: &[u8], splices: &Splices, range: Range<usize>) {
        if !splices.is_empty() {
            self.last.splice(splices, range.clone());
        }
        let mut reply = Reply::new(self.buffer(), Version::default());
        reply.raw_prefix(&bytes[range.start..], range.len());
    }

    /// Appends a whole buffer of replies, by taking it over if it is long.
    #[inline]
    pub fn adopt(&mut self, bytes: Vec<u8>, splices: Splices) {
        if bytes.len() < STRETCH_BYTES {
            return self.append(&bytes, &splices, 0..bytes.len());
        }
        self.set_last_aside();
        *self.buffer() = bytes;
        self.last.splices = splices;
    }

    /// Makes room for `len` more bytes, without copying many.
    pub fn reserve(&mut self, len: usize) {
        let buffer = self.buffer();
        if buffer.capacity() - buffer.len() < len + SLOP_BYTES
            && buffer.len() + len >= STRETCH_BYTES
        {
            self.set_last_aside();
            self.buffer()
                .reserve_exact((len + SLOP_BYTES).max(4 * STRETCH_BYTES));
        }
    }

    fn set_last_aside(&mut self) {
        let mut last = std::mem::take(&mut self.last);
        if !last.is_empty() {
            last.buffer.buffer().shrink_to_fit();
            self.set_aside_len += last.len();
            self.set_aside_owned += last.buffer.held_bytes();
            self.set_aside_shared += last.splices.bytes();
            self.set_aside.push_back(last);
        }
    }

    /// Takes back what was appended since the buffer's length was `mark`.
    pub fn truncate(&mut self, mark: usize) {
        self.buffer().truncate(mark);
        self.last.splices.truncate(mark);
    }

    #[inline]
    pub fn prepare(&mut self, spares: &mut Spares) {
        self.last.buffer.prepare(spares);
    }

    /// Gives up the memory of what has been sent.
    #[inline]
    pub fn settle(&mut self, spares: &mut Spares) {
        if self.last.buffer.len() >= STRETCH_BYTES {
            self.set_last_aside();
        }
        self.last.settle(spares);
    }

    /// Writes as much as the socket takes, and returns how much that was.
    #[inline]
    pub fn write_to(&mut self, stream: &mut dyn Stream) -> io::Result<usize> {
        let mut total = 0;
        while let Some(first) = self.set_aside.front_mut() {
            let shared_bytes = first.splices.bytes();
            let written = first.write_to(stream)?;
            self.set_aside_len -= written;
            self.set_aside_shared -= shared_bytes - first.splices.bytes();
            total += written;
            if !first.is_empty() {
                return Ok(total);
            }
            self.set_aside_owned -= first.buffer.held_bytes();
            self.set_aside.pop_front();
        }
        if !self.last.is_empty() {
            total += self.last.write_to(stream)?;
        }
        Ok(total)
    }
}

#[derive(Default)]
struct Stretch {
    buffer: Buffer,
    splices: Splices,
    /// How much of the first blob has gone.
    blob_sent: usize,
}

impl Stretch {
    #[inline]
    fn len(&self) -> usize {
        self.buffer.len() + self.splices.bytes() - self.blob_sent
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    #[inline(never)]
    fn splice(&mut self, source: &Splices, Range { start, end }: Range<usize>) {
        let base = self.buffer.buffer().len();
        for (at, blob) in source.from(start).take_while(|(at, _)| *at < end) {
            self.splices.push(base + at - start, blob.clone());
        }
    }

    /// See [`Buffer::settle`].
    #[inline]
    fn settle(&mut self, spares: &mut Spares) {
        let used = self.buffer.used();
        self.buffer.settle(spares);
        if self.splices.is_empty() {
            self.splices = Splices::default();
        } else if self.buffer.used() < used {
            self.splices.shift(used);
        }
    }

    #[inline]
    fn write_to(&mut self, stream: &mut dyn Stream) -> io::Result<usize> {
        if !self.splices.is_empty() {
            return self.write_spliced(stream);
        }
        let written = stream.write(self.buffer.unused())?;
        self.buffer.consume(written);
        Ok(written)
    }

    #[inline(never)]
    fn write_spliced(&mut self, stream: &mut dyn Stream) -> io::Result<usize> {
        let mut total = 0;
        while !self.is_empty() {
            let parts = self.parts().take(2 * BLOBS_PER_WRITE + 1);
            let mut parts: Vec<_> = parts.map(IoSlice::new).collect();
            let offered: usize = parts.iter().map(|part| part.len()).sum();
            let written = stream.write_parts(&mut parts)?;
            self.consume(written);
            total += written;
            if written < offered {
                break;
            }
        }
        Ok(total)
    }

    /// What is unsent, in order.
    fn parts(&self) -> impl Iterator<Item = &[u8]> {
        let (bytes, used) = (self.buffer.unused(), self.buffer.used());
        let blobs = self
            .splices
            .from(0)
            .map(move |(at, blob)| (at - used, &**blob));
        let (mut start, mut sent) = (0, self.blob_sent);
        blobs
            .chain(once((bytes.len(), &[][..])))
            .flat_map(move |(at, blob)| {
                let start = std::mem::replace(&mut start, at);
                [&bytes[start..at], &blob[std::mem::take(&mut sent)..]]
            })
            .filter(|part| !part.is_empty())
    }

    fn consume(&mut self, mut len: usize) {
        loop {
            let first = self.splices.from(0).next();
            let Some((at, blob_len)) = first.map(|(at, blob)| (*at, blob.len())) else {
                return self.buffer.consume(len);
            };
            let before = len.min(at - self.buffer.used());
            self.buffer.consume(before);
            self.blob_sent += len - before;
            let Some(beyond) = self.blob_sent.checked_sub(blob_len) else {
                return;
            };
            self.splices.remove_first();
            (self.blob_sent, len) = (0, beyond);
        }
    }
}

#[cfg(test)]
mod tests {
    use keyloom_protocol::Blob;

    use super::*;

    use crate::coordinator::Received;
    use crate::order::Batch;

    /// A socket that takes a few bytes at a time.
    struct Trickle(fastrand::Rng, Vec<u8>);

    impl Stream for Trickle {
        fn read(&mut self, _: &mut Vec<u8>) -> io::Result<Received> {
            Ok(Received::Drained)
        }

        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let len = bytes.len().min(self.0.usize(..60));
            self.1.extend_from_slice(&bytes[..len]);
            Ok(len)
        }
    }

    #[test]
    fn blobs_go_out_in_their_places_however_the_writes_are_cut() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut socket = Trickle(rng.fork(), Vec::new());
        let (mut output, mut expected) = (Output::default(), Vec::new());
        for _ in 0..2000 {
            let mut batch = Batch::default();
            let texts: Vec<_> = (0..3).map(|_| vec![rng.u8(..); rng.usize(1..30)]).collect();
            for text in &texts {
                let mut reply =
                    Reply::new(&mut batch.replies, Version::Resp2).sharing(&mut batch.splices);
                if rng.bool() {
                    reply.blob(&Blob::from(text.clone()));
                } else {
                    reply.bulk(text);
                }
                batch.reply_ends.push(batch.replies.len());
            }
            let (ops, mark) = (rng.usize(..2)..rng.usize(2..4), output.buffer().len());
            output.append(
                &batch.replies,
                &batch.splices,
                batch.reply_range(ops.clone()),
            );
            if rng.u8(..5) == 0 {
                output.truncate(mark);
            } else {
                let mut reply = Reply::new(&mut expected, Version::Resp2);
                texts[ops].iter().for_each(|text| reply.bulk(text));
            }
            if rng.u8(..10) == 0 {
                output.set_last_aside();
            }
            output.write_to(&mut socket).unwrap();
            output.settle(&mut Spares::default());
            assert_eq!(socket.1.len() + output.len(), expected.len());
        }
        while !output.is_empty() {
            output.write_to(&mut socket).unwrap();
        }
        assert!(socket.1 == expected);
        output.settle(&mut Spares::default());
        assert_eq!((output.owned_bytes(), output.shared_bytes()), (0, 0));
    }
}
