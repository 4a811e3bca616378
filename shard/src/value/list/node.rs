//! A run of a list's elements in one block, with spare room at either end.
//!
//! The block starts with three numbers: where the elements start, where they end, and how many
//! they are. Each element has its length on both sides, so the run can be walked both ways.

use std::ops::Range;

use super::End;
use crate::value::block_bytes;
use crate::value::shareable::Block;

const HEADER_LEN: usize = 12;
/// A length below this is one byte. Any other is four bytes, with this on the outer side.
const LONG: u8 = u8::MAX;
const LONG_FRAME_LEN: usize = 5;
/// A run shorter than this gets no spare room: copying it is cheap, and there may be millions.
const TIGHT_BYTES: usize = 64;
const MAX_ROOM: usize = 16 << 10;

#[derive(Debug, Clone, Default)]
pub struct Node(Box<[u8]>);

impl Block for Node {
    fn duplicate(&self) -> Self {
        self.clone()
    }
}

impl Node {
    /// The bytes that `element` takes in a node.
    #[inline]
    pub fn size_of(element: &[u8]) -> usize {
        element.len() + 2 * frame_len(element)
    }

    /// Joins runs that hold `len` elements in all, between the given amounts of room.
    fn build(front_room: usize, runs: &[&[u8]], back_room: usize, len: usize) -> Self {
        let start = HEADER_LEN + front_room;
        let end = start + runs.iter().map(|run| run.len()).sum::<usize>();
        let mut block = Vec::with_capacity(end + back_room);
        block.resize(start, 0);
        runs.iter().for_each(|run| block.extend_from_slice(run));
        block.resize(end + back_room, 0);
        let mut node = Self(block.into());
        node.set_header(start..end, len);
        node
    }

    /// The inverse of [`Self::len`] and [`Self::run`].
    #[inline]
    pub fn from_run(len: usize, run: &[u8]) -> Self {
        Self::build(0, &[run], 0, len)
    }

    /// The elements, as they are framed.
    #[inline]
    pub fn run(&self) -> &[u8] {
        &self.0[self.header().0]
    }

    #[inline]
    fn header(&self) -> (Range<usize>, usize) {
        let Some(header) = self.0.first_chunk::<HEADER_LEN>() else {
            return (0..0, 0);
        };
        let number = |index: usize| u32::from_ne_bytes(header.as_chunks().0[index]) as usize;
        (number(0)..number(1), number(2))
    }

    #[inline]
    fn set_header(&mut self, run: Range<usize>, len: usize) {
        let numbers = [run.start, run.end, len].map(|number| (number as u32).to_ne_bytes());
        self.0[..HEADER_LEN].copy_from_slice(numbers.as_flattened());
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.header().1
    }

    /// The bytes that the elements take.
    #[inline]
    pub fn size(&self) -> usize {
        self.header().0.len()
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        block_bytes(self.0.len())
    }

