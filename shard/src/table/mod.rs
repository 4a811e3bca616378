//! The hash table of keyspaces and large collections. It maps hashes to handles, and leaves it to
//! its user to say what a handle means and whether it is the one sought.
//!
//! A directory, indexed by a hash's first bits, points to segments of at most 8 KiB. A slot is
//! one word: the next 17 bits of the hash (the tag), and the handle. A segment that fills up is
//! rebuilt a quarter larger, from its tags alone, and at the largest size it splits in two; sparse
//! ones shrink and merge. So no step touches more than one pair of segments, and the load stays
//! between 70% and 88% as the table grows, where doubling would swing from 44%.
//!
//! Segments are sorted, so the whole table is in hash order whatever its shape. That makes a scan's
//! cursor simply a hash: all that lay before it has been visited, and no resize can move an entry
//! across it. A merge drops a bit from each tag, so a few entries may be visited twice.

mod arena;
mod prefetch;
mod segment;

use std::sync::Arc;

use arena::{Segments, Slots};
pub use prefetch::{prefetch, prefetching};
use segment::{Housing, Segment, TableSlot, handle_of, occupied, slot, tag_of};

/// A number below 2^47 - 1: an index, or a 48-bit address divided by its alignment, of 2 at least.
pub type Handle = u64;

const HANDLE_BITS: u32 = 47;
const TAG_BITS: u32 = 64 - HANDLE_BITS;
const MAX_DEPTH: u32 = 25;
/// A cursor is the first this many bits of a hash.
pub const CURSOR_BITS: u32 = MAX_DEPTH + TAG_BITS;
/// A segment with more entries than this would outgrow `MAX_SLOTS`, so it splits instead.
const SPLIT_LEN: usize = 800;
/// Larger blocks come from larger pages of the allocator, which a few stragglers then keep resident.
const MAX_SLOTS: usize = 1024;
const MERGE_LEN: usize = SPLIT_LEN / 2;
/// From this many slots on, a database's segments lie in an arena.
const ARENA_SLOTS: usize = 2 * MAX_SLOTS;
const PREFETCH_GROUP: usize = 64;

#[derive(Debug, Clone, Default)]
pub struct Table {
    /// Indexes into `segments`; 2^`depth` long, or empty along with the table.
    directory: Vec<u32>,
    segments: Segments,
    depth: u32,
    len: usize,
    slot_count: usize,
    housing: Housing,
}

/// The handles that a table had at one moment.
#[derive(Debug)]
pub struct FrozenTable {
    segments: Vec<Arc<Slots>>,
    len: usize,
}

impl FrozenTable {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Every handle, in hash order.
    pub fn iter(&self) -> impl Iterator<Item = Handle> + Clone + '_ {
        let slots = self.segments.iter().flat_map(|slots| occupied(slots));
        slots.map(handle_of)
    }
}

