//! A sorted set of any size. Each member is one allocation, which a table finds by name and a tree
//! by score or rank.

use std::alloc::{self, Layout};
use std::ops::{Deref, Range};
use std::ptr::{self, NonNull};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Scored;
use super::tree::{Leaf, RankTree};
use crate::table::{Handle, Table, prefetching};
use crate::value::block_bytes;
use crate::value::reclaim::{Hold, Reclaimer};

/// A record is a score, a length, and that many bytes of member.
const LEN_OFFSET: usize = size_of::<f64>();
const MEMBER_OFFSET: usize = LEN_OFFSET + size_of::<u32>();
const ALIGN: usize = align_of::<f64>();

/// The address of a record. [`Large`] has these in its table and its tree, and releases a record
/// only once both have let go of it; a [`FrozenLarge`] has a hold on those in its leaves. So every
/// `Record` that can be reached is live, and a borrow of one is a borrow of the set or the copy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Record(NonNull<u8>);

// SAFETY: a record belongs to one set, as if boxed. Only its score is ever written, through
// `&mut Large`, and frozen copies do not read that.
unsafe impl Send for Record {}
// SAFETY: as above.
unsafe impl Sync for Record {}

impl Record {
    fn layout(member_len: usize) -> Layout {
        Layout::from_size_align(MEMBER_OFFSET + member_len, ALIGN).expect("far below isize::MAX")
    }

    fn new(member: &[u8], score: f64) -> Self {
        let len = u32::try_from(member.len()).expect("a request is smaller than 4 GiB");
        let layout = Self::layout(member.len());
        // SAFETY: the layout is never empty, and has aligned room for all three fields.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout))
                .unwrap_or_else(|| alloc::handle_alloc_error(layout));
            start.cast().write(score);
            start.add(LEN_OFFSET).cast().write(len);
            let bytes = start.add(MEMBER_OFFSET).as_ptr();
            ptr::copy_nonoverlapping(member.as_ptr(), bytes, member.len());
            Self(start)
        }
    }

    /// # Safety
    /// The record must be live, and no copy of its address may be used again.
    unsafe fn free(handle: Handle) {
        let record = Self::at(handle);
        // SAFETY: `new` allocated it with this layout.
        unsafe { alloc::dealloc(record.0.as_ptr(), Self::layout(record.member().len())) };
    }

    fn handle(self) -> Handle {
        (self.0.as_ptr().expose_provenance() / ALIGN) as Handle
    }

    #[inline]
    fn at(handle: Handle) -> Self {
        let start = ptr::with_exposed_provenance_mut(handle as usize * ALIGN);
        Self(NonNull::new(start).expect("the table holds only addresses of records"))
    }

    #[inline]
    fn score(self) -> f64 {
        // SAFETY: the record is live.
        unsafe { self.0.cast().read() }
    }

    fn set_score(self, score: f64) {
        // SAFETY: the record is live, no reference to its score is ever made, and frozen copies
        // take scores from their leaves.
        unsafe { self.0.cast().write(score) }
    }

    #[inline]
    fn member(&self) -> &[u8] {
        // SAFETY: the record is live, and these fields do not change after `new`.
        unsafe {
            let len: u32 = self.0.add(LEN_OFFSET).cast().read();
            std::slice::from_raw_parts(self.0.add(MEMBER_OFFSET).as_ptr(), len as usize)
        }
    }
}

/// The tree repeats each score, so that a search reads a record only to break a tie.
#[derive(Debug, Clone, Copy)]
struct Item {
    score: f64,
    record: Record,
}

impl Item {
    #[inline]
    fn of(record: Record) -> Self {
        let score = record.score();
        Self { score, record }
    }

    #[inline]
    fn is_at_most(&self, other: &Item) -> bool {
        if self.score == other.score {
            self.record.member() <= other.record.member()
        } else {
            self.score < other.score
        }
    }
}

#[derive(Debug)]
pub struct Large {
    table: Table,
    tree: RankTree<Item>,
    seed: u64,
    record_bytes: usize,
    reclaimer: Reclaimer,
}

/// The elements that a set had at one moment.
#[derive(Debug)]
pub struct FrozenLarge {
    leaves: Vec<Leaf<Item>>,
    len: usize,
    _hold: Hold,
}

impl FrozenLarge {
    pub fn len(&self) -> usize {
        self.len
    }

    /// About what the freeze allocated.
    pub fn sharing_bytes(&self) -> usize {
        self.leaves.len() * Leaf::<Item>::SHARING_BYTES
    }

    /// Every element, from the lowest up.
    pub fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        let items = self.leaves.iter().flat_map(|leaf| leaf.iter());
        prefetching(items, |item| item.record.0.as_ptr())
            .map(|item| (item.record.member(), item.score))
    }
}

