//! A flat sequence of byte strings in one block of exactly their size: the form that small hashes,
//! sets and sorted sets take.
//!
//! The block starts with the number of items and their width. A width of 0 means that each item
//! follows its own length; otherwise all are that long, and have no prefix.
//!
//! One long item makes Redis turn a collection into a table, whose fixed cost is high for a few
//! items. Here the block is marked as *outgrown*: it is reported as a table, and becomes one later.

use std::ops::Range;

const WIDTH_AT: usize = 4;
const HEADER_LEN: usize = 5;
/// A bit of the width's byte.
const OUTGROWN: u8 = 0x80;
/// An outgrown block stays within these, so that a search or a change costs little more than a table's.
const MAX_OUTGROWN_BYTES: usize = 4096;
const MAX_OUTGROWN_ITEMS: usize = 64;
/// Lengths below these take one byte; these announce a length of two bytes, and of four.
const MEDIUM: u8 = 254;
const LONG: u8 = 255;

#[derive(Debug, Clone, Default)]
pub struct Packed(Box<[u8]>);

/// Where an item starts. It holds until the next change.
#[derive(Debug, Clone, Copy)]
pub struct Place(usize);

impl Packed {
    /// An empty sequence whose items will all be `width` bytes long, and found in constant time.
    pub fn with_width(width: u8) -> Self {
        Self([0, 0, 0, 0, width].into())
    }

    /// The inverse of [`Self::len`] and [`Self::body`].
    #[inline]
    pub fn from_body(len: usize, body: &[u8]) -> Self {
        let mut block = Vec::with_capacity(WIDTH_AT + body.len());
        block.extend_from_slice(&(len as u32).to_le_bytes());
        block.extend_from_slice(body);
        Self(block.into())
    }

    /// All of the block but the number of items; `None` if it has no block yet.
    #[inline]
    pub fn body(&self) -> Option<&[u8]> {
        self.0.get(WIDTH_AT..)
    }

    #[inline]
    pub fn width(&self) -> usize {
        self.0
            .get(WIDTH_AT)
            .map_or(0, |&width| (width & !OUTGROWN).into())
    }

    #[inline]
    pub fn is_outgrown(&self) -> bool {
        self.0
            .get(WIDTH_AT)
            .is_some_and(|width| width & OUTGROWN != 0)
    }

    /// Whether it may take `bytes` more. `outgrows` says that they are too long for Redis to pack.
    #[inline]
    pub fn has_room(&self, bytes: usize, outgrows: bool) -> bool {
        !(outgrows || self.is_outgrown())
            || (self.len() < MAX_OUTGROWN_ITEMS && self.0.len() + bytes <= MAX_OUTGROWN_BYTES)
    }

    /// Follows the change that [`Self::has_room`] was asked about.
    #[inline]
    pub fn note_outgrown(&mut self, outgrows: bool) {
        if outgrows {
            self.0[WIDTH_AT] |= OUTGROWN;
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        let count = self.0.first_chunk();
        count.map_or(0, |&count| u32::from_le_bytes(count) as usize)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        super::block_bytes(self.0.len())
    }

    #[inline]
    pub fn iter(&self) -> Items<'_> {
        Items {
            block: &self.0,
            at: HEADER_LEN,
            left: self.len(),
            width: self.width(),
        }
    }