impl Table {
    /// A table that moves to pages of its own as it grows. Those take a mapping, which would add up for
    /// collections, of which there can be many.
    pub fn for_database() -> Self {
        Self {
            housing: Housing::Arena,
            ..Self::default()
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn heap_bytes(&self) -> usize {
        self.slot_count * size_of::<TableSlot>()
            + self.segments.capacity() * size_of::<Segment>()
            + self.directory.capacity() * size_of::<u32>()
    }

    #[inline]
    fn segment_index(&self, hash: u64) -> Option<usize> {
        let prefix = (hash >> 32) >> (32 - self.depth);
        self.directory
            .get(prefix as usize)
            .map(|&index| index as usize)
    }

    #[inline]
    fn segment(&self, hash: u64) -> Option<&Segment> {
        self.segments.get(self.segment_index(hash)?)
    }

    /// Starts loading the slots that [`Self::find`] would read.
    #[inline]
    pub fn prefetch(&self, hash: u64) {
        if let Some(segment) = self.segment(hash) {
            segment.prefetch(segment.tag(hash));
        }
    }

    /// For each hash in turn, the first handle that [`Self::find`] would offer. The slots of a whole
    /// group are requested before any is read, so that their cache misses overlap.
    #[inline]
    pub fn first_candidates(
        &self,
        mut hashes: impl Iterator<Item = u64>,
        mut found: impl FnMut(Option<Handle>),
    ) {
        let Some(any) = self.segments.first() else {
            return hashes.for_each(|_| found(None));
        };
        let mut group = [(any, 0); PREFETCH_GROUP];
        loop {
            let mut len = 0;
            for (place, hash) in group.iter_mut().zip(&mut hashes) {
                let segment = self.segment(hash).unwrap_or(any);
                *place = (segment, segment.tag(hash));
                segment.prefetch(place.1);
                len += 1;
            }
            for &(segment, tag) in &group[..len] {
                found(segment.find(tag, |_| true).map(|(_, handle)| handle));
            }
            if len < PREFETCH_GROUP {
                return;
            }
        }
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, accept: impl FnMut(Handle) -> bool) -> Option<Handle> {
        let segment = self.segment(hash)?;
        Some(segment.find(segment.tag(hash), accept)?.1)
    }

    /// Adds an entry that is not there yet. A split asks `hash_of` for the hashes in one segment.
    pub fn insert(&mut self, hash: u64, handle: Handle, hash_of: impl Fn(Handle) -> u64) {
        if self.segments.is_empty() {
            self.push(Segment::new(0, 0, &[], self.housing));
            self.directory = vec![0];
        }
        let index = self
            .segment_index(hash)
            .expect("the directory is not empty");
        let segment = self.segments.get_mut(index);
        let new = slot(segment.tag(hash), handle);
        self.len += 1;
        if segment.insert(new) {
            return;
        }
        let mut slots = Vec::with_capacity((segment.len() + 1).next_power_of_two());
        slots.extend(segment.from(0));
        slots.insert(slots.partition_point(|&old| tag_of(old) < tag_of(new)), new);
        if slots.len() > SPLIT_LEN && u32::from(segment.depth) < MAX_DEPTH {
            self.split(index, slots, |other| {
                if other == handle {
                    hash
                } else {
                    hash_of(other)
                }
            });
        } else {
            self.rebuild(index, &slots);
        }
    }

    pub fn remove(&mut self, hash: u64, accept: impl FnMut(Handle) -> bool) -> Option<Handle> {
        let index = self.segment_index(hash)?;
        let segment = self.segments.get_mut(index);
        let (at, handle) = segment.find(segment.tag(hash), accept)?;
        segment.remove(at);
        self.len -= 1;
        if segment.is_sparse() {
            self.shrink(index);
        }
        Some(handle)
    }

    /// Points the entry that has `old` at `new` instead.
    pub fn replace(&mut self, hash: u64, old: Handle, new: Handle) {
        let index = self.segment_index(hash).expect("the entry exists");
        let segment = self.segments.get_mut(index);
        let found = segment.find(segment.tag(hash), |handle| handle == old);
        segment.replace(found.expect("the entry exists").0, new);
    }

    /// Every handle, in hash order.
    pub fn iter(&self) -> impl Iterator<Item = Handle> + Clone + '_ {
        let owners = self.directory.chunk_by(|a, b| a == b);
        owners.flat_map(|run| self.segments[run[0] as usize].from(0).map(handle_of))
    }

    /// Shares the segments. The table copies one when it first changes it, if it is still shared.
    pub fn freeze(&mut self) -> FrozenTable {
        let owners = self.directory.chunk_by(|a, b| a == b);
        let segments = owners.map(|run| self.segments.share(run[0] as usize));
        FrozenTable {
            segments: segments.collect(),
            len: self.len,
        }
    }

    /// About what [`Self::freeze`] allocates: for each segment an `Arc`, and an entry on each side.
    pub fn sharing_bytes(&self) -> usize {
        self.segments.len() * size_of::<(Slots, [usize; 6])>()
    }

    /// Visits about `count` entries from `cursor` on. Returns the next cursor, or 0 at the end.
    pub fn scan(&self, cursor: u64, count: usize, mut visit: impl FnMut(Handle)) -> u64 {
        const TO_HASH: u32 = 64 - CURSOR_BITS;
        let mut hash = cursor << TO_HASH;
        let mut visited = 0;
        while let Some(segment) = self.segment(hash) {
            let depth = u32::from(segment.depth);
            let start = u64::from(segment.prefix).unbounded_shl(64 - depth);
            let mut last_tag = None;
            for slot in segment.from(segment.tag(hash)) {
                let tag = tag_of(slot);
                if visited >= count.max(1) && last_tag != Some(tag) {
                    return (start | tag << (HANDLE_BITS - depth)) >> TO_HASH;
                }
                visit(handle_of(slot));
                visited += 1;
                last_tag = Some(tag);
            }
            hash = start.wrapping_add(1u64.unbounded_shl(64 - depth));
            if hash == 0 {
                break;
            }
        }
        0
    }

    /// An entry chosen uniformly: it draws slots until it finds a full one.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Handle> {
        let floor = if self.segments.len() > 1 {
            MAX_SLOTS
        } else {
            0
        };
        let draws = std::iter::repeat_with(|| {
            let segment = &self.segments[rng.usize(..self.segments.len())];
            segment.get(rng.usize(..segment.size().max(floor)))
        });
        (self.len > 0).then(|| draws.flatten().next().map(handle_of))?
    }

