//! A B+ tree that counts its items, so that an item's rank, and the item at a rank, both take
//! O(log n). It has no order of its own: each search brings a test that holds for a prefix of the
//! items.
//!
//! A branch keeps a copy of each child's first item, and nothing else: no search is ever shown an
//! item that has been removed. Every node but the root is at least a quarter full, and a change
//! touches only the nodes on one path and their neighbours.

use std::ops::Range;

use crate::value::shareable::Shareable;

const LEAF_CAPACITY: usize = 64;
const BRANCH_CAPACITY: usize = 32;

#[derive(Debug)]
pub struct RankTree<T> {
    root: Node<T>,
    len: usize,
    heap_bytes: usize,
}

pub type Leaf<T> = Shareable<Vec<T>>;

#[derive(Debug)]
enum Node<T> {
    Leaf(Leaf<T>),
    Branch(Vec<Child<T>>),
}

#[derive(Debug)]
struct Child<T> {
    first: T,
    len: usize,
    node: Node<T>,
}

impl<T: Copy> RankTree<T> {
    pub fn new() -> Self {
        let root = Node::Leaf(Vec::with_capacity(LEAF_CAPACITY).into());
        Self {
            heap_bytes: root.own_bytes(),
            root,
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    /// The length of the prefix for which `precedes` holds.
    pub fn count_while(&self, precedes: impl Fn(&T) -> bool) -> usize {
        let (mut node, mut count) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return count + items.partition_point(&precedes),
                Node::Branch(children) => {
                    let index = child_index(children, &precedes);
                    count += total_len(&children[..index]);
                    node = &children[index].node;
                }
            }
        }
    }

    /// Adds `item` after the prefix for which `precedes` holds.
    #[inline]
    pub fn insert(&mut self, item: T, precedes: impl Fn(&T) -> bool) {
        self.len += 1;
        if let Some(right) = self.root.insert(item, &precedes, &mut self.heap_bytes) {
            let mut children = Vec::with_capacity(BRANCH_CAPACITY);
            let left = std::mem::replace(&mut self.root, Node::Leaf(Leaf::default()));
            children.extend([Child::of(left), right]);
            self.root = Node::Branch(children);
            self.heap_bytes += self.root.own_bytes();
        }
    }

    /// Removes the last item of the prefix for which `precedes` holds, which must not be empty.
    #[inline]
    pub fn remove_last(&mut self, precedes: impl Fn(&T) -> bool) -> T {
        let item = self.root.remove_last(&precedes, &mut self.heap_bytes);
        self.len -= 1;
        if let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            let only = children.remove(0).node;
            self.heap_bytes -= std::mem::replace(&mut self.root, only).own_bytes();
        }
        item
    }

    pub fn range(&self, ranks: Range<usize>) -> Items<'_, T> {
        Items {
            tree: self,
            ranks,
            front: &[],
            back: &[],
        }
    }

    /// The leaves in order, as they are now.
    pub fn share_leaves(&mut self) -> Vec<Leaf<T>> {
        let mut leaves = Vec::new();
        self.root.share_leaves(&mut leaves);
        leaves
    }

    /// The leaf that holds `rank`, and the item's place in it.
    fn leaf_at(&self, mut rank: usize) -> (&[T], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(items) => return (items, rank),
                Node::Branch(children) => {
                    let mut index = 0;
                    while rank >= children[index].len {
                        rank -= children[index].len;
                        index += 1;
                    }
                    node = &children[index].node;
                }
            }
        }
    }
}

impl<T: Copy> Node<T> {
    /// Returns the new right neighbour, if the node had to split.
    fn insert(
        &mut self,
        item: T,
        precedes: &impl Fn(&T) -> bool,
        heap_bytes: &mut usize,
    ) -> Option<Child<T>> {
        let right = match self {
            Node::Leaf(items) => {
                let at = items.partition_point(precedes);
                Node::Leaf(insert_or_split(items.to_mut(), at, item, LEAF_CAPACITY)?.into())
            }
            Node::Branch(children) => {
                let index = child_index(children, precedes);
                let child = &mut children[index];
                let split = child.node.insert(item, precedes, heap_bytes);
                child.len += 1;
                child.first = child.node.first();
                let split = split?;
                child.len -= split.len;
                Node::Branch(insert_or_split(
                    children,
                    index + 1,
                    split,
                    BRANCH_CAPACITY,
                )?)
            }
        };
        *heap_bytes += right.own_bytes();
        Some(Child::of(right))
    }

    fn remove_last(&mut self, precedes: &impl Fn(&T) -> bool, heap_bytes: &mut usize) -> T {
        match self {
            Node::Leaf(items) => {
                let at = items.partition_point(precedes) - 1;
                items.to_mut().remove(at)
            }
            Node::Branch(children) => {
                let index = child_index(children, precedes);
                let child = &mut children[index];
                let item = child.node.remove_last(precedes, heap_bytes);
                child.len -= 1;
                child.first = child.node.first();
                if child.node.is_sparse() {
                    *heap_bytes -= rebalance(children, index.saturating_sub(1));
                }
                item
            }
        }
    }

    fn share_leaves(&mut self, leaves: &mut Vec<Leaf<T>>) {
        match self {
            Node::Leaf(items) => leaves.push(items.share()),
            Node::Branch(children) => {
                for child in children {
                    child.node.share_leaves(leaves);
                }
            }
        }
    }

