//! A run of a list's elements in one block, with spare room at either end.
//!
//! The block starts with three numbers: where the elements start, where they end, and how many
//! they are.

use std::ops::Range;

use super::End;
use super::frame::{self, Framed, Frames};
use crate::value::shareable::Block;
use crate::value::{Element, block_bytes};

pub const HEADER_LEN: usize = 12;
/// A block may always be this much larger than it need be.
const LEEWAY_BYTES: usize = 256;

#[derive(Debug, Clone, Default)]
pub struct Node(Box<[u8]>);

impl Block for Node {
    fn duplicate(&self) -> Self {
        self.clone()
    }
}

impl Node {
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
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Element<'_>> + Clone {
        Frames(self.run()).map(frame::element)
    }

    /// The elements from `index` on, found from the nearer end.
    pub fn iter_from(&self, index: usize) -> impl Iterator<Item = Element<'_>> {
        Frames(self.runs_around(index).1).map(frame::element)
    }

    #[inline]
    fn runs_around(&self, index: usize) -> (&[u8], &[u8]) {
        let (run, mut rest) = (self.run(), Frames(self.run()));
        if index <= self.len() / 2 {
            (0..index).for_each(|_| _ = rest.next());
            run.split_at(run.len() - rest.0.len())
        } else {
            (index..self.len()).for_each(|_| _ = rest.next_back());
            run.split_at(rest.0.len())
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, element: Framed) {
        let size = element.size();
        if self.room(end) < size {
            self.make_room(end, size);
        }
        let (run, len) = self.header();
        let (at, run) = match end {
            End::Head => (run.start - size, run.start - size..run.end),
            End::Tail => (run.end, run.start..run.end + size),
        };
        element.write(&mut self.0[at..at + size]);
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

    /// The room is what the allocator would round the block up by, so it grows by a quarter at most
    /// and costs nothing. A run that is used at both ends could be copied at every push that way,
    /// so it gets a little more, and its other end keeps some.
    fn make_room(&mut self, end: End, size: usize) {
        let other_room = self.room(end.opposite());
        let spare = if other_room > 0 { self.size() / 16 } else { 0 };
        let kept = other_room.min(spare / 2);
        let taken = HEADER_LEN + self.size() + kept;
        let room = block_bytes(taken + size + spare) - taken;
        let (front_room, back_room) = match end {
            End::Head => (room, kept),
            End::Tail => (kept, room),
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
        if self.size() * 2 + LEEWAY_BYTES < self.heap_bytes() {
            self.shrink_to_fit();
        }
    }

    pub fn shrink_to_fit(&mut self) {
        if block_bytes(HEADER_LEN + self.size()) < self.heap_bytes() {
            *self = Self::build(0, &[self.run()], 0, self.len());
        }
    }

    /// Puts `element` in place of those at `indexes`, which may be none.
    pub fn splice(&mut self, indexes: Range<usize>, element: Framed) {
        let (before, after) = self.runs_around(indexes.start);
        let mut after = Frames(after);
        indexes.clone().for_each(|_| _ = after.next());
        let (offset, size) = (before.len(), element.size());
        let start = self.header().0.start + offset;
        if offset + size + after.0.len() == self.size() && indexes.len() == 1 {
            return element.write(&mut self.0[start..start + size]);
        }
        let mut middle = vec![0; size];
        element.write(&mut middle);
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
