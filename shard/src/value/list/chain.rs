//! A long list: a ring of nodes, none of them empty, each within the limit or holding one element.

use std::collections::VecDeque;

use super::End;
use super::frame::Framed;
use super::node::{HEADER_LEN, Node};
use crate::Encodings;
use crate::value::shareable::Shareable;

/// What a listpack's header and terminator take, so that lists convert at Redis's sizes.
const LISTPACK_OVERHEAD: usize = 7;

/// How much a node may hold.
#[derive(Debug, Clone, Copy)]
pub struct Limit {
    len: usize,
    size: usize,
}

impl Limit {
    #[inline]
    pub fn new(encodings: &Encodings) -> Self {
        let (len, size) = match usize::try_from(encodings.list_max_size) {
            Ok(len) => (len.max(1), 8 << 10),
            Err(_) => (usize::MAX, 2048 << -encodings.list_max_size.max(-5)),
        };
        Self { len, size }
    }

    /// A list becomes one node again only at this size, so that it does not keep changing form.
    #[inline]
    pub fn halved(self) -> Self {
        Self {
            len: self.len / 2,
            size: self.size / 2,
        }
    }

    #[inline]
    fn allows(self, len: usize, size: usize) -> bool {
        len <= self.len && size + LISTPACK_OVERHEAD <= self.size
    }

    #[inline]
    pub fn holds(self, node: &Node) -> bool {
        self.allows(node.len(), node.size())
    }

    #[inline]
    pub fn has_room(self, node: &Node, element: Framed) -> bool {
        self.allows(node.len() + 1, node.size() + element.size())
    }

    /// For a chain, where a full node must not spill into the allocator's next size of block.
    #[inline]
    fn within_block(self) -> Self {
        let size = self.size - (HEADER_LEN - LISTPACK_OVERHEAD);
        Self { size, ..self }
    }
}

type Link = Shareable<Node>;

#[derive(Debug, Clone, Default)]
pub struct Chain {
    nodes: VecDeque<Link>,
    len: usize,
    node_bytes: usize,
}

impl Chain {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn nodes(&self) -> &VecDeque<Link> {
        &self.nodes
    }