    fn rebuild(&mut self, index: usize, sorted: &[TableSlot]) {
        let old = &self.segments[index];
        self.set(
            index,
            Segment::new(old.prefix, old.depth, sorted, self.housing),
        );
    }

    fn split(&mut self, index: usize, mut slots: Vec<TableSlot>, hash_of: impl Fn(Handle) -> u64) {
        let (prefix, depth) = (
            self.segments[index].prefix << 1,
            self.segments[index].depth + 1,
        );
        if u32::from(depth) > self.depth {
            self.directory = self
                .directory
                .iter()
                .flat_map(|&index| [index; 2])
                .collect();
            self.depth += 1;
        }
        let middle = slots.partition_point(|&slot| slot >> 63 == 0);
        for old in &mut slots {
            let handle = handle_of(*old);
            *old = slot((hash_of(handle) << depth) >> HANDLE_BITS, handle);
        }
        let (low, high) = slots.split_at_mut(middle);
        low.sort();
        high.sort();
        self.set(index, Segment::new(prefix, depth, low, self.housing));
        self.push(Segment::new(prefix | 1, depth, high, self.housing));
        self.point_directory_at(self.segments.len() - 1);
    }

    fn shrink(&mut self, index: usize) {
        let segment = &self.segments[index];
        let sibling = (segment.depth > 0)
            .then(|| ((segment.prefix ^ 1) as usize) << (self.depth - u32::from(segment.depth)))
            .map(|place| self.directory[place] as usize)
            .filter(|&other| self.segments[other].depth == segment.depth)
            .filter(|&other| self.segments[other].len() + segment.len() <= MERGE_LEN);
        match sibling {
            Some(other) if segment.prefix & 1 == 0 => self.merge(index, other),
            Some(other) => self.merge(other, index),
            None => self.rebuild(index, &segment.from(0).collect::<Vec<_>>()),
        }
    }

    fn merge(&mut self, low: usize, high: usize) {
        let mut slots = Vec::new();
        for (side, index) in [(0, low), (1, high)] {
            let widen = |old| slot((side << TAG_BITS | tag_of(old)) >> 1, handle_of(old));
            slots.extend(self.segments[index].from(0).map(widen));
        }
        let (prefix, depth) = (self.segments[low].prefix >> 1, self.segments[low].depth - 1);
        let (kept, dropped) = (low.min(high), low.max(high));
        self.set(kept, Segment::new(prefix, depth, &slots, self.housing));
        self.slot_count -= self.segments[dropped].size();
        self.segments.remove(dropped);
        self.point_directory_at(kept);
        if dropped < self.segments.len() {
            self.point_directory_at(dropped);
        }
        if self.segments.len() * 2 <= self.directory.len()
            && self.directory.chunks(2).all(|pair| pair[0] == pair[1])
        {
            self.directory = self.directory.iter().step_by(2).copied().collect();
            self.depth -= 1;
            self.segments.shrink_to_fit();
        }
    }

    fn set(&mut self, index: usize, segment: Segment) {
        self.slot_count = self.slot_count + segment.size() - self.segments[index].size();
        self.segments.set(index, segment);
        self.house_if_large(index);
    }

    fn push(&mut self, segment: Segment) {
        self.slot_count += segment.size();
        self.segments.push(segment);
        self.house_if_large(self.segments.len() - 1);
    }

    fn house_if_large(&mut self, index: usize) {
        if self.housing == Housing::Arena && self.slot_count >= ARENA_SLOTS {
            self.segments.house(index);
        }
    }

