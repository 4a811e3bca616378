//! A stream's entries, in order, and what it remembers of those that have gone.

use std::collections::VecDeque;

use super::{Node, StreamEntry, StreamId};
use crate::settings::or_unlimited;
use crate::{Encodings, Error, Result};

/// Keeps a listpack's length within its 32-bit header.
const MAX_NODE_BYTES: usize = 1 << 30;

#[derive(Debug, Clone, Default)]
pub struct Log {
    /// None is without a live entry.
    nodes: VecDeque<Node>,
    node_bytes: usize,
    len: usize,
    /// That of the first live entry, or zero.
    first_id: StreamId,
    /// No entry may be added at or below this.
    pub last_id: StreamId,
    /// The highest ID that XDEL has removed.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

#[derive(Debug, Clone, Copy)]
pub enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

impl Threshold {
    /// Whether the entry `id` is one too many in a log of `len` entries.
    fn excludes(self, id: StreamId, len: usize) -> bool {
        match self {
            Threshold::MaxLen(max_len) => len > max_len,
            Threshold::MinId(min_id) => id < min_id,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Precision {
    Exact,
    /// Removes only whole nodes, and no more than `limit` entries.
    Approximate {
        limit: usize,
    },
}

impl Log {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn first_id(&self) -> StreamId {
        self.first_id
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &Node> {
        self.nodes.iter()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.node_bytes + self.nodes.capacity() * size_of::<Node>()
    }

    /// A copy that shares the nodes.
    pub(super) fn share(&mut self) -> Self {
        let nodes = self.nodes.iter_mut().map(Node::share).collect();
        Self { nodes, ..*self }
    }

    /// Appends an entry of names and values in turn. `id` must be above `last_id`.
    pub fn append<'w>(
        &mut self,
        id: StreamId,
        words: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
        limits: &Encodings,
    ) -> Result {
        let text_len: usize = words.clone().map(<[u8]>::len).sum();
        if text_len > MAX_NODE_BYTES {
            return Err(Error::StreamEntryTooLarge);
        }
        let has_room = self.nodes.back().is_some_and(|node| {
            node.listpack_len() + text_len
                < or_unlimited(limits.stream_node_max_bytes).min(MAX_NODE_BYTES)
                && node.live + node.deleted < or_unlimited(limits.stream_node_max_entries)
        });
        if !has_room {
            self.change_last_node(Node::shrink);
            self.push_node(Node::new(id, words.clone()));
        }
        self.change_last_node(|node| node.push(id, words, text_len));
        if self.len == 0 {
            self.first_id = id;
        }
        self.len += 1;
        self.last_id = id;
        self.entries_added = self.entries_added.saturating_add(1);
        Ok(())
    }

    /// Appends a node that was saved. Returns false if it is out of order.
    pub fn restore_node(&mut self, node: Node) -> bool {
        let in_order = self.last_entry().is_none_or(|last| last.id < node.base);
        if in_order && node.live > 0 {
            self.len += node.live;
            self.push_node(node);
            if self.nodes.len() == 1 {
                self.find_first_id();
            }
        }
        in_order
    }

    fn push_node(&mut self, node: Node) {
        if self.nodes.capacity() == 0 {
            // Most streams never need a second node.
            self.nodes.reserve_exact(1);
        }
        self.node_bytes += node.heap_bytes();
        self.nodes.push_back(node);
    }

    fn change_last_node(&mut self, change: impl FnOnce(&mut Node)) {
        if let Some(node) = self.nodes.back_mut() {
            self.node_bytes -= node.heap_bytes();
            change(node);
            self.node_bytes += node.heap_bytes();
        }
    }

    fn remove_node(&mut self, index: usize) {
        if let Some(node) = self.nodes.remove(index) {
            self.node_bytes -= node.heap_bytes();
            self.len -= node.live;
        }
        if self.nodes.len() < self.nodes.capacity() / 4 {
            self.nodes.shrink_to(self.nodes.len() * 2);
        }
    }

    fn find_first_id(&mut self) {
        let first = self.nodes.front().and_then(|node| node.entries().next());
        self.first_id = first.map_or(StreamId::MIN, |entry| entry.id);
    }

    /// The one node that could hold `id`, or the first.
    fn node_from(&self, id: StreamId) -> usize {
        self.nodes
            .partition_point(|node| node.base <= id)
            .saturating_sub(1)
    }

    /// The entries from `start` to `end`, both included.
    pub fn range(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let entries = self
            .nodes
            .range(self.node_from(start)..)
            .flat_map(Node::entries);
        entries
            .skip_while(move |entry| entry.id < start)
            .take_while(move |entry| entry.id <= end)
    }

    /// Like [`Self::range`], last first.
    pub fn range_reversed(
        &self,
        start: StreamId,
        end: StreamId,
    ) -> impl Iterator<Item = StreamEntry<'_>> {
        let nodes = self
            .nodes
            .range(..self.nodes.partition_point(|node| node.base <= end));
        let entries = nodes.rev().flat_map(move |node| {
            let entries: Vec<_> = node.entries().take_while(|entry| entry.id <= end).collect();
            entries.into_iter().rev()
        });
        entries.take_while(move |entry| entry.id >= start)
    }

    pub fn after(&self, id: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        // A reader that is up to date need not look into the last node.
        id.next()
            .filter(|_| id < self.last_id)
            .into_iter()
            .flat_map(|start| self.range(start, StreamId::MAX))
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id, id).next()
    }

    pub fn last_entry(&self) -> Option<StreamEntry<'_>> {
        self.nodes.back()?.entries().last()
    }