    /// Includes the box that holds the chain itself.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.nodes.capacity() * size_of::<Link>() + self.node_bytes
    }

    /// A copy that shares the nodes.
    pub fn share(&mut self) -> Self {
        let nodes = self.nodes.iter_mut().map(Link::share).collect();
        Self { nodes, ..*self }
    }

    /// About what [`Self::share`] allocates.
    pub fn sharing_bytes(&self) -> usize {
        self.nodes.len() * Link::SHARING_BYTES
    }

    /// The node that holds the element at `index`, and the element's index there. An index past
    /// the end belongs to the last node.
    pub fn locate(&self, index: usize) -> (usize, usize) {
        let (mut node, mut first) = (0, 0);
        if index < self.len / 2 {
            while first + self.nodes[node].len() <= index {
                first += self.nodes[node].len();
                node += 1;
            }
        } else {
            (node, first) = (self.nodes.len(), self.len);
            while first > index.min(self.len.saturating_sub(1)) {
                node -= 1;
                first -= self.nodes[node].len();
            }
        }
        (node, index - first)
    }

    #[inline]
    pub fn push(&mut self, end: End, element: Framed, limit: Limit) {
        if let Some(outer) = self.outer(end) {
            if limit.within_block().has_room(&self.nodes[outer], element) {
                return self.change(outer, |node| node.push(end, element));
            }
            // A node that was a short list can be a few bytes over. Its outer element moves on.
            let node = &self.nodes[outer];
            if node.len() > 1 && limit.holds(node) && !limit.within_block().holds(node) {
                let carried = end
                    .walk(node.iter())
                    .next()
                    .map(|outermost| outermost.to_vec());
                self.discard(end, 1);
                self.push(end, Framed::new(&carried.unwrap_or_default()), limit);
                return self.push(end, element, limit);
            }
            // The node may be one huge element, which is not worth copying for this.
            if !self.nodes[outer].has_other_owner() {
                self.change(outer, Node::shrink_to_fit);
            }
        }
        let mut node = Node::default();
        node.push(end, element);
        self.attach(end, node.into());
    }

    #[inline]
    pub fn discard(&mut self, end: End, mut count: usize) {
        while let Some(outer) = self.outer(end).filter(|_| count > 0) {
            let len = self.nodes[outer].len();
            if count < len {
                return self.change(outer, |node| node.discard(end, count));
            }
            self.detach(end);
            count -= len;
        }
    }

    /// Puts `element` in place of `removed` elements at `index`: one, or none.
    pub fn splice(&mut self, index: usize, removed: usize, element: Framed, limit: Limit) {
        let (node, index) = self.locate(index);
        self.change(node, |node| node.splice(index..index + removed, element));
        self.split_to_fit(node, limit);
    }

    fn split_to_fit(&mut self, index: usize, limit: Limit) {
        let node = &self.nodes[index];
        if node.len() > 1 && !limit.holds(node) {
            let [front, back] = node.halves();
            self.change(index, |node| *node = front);
            self.count_in(&back);
            self.nodes.insert(index + 1, back.into());
            self.split_to_fit(index + 1, limit);
            self.split_to_fit(index, limit);
        }
    }

    /// Removes up to `most` elements equal to `unwanted`, nearest to `from` first. It visits only
    /// the nodes that it must, and joins those that become small.
    pub fn remove_equal(&mut self, from: End, unwanted: &[u8], most: usize, limit: Limit) {
        let (mut visited, mut allowance) = (Vec::new(), most);
        while allowance > 0
            && let Some(mut node) = self.detach(from)
        {
            if node.iter().any(|element| *element == *unwanted) {
                let mut kept = Node::default();
                for element in from.walk(node.iter()) {
                    if allowance > 0 && *element == *unwanted {
                        allowance -= 1;
                    } else {
                        kept.push(from.opposite(), Framed::new(&element));
                    }
                }
                kept.shrink_to_fit();
                node = kept.into();
            }
            visited.push(node);
        }
        for node in visited.into_iter().rev() {
            self.attach_or_join(from, node, limit);
        }
    }

    fn attach_or_join(&mut self, end: End, node: Link, limit: Limit) {
        let fits = |&outer: &usize| {
            let outer = &self.nodes[outer];
            let (len, size) = (outer.len() + node.len(), outer.size() + node.size());
            node.len() > 0 && limit.halved().allows(len, size)
        };
        match (self.outer(end).filter(fits), end) {
            (Some(outer), End::Head) => self.change(outer, |outer| *outer = node.joined(outer)),
            (Some(outer), End::Tail) => self.change(outer, |outer| *outer = outer.joined(&node)),
            (None, _) => self.attach(end, node),
        }
    }

    pub fn attach(&mut self, end: End, node: Link) {
        if node.len() > 0 {
            self.count_in(&node);
            match end {
                End::Head => self.nodes.push_front(node),
                End::Tail => self.nodes.push_back(node),
            }
        }
    }

    pub fn detach(&mut self, end: End) -> Option<Link> {
        let node = self.nodes.remove(self.outer(end)?)?;
        self.len -= node.len();
        self.node_bytes -= node.heap_bytes();
        if (self.nodes.len() + 2) * 4 < self.nodes.capacity() {
            self.nodes.shrink_to(self.nodes.capacity() / 2);
        }
        Some(node)
    }

    /// The index of the node at one end.
    #[inline]
    fn outer(&self, end: End) -> Option<usize> {
        let last = self.nodes.len().checked_sub(1)?;
        Some(if end == End::Head { 0 } else { last })
    }

    fn count_in(&mut self, node: &Node) {
        self.len += node.len();
        self.node_bytes += node.heap_bytes();
    }

    #[inline]
    fn change(&mut self, index: usize, change: impl FnOnce(&mut Node)) {
        let node = self.nodes[index].to_mut();
        let (old_len, old_bytes) = (node.len(), node.heap_bytes());
        change(node);
        self.len = self.len - old_len + node.len();
        self.node_bytes = self.node_bytes - old_bytes + node.heap_bytes();
    }
}