impl Large {
    /// The members must be distinct.
    pub fn new<M: Deref<Target = [u8]>>(
        elements: impl Iterator<Item = (M, f64)>,
        seed: u64,
    ) -> Self {
        let mut set = Self {
            table: Table::default(),
            tree: RankTree::new(),
            seed,
            record_bytes: 0,
            reclaimer: Reclaimer::default(),
        };
        elements.for_each(|(member, score)| set.add(set.hash(&member), &member, score));
        set
    }

    pub fn len(&self) -> usize {
        self.tree.len()
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.table.heap_bytes() + self.tree.heap_bytes() + self.record_bytes
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.find(self.hash(member), member).map(Record::score)
    }

    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let item = Item::of(self.find(self.hash(member), member)?);
        let rank = self.tree.count_while(|other| other.is_at_most(&item)) - 1;
        Some((rank, item.score))
    }

    pub fn count_scores_while(&self, precedes: impl Fn(f64) -> bool) -> usize {
        self.tree.count_while(|item| precedes(item.score))
    }

    pub fn count_members_while(&self, precedes: impl Fn(&[u8]) -> bool) -> usize {
        self.tree.count_while(|item| precedes(item.record.member()))
    }

    pub fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Scored<'_>> + ExactSizeIterator {
        let items = self.tree.range(ranks);
        items.map(|item| (item.record.member(), item.score))
    }

    pub fn scan(&self, cursor: u64, count: usize, mut visit: impl FnMut(&[u8], f64)) -> u64 {
        self.table.scan(cursor, count, |handle| {
            let record = Record::at(handle);
            visit(record.member(), record.score());
        })
    }

    #[inline]
    pub fn update(&mut self, member: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) {
        let hash = self.hash(member);
        let record = self.find(hash, member);
        match (record, decide(record.map(Record::score))) {
            (_, None) => {}
            (None, Some(score)) => self.add(hash, member, score),
            (Some(record), Some(score)) => {
                self.unlink(record);
                record.set_score(score);
                self.link(record);
            }
        }
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let hash = self.hash(member);
        let found = self.find(hash, member);
        found.map(|record| self.discard(hash, record)).is_some()
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        for rank in ranks.rev() {
            let item = self.tree.range(rank..rank + 1).next();
            let record = item.expect("the ranks are in the set").record;
            self.discard(self.hash(record.member()), record);
        }
    }

    pub fn freeze(&mut self) -> FrozenLarge {
        FrozenLarge {
            leaves: self.tree.share_leaves(),
            len: self.len(),
            _hold: self.reclaimer.hold(Record::free),
        }
    }

    #[inline]
    fn hash(&self, member: &[u8]) -> u64 {
        xxh3_64_with_seed(member, self.seed)
    }

    #[inline]
    fn find(&self, hash: u64, member: &[u8]) -> Option<Record> {
        let sought = |handle| Record::at(handle).member() == member;
        self.table.find(hash, sought).map(Record::at)
    }

    fn add(&mut self, hash: u64, member: &[u8], score: f64) {
        let (record, seed) = (Record::new(member, score), self.seed);
        self.record_bytes += block_bytes(Record::layout(member.len()).size());
        self.reclaimer.add(record.handle());
        self.table.insert(hash, record.handle(), |handle| {
            xxh3_64_with_seed(Record::at(handle).member(), seed)
        });
        self.link(record);
    }

    fn discard(&mut self, hash: u64, record: Record) {
        self.unlink(record);
        let removed = self.table.remove(hash, |handle| handle == record.handle());
        assert!(removed.is_some(), "the tree and the table agree");
        self.record_bytes -= block_bytes(Record::layout(record.member().len()).size());
        // SAFETY: neither the tree nor the table holds it now.
        unsafe { self.reclaimer.release(record.handle(), Record::free) };
    }

    fn link(&mut self, record: Record) {
        let item = Item::of(record);
        assert!(!item.score.is_nan(), "NaN has no place in the order");
        self.tree.insert(item, |other| other.is_at_most(&item));
    }

    fn unlink(&mut self, record: Record) {
        let item = Item::of(record);
        let removed = self.tree.remove_last(|other| other.is_at_most(&item));
        assert_eq!(removed.record, record, "the tree is in order");
    }
}

impl Clone for Large {
    fn clone(&self) -> Self {
        Self::new(self.range(0..self.len()), self.seed)
    }
}

impl Drop for Large {
    fn drop(&mut self) {
        // SAFETY: the table holds each record once, and the set reads none after this.
        unsafe { self.reclaimer.release_all(&mut self.table, Record::free) };
    }
}