    /// Returns whether there was such an entry.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let deleted = self.delete_in(self.node_from(id), id, |other| other == id) > 0;
        if deleted {
            self.max_deleted_id = self.max_deleted_id.max(id);
            if id == self.first_id {
                self.find_first_id();
            }
        }
        deleted
    }

    fn delete_in(
        &mut self,
        index: usize,
        first: StreamId,
        doomed: impl FnMut(StreamId) -> bool,
    ) -> usize {
        let Some(node) = self.nodes.get_mut(index) else {
            return 0;
        };
        let deleted = node.delete_while(first, doomed);
        self.len -= deleted;
        if node.live == 0 {
            self.remove_node(index);
        }
        deleted
    }

    /// Removes the oldest entries, and returns how many.
    pub fn trim(&mut self, threshold: Threshold, precision: Precision) -> usize {
        let old_len = self.len;
        while let Some(node) = self.nodes.front() {
            let left = self.len - node.live;
            if !threshold.excludes(node.last, left + 1)
                || matches!(precision, Precision::Approximate { limit } if old_len - left > limit)
            {
                break;
            }
            self.remove_node(0);
        }
        if matches!(precision, Precision::Exact) {
            let mut lengths = (0..=self.len).rev();
            self.delete_in(0, StreamId::MIN, |id| match threshold {
                Threshold::MaxLen(max_len) => lengths.next() > Some(max_len),
                Threshold::MinId(min_id) => id < min_id,
            });
        }
        if self.len < old_len {
            self.find_first_id();
        }
        old_len - self.len
    }

    /// Like [`Self::trim`], but passes over each entry that `release` refuses. It looks at no node
    /// that starts after `last`.
    pub(super) fn trim_released(
        &mut self,
        threshold: Threshold,
        precision: Precision,
        last: StreamId,
        mut release: impl FnMut(StreamId) -> bool,
    ) -> usize {
        let (old_len, mut index) = (self.len, 0);
        while let Some(node) = self.nodes.get_mut(index).filter(|node| node.base <= last) {
            let left = self.len - node.live;
            let is_due = match precision {
                Precision::Exact => threshold.excludes(node.base, self.len),
                Precision::Approximate { limit } => {
                    threshold.excludes(node.last, left + 1) && old_len - left <= limit
                }
            };
            if !is_due {
                break;
            }
            node.delete_where(|id| {
                let goes = threshold.excludes(id, self.len) && release(id);
                self.len -= usize::from(goes);
                goes
            });
            match node.live {
                0 => self.remove_node(index),
                _ => index += 1,
            }
        }
        self.find_first_id();
        old_len - self.len
    }

    /// Whether XDEL may have left a gap at or after `id`.
    pub(super) fn has_gap_from(&self, id: StreamId) -> bool {
        self.len > 0 && self.max_deleted_id != StreamId::MIN && self.max_deleted_id >= id
    }

    /// How many entries have ever been added up to `id`, where that can be known without counting.
    pub fn added_through(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 || id == self.last_id || (self.len == 0 && id < self.last_id) {
            return Some(self.entries_added);
        }
        if id != StreamId::MIN && id < self.max_deleted_id {
            return None;
        }
        let unbroken = self.max_deleted_id == StreamId::MIN || self.max_deleted_id < self.first_id;
        let gone = self.entries_added.wrapping_sub(self.len as u64);
        (unbroken && id < self.last_id && id <= self.first_id)
            .then(|| gone.wrapping_add((id == self.first_id).into()))
    }
}