    #[inline]
    pub fn iter(&self) -> Elements<'_> {
        Elements(self.run())
    }

    /// The elements from `index` on, found from the nearer end.
    pub fn iter_from(&self, index: usize) -> Elements<'_> {
        Elements(self.runs_around(index).1)
    }

    #[inline]
    fn runs_around(&self, index: usize) -> (&[u8], &[u8]) {
        let (run, mut rest) = (self.run(), self.iter());
        if index <= self.len() / 2 {
            (0..index).for_each(|_| _ = rest.next());
            run.split_at(run.len() - rest.0.len())
        } else {
            (index..self.len()).for_each(|_| _ = rest.next_back());
            run.split_at(rest.0.len())
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8]) {
        let size = Self::size_of(element);
        if self.room(end) < size {
            self.make_room(end, size);
        }
        let (run, len) = self.header();
        let (at, run) = match end {
            End::Head => (run.start - size, run.start - size..run.end),
            End::Tail => (run.end, run.start..run.end + size),
        };
        write_element(&mut self.0[at..at + size], element);
        self.set_header(run, len + 1);
    }

    #[inline]
    fn room(&self, end: End) -> usize {
        let run = self.header().0;
        match end {
            End::Head => run.start.saturating_sub(HEADER_LEN),
            End::Tail => self.0.len() - run.end,
        }
    }

    /// The other end keeps some of its room, so that pushes at both ends in turn stay cheap.
    fn make_room(&mut self, end: End, size: usize) {
        let spare = match self.size() {
            ..TIGHT_BYTES => 0,
            size => (size / 2).min(MAX_ROOM),
        };
        let (front_room, back_room) = match end {
            End::Head => (size + spare, self.room(End::Tail).min(spare)),
            End::Tail => (self.room(End::Head).min(spare), size + spare),
        };
        *self = Self::build(front_room, &[self.run()], back_room, self.len());
    }

    /// Drops `count` elements, of which there must be so many.
    #[inline]
    pub fn discard(&mut self, end: End, count: usize) {
        let (run, len) = self.header();
        let run = match end {
            End::Head => run.start + self.runs_around(count).0.len()..run.end,
            End::Tail => run.start..run.start + self.runs_around(len - count).0.len(),
        };
        self.set_header(run, len - count);
        if (self.size() + TIGHT_BYTES) * 4 < self.heap_bytes() {
            self.shrink_to_fit();
        }
    }

    pub fn shrink_to_fit(&mut self) {
        if HEADER_LEN + self.size() < self.heap_bytes() {
            *self = Self::build(0, &[self.run()], 0, self.len());
        }
    }

    /// Puts `element` in place of those at `indexes`, which may be none.
    pub fn splice(&mut self, indexes: Range<usize>, element: &[u8]) {
        let (before, after) = self.runs_around(indexes.start);
        let mut after = Elements(after);
        indexes.clone().for_each(|_| _ = after.next());
        let (offset, size) = (before.len(), Self::size_of(element));
        let start = self.header().0.start + offset;
        if offset + size + after.0.len() == self.size() && indexes.len() == 1 {
            return write_element(&mut self.0[start..start + size], element);
        }
        let mut middle = vec![0; size];
        write_element(&mut middle, element);
        let len = self.len() - indexes.len() + 1;
        *self = Self::build(0, &[before, &middle, after.0], 0, len);
    }

    pub fn halves(&self) -> [Self; 2] {
        let middle = self.len() / 2;
        let (front, back) = self.runs_around(middle);
        [(front, middle), (back, self.len() - middle)].map(|(run, len)| Self::from_run(len, run))
    }

    pub fn joined(&self, next: &Self) -> Self {
        let len = self.len() + next.len();
        Self::build(0, &[self.run(), next.run()], 0, len)
    }
}

#[inline]
fn frame_len(element: &[u8]) -> usize {
    if element.len() < LONG.into() {
        1
    } else {
        LONG_FRAME_LEN
    }
}

/// `out` is exactly the element's size.
#[inline]
fn write_element(out: &mut [u8], element: &[u8]) {
    let (frame_len, last) = (frame_len(element), out.len() - 1);
    let outer = element.len().min(LONG.into()) as u8;
    (out[0], out[last]) = (outer, outer);
    if outer == LONG {
        let len = (element.len() as u32).to_ne_bytes();
        out[1..LONG_FRAME_LEN].copy_from_slice(&len);
        out[last - len.len()..last].copy_from_slice(&len);
    }
    out[frame_len..][..element.len()].copy_from_slice(element);
}

#[derive(Debug, Clone)]
pub struct Elements<'a>(&'a [u8]);

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (frame_len, len) = match *self.0 {
            [] => return None,
            [LONG, a, b, c, d, ..] => (LONG_FRAME_LEN, u32::from_ne_bytes([a, b, c, d]) as usize),
            [len, ..] => (1, len.into()),
        };
        let (framed, rest) = self.0.split_at(len + 2 * frame_len);
        self.0 = rest;
        Some(&framed[frame_len..frame_len + len])
    }
}

impl DoubleEndedIterator for Elements<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (frame_len, len) = match *self.0 {
            [] => return None,
            [.., a, b, c, d, LONG] => (LONG_FRAME_LEN, u32::from_ne_bytes([a, b, c, d]) as usize),
            [.., len] => (1, len.into()),
        };
        let (rest, framed) = self.0.split_at(self.0.len() - len - 2 * frame_len);
        self.0 = rest;
        Some(&framed[frame_len..frame_len + len])
    }
}
