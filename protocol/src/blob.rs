//! Long strings, which go from a request to a key and on to a socket without being copied.

use std::collections::VecDeque;
use std::ops::{Deref, Range};
use std::sync::Arc;

/// An unchanging string with shared owners. It keeps the whole buffer that it arrived in, and unlike
/// the `bytes` crate's type it can tell what that costs.
#[derive(Debug, Clone)]
pub struct Blob(Arc<(Vec<u8>, Range<usize>)>);

impl Blob {
    pub(crate) fn within(buffer: Vec<u8>, range: Range<usize>) -> Self {
        Self(Arc::new((buffer, range)))
    }

    pub(crate) fn buffer(&self) -> &[u8] {
        &self.0.0
    }

    pub fn capacity(&self) -> usize {
        self.0.0.capacity()
    }

    /// Whether it has another owner.
    pub fn is_shared(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// Replaces the string with one of the same length, unless it has another owner.
    pub fn overwrite(&mut self, bytes: &[u8]) -> bool {
        let own = Arc::get_mut(&mut self.0).filter(|(_, range)| range.len() == bytes.len());
        own.map(|(buffer, range)| buffer[range.clone()].copy_from_slice(bytes))
            .is_some()
    }

    /// The buffer, unless it has another owner.
    pub fn into_buffer(self) -> Option<Vec<u8>> {
        Arc::into_inner(self.0).map(|(buffer, _)| buffer)
    }

    /// The string, to edit. It allocates only if there is another owner.
    pub fn into_vec(self) -> Vec<u8> {
        match Arc::try_unwrap(self.0) {
            Ok((mut buffer, range)) => {
                buffer.truncate(range.end);
                buffer.drain(..range.start);
                buffer
            }
            Err(shared) => Self(shared).to_vec(),
        }
    }
}

impl From<Vec<u8>> for Blob {
    fn from(bytes: Vec<u8>) -> Self {
        let range = 0..bytes.len();
        Self::within(bytes, range)
    }
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0.0[self.0.1.clone()]
    }
}

/// The blobs that belong in a buffer of replies, each with the position that it comes before. A
/// blob's header and line end are in the buffer, so it never stands at either end of a reply.
#[derive(Debug, Default)]
pub struct Splices {
    blobs: VecDeque<(usize, Blob)>,
    bytes: usize,
}

impl Splices {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.blobs.is_empty()
    }

    /// The length of all the blobs together.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// `position` is past that of every other.
    pub fn push(&mut self, position: usize, blob: Blob) {
        self.bytes += blob.len();
        self.blobs.push_back((position, blob));
    }

    /// Those from `position` on.
    pub fn from(&self, position: usize) -> impl Iterator<Item = &(usize, Blob)> {
        let first = self.blobs.partition_point(|&(at, _)| at < position);
        self.blobs.range(first..)
    }

    pub fn remove_first(&mut self) {
        self.bytes -= self.blobs.pop_front().map_or(0, |(_, blob)| blob.len());
    }

    /// Follows the buffer in being cut to `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        while let Some((_, blob)) = self.blobs.pop_back_if(|&mut (at, _)| at >= len) {
            self.bytes -= blob.len();
        }
    }

    /// Follows the buffer in losing its first `len` bytes, which no blob is among.
    pub fn shift(&mut self, len: usize) {
        self.blobs.iter_mut().for_each(|(at, _)| *at -= len);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn editing_a_blob_leaves_its_other_owners_alone() {
        let blob = Blob::within(b"<text>".to_vec(), 1..5);
        let mut edited = blob.clone().into_vec();
        edited[0] = b'n';
        assert_eq!((&edited[..], &blob[..]), (&b"next"[..], &b"text"[..]));
        assert_eq!(blob.into_vec(), b"text");
    }
}
