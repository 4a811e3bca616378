//! Lists: one node while short, a chain of them when long. A push or a pop touches one end of one
//! node, and no change copies more than a node or two.

mod chain;
mod frame;
mod node;

use chain::{Chain, Limit};
use either::Either;
use frame::Framed;
pub(super) use node::Node;

use super::{Contents, Element};
use crate::Encodings;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    Head,
    Tail,
}

impl End {
    fn opposite(self) -> Self {
        match self {
            End::Head => End::Tail,
            End::Tail => End::Head,
        }
    }

    /// Goes through `items` starting from this end.
    #[inline]
    pub fn walk<I: DoubleEndedIterator>(self, items: I) -> impl Iterator<Item = I::Item> {
        match self {
            End::Head => Either::Left(items),
            End::Tail => Either::Right(items.rev()),
        }
    }
}

#[derive(Debug, Clone)]
pub enum List {
    Short(Node),
    Long(Box<Chain>),
}

impl Default for List {
    fn default() -> Self {
        List::Short(Node::default())
    }
}

impl List {
    pub fn from_elements(
        elements: impl IntoIterator<Item = impl AsRef<[u8]>>,
        encodings: &Encodings,
    ) -> Self {
        let mut list = Self::default();
        for element in elements {
            list.push(End::Tail, element.as_ref(), encodings);
        }
        list
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            List::Short(node) => node.len(),
            List::Long(chain) => chain.len(),
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Element<'_>> + Clone {
        match self {
            List::Short(node) => Either::Left(node.iter()),
            List::Long(chain) => Either::Right(chain.nodes().iter().flat_map(|node| node.iter())),
        }
    }

    /// The elements from `index` on; `index` must be that of an element.
    pub fn iter_from(&self, index: usize) -> impl Iterator<Item = Element<'_>> {
        match self {
            List::Short(node) => Either::Left(node.iter_from(index)),
            List::Long(chain) => {
                let (node, index) = chain.locate(index);
                let rest = chain.nodes().range(node + 1..).flat_map(|node| node.iter());
                Either::Right(chain.nodes()[node].iter_from(index).chain(rest))
            }
        }
    }

    #[inline]
    pub fn peek(&self, end: End) -> Option<Element<'_>> {
        let node = match (self, end) {
            (List::Short(node), _) => node,
            (List::Long(chain), End::Head) => chain.nodes().front()?,
            (List::Long(chain), End::Tail) => chain.nodes().back()?,
        };
        end.walk(node.iter()).next()
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], encodings: &Encodings) {
        let (element, limit) = (Framed::new(element), Limit::new(encodings));
        match self {
            List::Short(node) if limit.has_room(node, element) => node.push(end, element),
            _ => self.chain().push(end, element, limit),
        }
    }

    /// Drops `count` elements, or all if there are fewer.
    #[inline]
    pub fn discard(&mut self, end: End, count: usize, encodings: &Encodings) {
        let count = count.min(self.len());
        match self {
            _ if count == 0 => {}
            List::Short(node) => node.discard(end, count),
            List::Long(chain) => {
                chain.discard(end, count);
                self.shorten_within(Limit::new(encodings).halved());
            }
        }
    }

    /// Adds an element before the one at `index`, or at the end of a list that is not empty.
    pub fn insert(&mut self, index: usize, element: &[u8], encodings: &Encodings) {
        self.rework(encodings, |chain, limit| {
            chain.splice(index, 0, Framed::new(element), limit)
        });
    }

    pub fn replace(&mut self, index: usize, element: &[u8], encodings: &Encodings) {
        self.rework(encodings, |chain, limit| {
            chain.splice(index, 1, Framed::new(element), limit)
        });
    }

    /// Removes up to `most` elements equal to `unwanted`, nearest to `from` first, and counts them.
    pub fn remove_equal(
        &mut self,
        from: End,
        unwanted: &[u8],
        most: usize,
        encodings: &Encodings,
    ) -> usize {
        let old_len = self.len();
        self.rework(encodings, |chain, limit| {
            chain.remove_equal(from, unwanted, most, limit)
        });
        old_len - self.len()
    }

    /// Changes in the middle are written once, for a chain; a short list is one for the while.
    fn rework(&mut self, encodings: &Encodings, change: impl FnOnce(&mut Chain, Limit)) {
        let limit = Limit::new(encodings);
        let short_limit = match self {
            List::Short(_) => limit,
            List::Long(_) => limit.halved(),
        };
        change(self.chain(), limit);
        self.shorten_within(short_limit);
    }

    #[inline]
    fn chain(&mut self) -> &mut Chain {
        if let List::Short(node) = self {
            let mut chain = Box::<Chain>::default();
            chain.attach(End::Tail, std::mem::take(node).into());
            *self = List::Long(chain);
        }
        match self {
            List::Long(chain) => chain,
            List::Short(_) => unreachable!("converted above"),
        }
    }

    #[inline]
    fn shorten_within(&mut self, limit: Limit) {
        if let List::Long(chain) = self
            && chain.nodes().len() <= 1
            && chain.nodes().iter().all(|node| limit.holds(node))
        {
            *self = List::Short(chain.detach(End::Head).unwrap_or_default().into_owned());
        }
    }
}