    /// The items two by two.
    pub fn pairs(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> + Clone {
        let mut items = self.iter();
        (0..self.len() / 2).map(move |_| (items.step(), items.step()))
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.iter().nth(index)
    }

    /// Adds `items` at the end.
    pub fn push(&mut self, items: &[&[u8]]) {
        self.splice(Place(self.0.len().max(HEADER_LEN)), 0, items);
    }

    /// Adds `items` before the one at `index`.
    pub fn insert(&mut self, index: usize, items: &[&[u8]]) {
        self.splice(self.place_of(index), 0, items);
    }

    pub fn remove(&mut self, indexes: Range<usize>) {
        self.splice(self.place_of(indexes.start), indexes.len(), &[]);
    }

    /// Replaces `removed` items, starting at `place`, with `items`.
    pub fn splice(&mut self, Place(start): Place, removed: usize, items: &[&[u8]]) {
        let (width, count) = (self.width(), self.len() - removed + items.len());
        let mut rest = self.iter();
        rest.at = start;
        rest.pass(removed);
        let old_end = rest.at;
        let size = |item: &&[u8]| prefix_len(item.len(), width) + item.len();
        let new_end = start + items.iter().map(size).sum::<usize>();
        if new_end != old_end || self.0.is_empty() {
            let mut block = std::mem::take(&mut self.0).into_vec();
            let old_len = block.len().max(HEADER_LEN);
            let new_len = old_len - old_end + new_end;
            block.reserve_exact(new_len.saturating_sub(block.len()));
            block.resize(old_len.max(new_len), 0);
            block.copy_within(old_end..old_len, new_end);
            block.truncate(new_len);
            self.0 = block.into();
        }
        self.0[..WIDTH_AT].copy_from_slice(&(count as u32).to_le_bytes());
        let mut at = start;
        for item in items {
            at += write_item(&mut self.0[at..], item, width);
        }
    }

    pub fn place_of(&self, index: usize) -> Place {
        let mut items = self.iter();
        items.pass(index);
        items.place()
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Packed {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let items: Vec<T> = items.into_iter().collect();
        let mut packed = Self::default();
        packed.push(&items.iter().map(T::as_ref).collect::<Vec<_>>());
        packed
    }
}

#[inline]
fn prefix_len(len: usize, width: usize) -> usize {
    match len {
        _ if width > 0 => 0,
        len if len < MEDIUM.into() => 1,
        ..=0xffff => 3,
        _ => 5,
    }
}

/// Returns how many bytes it wrote.
#[inline]
fn write_item(out: &mut [u8], item: &[u8], width: usize) -> usize {
    debug_assert!(width == 0 || width == item.len());
    let prefix_len = prefix_len(item.len(), width);
    match prefix_len {
        0 => {}
        1 => out[0] = item.len() as u8,
        _ => {
            out[0] = if prefix_len == 3 { MEDIUM } else { LONG };
            out[1..prefix_len].copy_from_slice(&item.len().to_le_bytes()[..prefix_len - 1]);
        }
    }
    out[prefix_len..][..item.len()].copy_from_slice(item);
    prefix_len + item.len()
}

#[derive(Debug, Clone)]
pub struct Items<'a> {
    block: &'a [u8],
    at: usize,
    left: usize,
    width: usize,
}

impl<'a> Items<'a> {
    /// Where the next item starts, or where one would be added.
    #[inline]
    pub fn place(&self) -> Place {
        Place(self.at)
    }

    #[inline]
    fn pass(&mut self, count: usize) {
        let count = count.min(self.left);
        if self.width > 0 {
            self.at += count * self.width;
            self.left -= count;
        } else {
            (0..count).for_each(|_| _ = self.step());
        }
    }

    /// The next item, which must exist.
    #[inline]
    fn step(&mut self) -> &'a [u8] {
        let (prefix_len, len) = match self.block[self.at..] {
            _ if self.width > 0 => (0, self.width),
            [len @ ..MEDIUM, ..] => (1, len.into()),
            [MEDIUM, a, b, ..] => (3, u16::from_le_bytes([a, b]).into()),
            [LONG, a, b, c, d, ..] => (5, u32::from_le_bytes([a, b, c, d]) as usize),
            _ => unreachable!("the count covers whole items only"),
        };
        let start = self.at + prefix_len;
        self.at = start + len;
        self.left -= 1;
        &self.block[start..self.at]
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        (self.left > 0).then(|| self.step())
    }

    #[inline]
    fn nth(&mut self, index: usize) -> Option<&'a [u8]> {
        self.pass(index);
        self.next()
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Items<'_> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_splices_agree_with_a_vector() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut packed, mut model) = (Packed::default(), Vec::<Vec<u8>>::new());
        for _ in 0..500 {
            let item = vec![rng.u8(..); [0, 1, 253, 254, 255, 65_535, 65_536][rng.usize(..7)]];
            let start = rng.usize(..=model.len());
            let removed = rng.usize(..=(model.len() - start).min(3));
            let added = vec![&item[..]; rng.usize(..3)];
            packed.splice(packed.place_of(start), removed, &added);
            model.splice(start..start + removed, vec![item.clone(); added.len()]);
            assert!(packed.iter().eq(&model));
        }
    }

    #[test]
    fn an_item_costs_one_byte_over_its_length_or_none_at_a_fixed_width() {
        let packed: Packed = ["ab", "cde"].into_iter().collect();
        assert_eq!(packed.0.len(), HEADER_LEN + 7);
        let mut fixed = Packed::with_width(2);
        fixed.push(&[b"ab", b"ef"]);
        fixed.insert(1, &[b"cd"]);
        assert_eq!(fixed.0.len(), HEADER_LEN + 6);
        assert_eq!(fixed.get(2), Some(&b"ef"[..]));
    }
}