    fn point_directory_at(&mut self, index: usize) {
        let segment = &self.segments[index];
        let spread = self.depth - u32::from(segment.depth);
        let first = (segment.prefix as usize) << spread;
        self.directory[first..first + (1 << spread)].fill(index as u32);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn hash(handle: Handle) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&handle.to_le_bytes())
    }

    fn insert(table: &mut Table, handles: std::ops::Range<u64>) {
        handles.for_each(|handle| table.insert(hash(handle), handle, hash));
    }

    fn remove(table: &mut Table, handles: std::ops::Range<u64>) {
        for handle in handles {
            assert_eq!(
                table.remove(hash(handle), |other| other == handle),
                Some(handle)
            );
        }
    }

    #[test]
    fn entries_survive_growth_and_memory_returns_with_shrinkage() {
        let mut table = Table::default();
        insert(&mut table, 0..50_000);
        assert!(table.heap_bytes() < 50_000 * 13);
        assert!(table.iter().map(|handle| hash(handle) >> 48).is_sorted());
        remove(&mut table, 100..50_000);
        for handle in 0..200 {
            let found = table.find(hash(handle), |other| other == handle);
            assert_eq!(found.is_some(), handle < 100);
        }
        assert_eq!(table.iter().count(), 100);
        assert!(table.heap_bytes() < 4096, "{} bytes", table.heap_bytes());
    }

    #[test]
    fn entries_survive_the_move_to_an_arena_and_back() {
        let holds = |table: &Table, handles: std::ops::Range<u64>| {
            let found = |handle| table.find(hash(handle), |other| other == handle).is_some();
            table.iter().count() == handles.clone().count() && handles.into_iter().all(found)
        };
        let mut table = Table::for_database();
        insert(&mut table, 0..450_000);
        assert!(table.segments.has_arena() && holds(&table.clone(), 0..450_000));
        remove(&mut table, 150_000..450_000);
        assert!(holds(&table, 0..150_000));
        remove(&mut table, 100..150_000);
        assert!(!table.segments.has_arena() && holds(&table, 0..100));
    }

    #[test]
    fn a_scan_sees_every_entry_that_stays_while_the_table_changes_shape() {
        let mut table = Table::default();
        insert(&mut table, 0..3000);
        let (mut seen, mut cursor) = (HashSet::new(), 0);
        for step in 0.. {
            cursor = table.scan(cursor, 400, |handle| _ = seen.insert(handle));
            assert!(cursor < 1 << CURSOR_BITS);
            match step % 2 {
                _ if cursor == 0 => break,
                0 => insert(&mut table, 3000..30_000),
                _ => remove(&mut table, 3000..30_000),
            }
        }
        assert!((0..3000).all(|handle| seen.contains(&handle)));
    }

    #[test]
    fn entries_crowded_at_the_end_of_hash_space_take_little_room() {
        let mut table = Table::default();
        insert(&mut table, 0..50_000);
        let in_order: Vec<_> = table.iter().collect();
        let (gone, kept) = in_order.split_at(49_900);
        gone.iter()
            .for_each(|&old| remove(&mut table, old..old + 1));
        let mut copy = Table::default();
        kept.iter().for_each(|&new| insert(&mut copy, new..new + 1));
        for table in [table, copy] {
            assert_eq!(table.iter().count(), kept.len());
            assert!(table.heap_bytes() < 8192, "{} bytes", table.heap_bytes());
        }
    }

    #[test]
    fn a_frozen_table_keeps_its_handles_while_the_live_one_changes_shape() {
        let mut table = Table::default();
        insert(&mut table, 0..5000);
        let mut copies = Vec::new();
        for (added, removed) in [(5000..5001, 0..1), (5001..20_000, 1..1), (0..1, 1..20_000)] {
            copies.push((Vec::from_iter(table.iter()), table.freeze()));
            insert(&mut table, added);
            remove(&mut table, removed);
        }
        assert!(table.iter().eq([0]));
        drop(table);
        for (handles, frozen) in copies {
            assert_eq!(frozen.len(), handles.len());
            assert!(frozen.iter().eq(handles));
        }
    }

    #[test]
    fn colliding_hashes_are_all_kept() {
        let mut table = Table::default();
        (0..100).for_each(|handle| table.insert(u64::MAX, handle, |_| u64::MAX));
        assert!((0..100).all(|handle| table.find(u64::MAX, |other| other == handle).is_some()));
    }
}