impl Contents for List {
    #[inline]
    fn heap_bytes(&self) -> usize {
        match self {
            List::Short(node) => node.heap_bytes(),
            List::Long(chain) => chain.heap_bytes(),
        }
    }

    fn allocations(&self) -> usize {
        match self {
            List::Short(_) => 1,
            List::Long(chain) => chain.nodes().len(),
        }
    }

    #[inline]
    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn encoding(&self) -> &'static str {
        match self {
            List::Short(_) => "listpack",
            List::Long(_) => "quicklist",
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    fn play(list_max_size: i64) {
        let encodings = &Encodings {
            list_max_size,
            ..Encodings::default()
        };
        let mut rng = fastrand::Rng::with_seed(list_max_size as u64);
        let (mut list, mut model) = (List::default(), VecDeque::<Vec<u8>>::new());
        for _ in 0..3000 {
            let byte = [b'1', b'7', 255][rng.usize(..3)];
            let element = vec![byte; [0, 1, 9, 127, 128, 5000][rng.usize(..6)]];
            let (end, len) = ([End::Head, End::Tail][rng.usize(..2)], model.len());
            let (index, count) = (rng.usize(..len.max(1)), rng.usize(..4));
            match rng.u8(..10) {
                0 | 1 => {
                    list.discard(end, count, encodings);
                    let gone: Vec<_> = end.walk(0..len).take(count).collect();
                    model = without(model, &gone);
                }
                2 => {
                    let equal = end.walk(0..len).filter(|&index| model[index] == element);
                    let gone: Vec<_> = equal.take(count).collect();
                    let removed = list.remove_equal(end, &element, count, encodings);
                    assert_eq!(removed, gone.len());
                    model = without(model, &gone);
                }
                3 if len > 0 => {
                    list.replace(index, &element, encodings);
                    model[index] = element;
                }
                4 if len > 0 => {
                    list.insert(index + count % 2, &element, encodings);
                    model.insert(index + count % 2, element);
                }
                _ => {
                    list.push(end, &element, encodings);
                    model.insert(if end == End::Head { 0 } else { len }, element);
                }
            }
            assert_eq!(list.len(), model.len());
            assert!(list.iter().rev().eq(model.iter().rev().map(borrowed)));
            assert!(
                index >= model.len()
                    || list.iter_from(index).eq(model.range(index..).map(borrowed))
            );
        }
        list.discard(End::Head, usize::MAX, encodings);
        assert!(list.heap_bytes() <= 256);
    }

    fn borrowed(element: &impl AsRef<[u8]>) -> Element<'_> {
        Element::Bytes(element.as_ref())
    }

    fn without(model: VecDeque<Vec<u8>>, gone: &[usize]) -> VecDeque<Vec<u8>> {
        let indexed = model.into_iter().enumerate();
        let kept = indexed.filter(|(index, _)| !gone.contains(index));
        kept.map(|(_, element)| element).collect()
    }

    #[test]
    fn random_changes_agree_with_a_deque_at_any_node_size() {
        [0, 2, 7, -1, -5, i64::MIN].into_iter().for_each(play);
    }

    #[test]
    fn a_list_that_only_grows_takes_the_smallest_block_that_holds_it() {
        let mut list = List::default();
        for len in 1..600 {
            list.push(End::Head, b"ten bytes.", &Encodings::default());
            let least = crate::value::block_bytes(node::HEADER_LEN + 12 * len);
            assert_eq!(list.heap_bytes(), least);
        }
    }

    #[test]
    fn a_long_list_wastes_little_room() {
        let list = List::from_elements(vec!["eight..."; 20_000], &Encodings::default());
        assert!(list.heap_bytes() < 20_000 * 10 * 103 / 100);
        let list = List::from_elements(vec!["ten bytes."; 2000], &Encodings::default());
        assert!(list.heap_bytes() < 3 * 8192 + 256);
    }
}