    fn first(&self) -> T {
        match self {
            Node::Leaf(items) => items[0],
            Node::Branch(children) => children[0].first,
        }
    }

    fn len(&self) -> usize {
        match self {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => total_len(children),
        }
    }

    fn is_sparse(&self) -> bool {
        match self {
            Node::Leaf(items) => items.len() < LEAF_CAPACITY / 4,
            Node::Branch(children) => children.len() < BRANCH_CAPACITY / 4,
        }
    }

    fn own_bytes(&self) -> usize {
        match self {
            Node::Leaf(_) => LEAF_CAPACITY * size_of::<T>(),
            Node::Branch(_) => BRANCH_CAPACITY * size_of::<Child<T>>(),
        }
    }
}

impl<T: Copy> Child<T> {
    fn of(node: Node<T>) -> Self {
        Self {
            first: node.first(),
            len: node.len(),
            node,
        }
    }
}

fn total_len<T>(children: &[Child<T>]) -> usize {
    children.iter().map(|child| child.len).sum()
}

/// The child in which the prefix ends.
#[inline]
fn child_index<T>(children: &[Child<T>], precedes: &impl Fn(&T) -> bool) -> usize {
    children[1..].partition_point(|child| precedes(&child.first))
}

/// Returns the right part, if `entries` was full.
#[inline]
fn insert_or_split<E>(entries: &mut Vec<E>, at: usize, new: E, capacity: usize) -> Option<Vec<E>> {
    if entries.len() < capacity {
        entries.insert(at, new);
        return None;
    }
    // Scores are often times, which only rise: the left part will then get nothing more.
    let kept = if at == capacity {
        capacity / 4 * 3
    } else {
        capacity / 2
    };
    let mut right = Vec::with_capacity(capacity);
    right.extend(entries.drain(kept..));
    match at.checked_sub(kept) {
        Some(at) => right.insert(at, new),
        None => entries.insert(at, new),
    }
    Some(right)
}

/// Merges the children at `index` and after it, or evens them out. Returns the bytes freed.
fn rebalance<T: Copy>(children: &mut Vec<Child<T>>, index: usize) -> usize {
    let mut right = children.remove(index + 1);
    let left = &mut children[index];
    match (&mut left.node, &mut right.node) {
        (Node::Leaf(left), Node::Leaf(right)) => {
            even_out(left.to_mut(), right.to_mut(), LEAF_CAPACITY)
        }
        (Node::Branch(left), Node::Branch(right)) => even_out(left, right, BRANCH_CAPACITY),
        _ => unreachable!("all leaves are at one depth"),
    }
    left.len = left.node.len();
    if right.node.len() == 0 {
        return right.node.own_bytes();
    }
    children.insert(index + 1, Child::of(right.node));
    0
}

fn even_out<E>(left: &mut Vec<E>, right: &mut Vec<E>, capacity: usize) {
    let total = left.len() + right.len();
    let kept = if total < capacity { total } else { total / 2 };
    match kept.checked_sub(left.len()) {
        Some(lacking) => left.extend(right.drain(..lacking)),
        None => drop(right.splice(..0, left.drain(kept..))),
    }
}

/// The items in a range of ranks. It searches from the root once for each leaf.
#[derive(Debug, Clone)]
pub struct Items<'a, T> {
    tree: &'a RankTree<T>,
    ranks: Range<usize>,
    front: &'a [T],
    back: &'a [T],
}

impl<'a, T: Copy> Iterator for Items<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        let rank = self.ranks.next()?;
        if self.front.is_empty() {
            let (leaf, at) = self.tree.leaf_at(rank);
            self.front = &leaf[at..];
        }
        self.front.split_off_first()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl<T: Copy> DoubleEndedIterator for Items<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.is_empty() {
            let (leaf, at) = self.tree.leaf_at(rank);
            self.back = &leaf[..=at];
        }
        self.back.split_off_last()
    }
}

impl<T: Copy> ExactSizeIterator for Items<'_, T> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_match_a_sorted_vector_through_growth_and_shrinkage() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut tree, mut model) = (RankTree::new(), Vec::new());
        let empty_bytes = tree.heap_bytes();
        for step in 0..12_000 {
            let item = [step, -step, rng.i32(-9000..9000)][step as usize % 3];
            let rank = model.partition_point(|&other| other < item);
            assert_eq!(tree.count_while(|&other| other < item), rank);
            tree.insert(item, |&other| other < item);
            model.insert(rank, item);
        }
        while !model.is_empty() {
            let len = model.len();
            if len.is_multiple_of(500) {
                assert!(tree.range(0..len).eq(&model));
                assert!(tree.range(7..len).rev().eq(model[7..].iter().rev()));
                assert!(tree.heap_bytes() < len * size_of::<i32>() * 10);
            }
            let rank = [0, len - 1, rng.usize(..len)][len % 3];
            let item = model.remove(rank);
            assert_eq!(tree.range(rank..len).next(), Some(&item));
            assert_eq!(tree.remove_last(|&other| other <= item), item);
        }
        assert_eq!((tree.len(), tree.heap_bytes()), (0, empty_bytes));
    }
}
