//! Ordered maps and sets of IDs, for pending entries. Unlike the standard B-trees, they can share
//! their contents with a frozen copy, a chunk at a time.

use std::collections::VecDeque;
use std::ops::{Index, RangeFrom};

use super::StreamId;
use crate::value::shareable::Shareable;

const CHUNK_LEN: usize = 64;

#[derive(Debug, Clone)]
pub struct IdMap<V: Clone> {
    /// In order. None is empty, and sparse neighbours are joined.
    chunks: VecDeque<Chunk<V>>,
    len: usize,
}

#[derive(Debug, Clone)]
struct Chunk<V: Clone> {
    /// At most its first ID, and above those of earlier chunks.
    floor: StreamId,
    entries: Shareable<Vec<(StreamId, V)>>,
}

impl<V: Clone> Chunk<V> {
    fn of(entries: Vec<(StreamId, V)>) -> Self {
        Self {
            floor: entries[0].0,
            entries: entries.into(),
        }
    }
}

impl<V: Clone> Default for IdMap<V> {
    fn default() -> Self {
        Self {
            chunks: VecDeque::new(),
            len: 0,
        }
    }
}

impl<V: Clone> IdMap<V> {
    /// An estimate, for chunks that are two thirds full.
    pub(super) fn bytes_for(len: usize) -> usize {
        len * size_of::<(StreamId, V)>() * 3 / 2
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn get(&self, id: &StreamId) -> Option<&V> {
        let (index, at) = self.locate(*id);
        at.ok().map(|at| &self.chunks[index].entries[at].1)
    }

    pub(super) fn get_mut(&mut self, id: &StreamId) -> Option<&mut V> {
        let (index, at) = self.locate(*id);
        at.ok()
            .map(|at| &mut self.chunks[index].entries.to_mut()[at].1)
    }

    pub fn first_key_value(&self) -> Option<(&StreamId, &V)> {
        self.chunks.front()?.entries.first().map(split)
    }

    pub fn last_key_value(&self) -> Option<(&StreamId, &V)> {
        self.chunks.back()?.entries.last().map(split)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&StreamId, &V)> {
        self.range(StreamId::MIN..)
    }

    pub fn range(&self, ids: RangeFrom<StreamId>) -> impl Iterator<Item = (&StreamId, &V)> {
        let (index, Ok(at) | Err(at)) = self.locate(ids.start);
        let chunks = self.chunks.range(index..);
        let entries = chunks.flat_map(|chunk| chunk.entries.iter());
        entries.skip(at).map(split)
    }

    /// Returns the value that it replaced.
    pub(super) fn insert(&mut self, id: StreamId, value: V) -> Option<V> {
        let (index, at) = match self.locate(id) {
            (_, Ok(_)) => return self.get_mut(&id).map(|old| std::mem::replace(old, value)),
            (index, Err(at)) => (index, at),
        };
        if self.chunks.is_empty() {
            // Most consumers never need a second chunk.
            self.chunks.reserve_exact(1);
            self.chunks.push_back(Chunk::of(vec![(id, value)]));
        } else if at == CHUNK_LEN && index + 1 == self.chunks.len() {
            // IDs mostly rise, so the full chunk stays full.
            self.chunks.push_back(Chunk::of(vec![(id, value)]));
        } else if self.chunks[index].entries.len() == CHUNK_LEN {
            let back = self.chunks[index].entries.to_mut().split_off(CHUNK_LEN / 2);
            self.chunks.insert(index + 1, Chunk::of(back));
            return self.insert(id, value);
        } else {
            let chunk = &mut self.chunks[index];
            chunk.floor = chunk.floor.min(id);
            chunk.entries.to_mut().insert(at, (id, value));
        }
        self.len += 1;
        None
    }

    pub(super) fn remove(&mut self, id: &StreamId) -> Option<V> {
        let (index, at) = self.locate(*id);
        let at = at.ok()?;
        let entries = self.chunks[index].entries.to_mut();
        let (_, value) = entries.remove(at);
        self.len -= 1;
        if entries.is_empty() {
            self.chunks.remove(index);
        } else {
            self.join_if_sparse(index + 1);
        }
        self.join_if_sparse(index);
        if self.chunks.len() < self.chunks.capacity() / 4 {
            self.chunks.shrink_to(self.chunks.len() * 2);
        }
        Some(value)
    }

    /// A copy that shares the chunks.
    pub(super) fn share(&mut self) -> Self {
        let chunks = self.chunks.iter_mut().map(|chunk| Chunk {
            floor: chunk.floor,
            entries: chunk.entries.share(),
        });
        Self {
            chunks: chunks.collect(),
            len: self.len,
        }
    }

    /// About what [`Self::share`] allocates.
    pub(super) fn sharing_bytes(&self) -> usize {
        self.chunks.len() * (size_of::<StreamId>() + Shareable::<Vec<V>>::SHARING_BYTES)
    }

    /// The chunk that `id` belongs in, and the place that it has or would have there.
    fn locate(&self, id: StreamId) -> (usize, Result<usize, usize>) {
        let above = self.chunks.partition_point(|chunk| chunk.floor <= id);
        let index = above.saturating_sub(1);
        let search = |chunk: &Chunk<V>| chunk.entries.binary_search_by_key(&id, |entry| entry.0);
        (index, self.chunks.get(index).map_or(Err(0), search))
    }

    /// Joins a chunk to the one before it, if both exist and would fill at most half of one.
    fn join_if_sparse(&mut self, index: usize) {
        let len = |index: usize| self.chunks[index].entries.len();
        if (1..self.chunks.len()).contains(&index)
            && len(index - 1) + len(index) <= CHUNK_LEN / 2
            && let Some(back) = self.chunks.remove(index)
        {
            let front = self.chunks[index - 1].entries.to_mut();
            front.extend(back.entries.into_owned());
        }
    }
}

fn split<V>((id, value): &(StreamId, V)) -> (&StreamId, &V) {
    (id, value)
}

impl<V: Clone> Index<&StreamId> for IdMap<V> {
    type Output = V;

    fn index(&self, id: &StreamId) -> &V {
        self.get(id).expect("the ID is in the map")
    }
}

#[derive(Debug, Clone, Default)]
pub struct IdSet(IdMap<()>);

impl IdSet {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &StreamId> {
        self.range(StreamId::MIN..)
    }

    pub fn range(&self, ids: RangeFrom<StreamId>) -> impl Iterator<Item = &StreamId> {
        self.0.range(ids).map(|(id, ())| id)
    }

    /// Returns whether the ID is new.
    pub(super) fn insert(&mut self, id: StreamId) -> bool {
        self.0.insert(id, ()).is_none()
    }

    /// Returns whether the ID was there.
    pub(super) fn remove(&mut self, id: &StreamId) -> bool {
        self.0.remove(id).is_some()
    }

    pub(super) fn share(&mut self) -> Self {
        Self(self.0.share())
    }

    pub(super) fn sharing_bytes(&self) -> usize {
        self.0.sharing_bytes()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn random_changes_agree_with_a_standard_map_and_leave_shared_copies_alone() {
        let mut rng = fastrand::Rng::with_seed(4);
        let (mut map, mut model) = (IdMap::default(), BTreeMap::new());
        for round in 0..40 {
            let (shared, expected) = (map.share(), model.clone());
            for step in 0..1000 {
                let ms = [rng.u64(..2000), 1000 + step, 1000 - step][round % 3];
                let id = StreamId::new(ms, 0);
                if rng.usize(..20) < [1, 1, 10, 19, 19, 20, 20][round % 7] {
                    assert_eq!(map.remove(&id), model.remove(&id));
                } else {
                    assert_eq!(map.insert(id, step), model.insert(id, step));
                }
                let id = StreamId::new(rng.u64(..2100), 0);
                assert_eq!(map.get(&id), model.get(&id));
                assert!(map.range(id..).take(3).eq(model.range(id..).take(3)));
                assert_eq!(map.first_key_value(), model.first_key_value());
                assert_eq!(map.last_key_value(), model.last_key_value());
            }
            assert!(map.iter().eq(&model) && shared.iter().eq(&expected));
            assert_eq!(map.len(), model.len());
            assert!(map.chunks.len() <= 2 + map.len() / (CHUNK_LEN / 8));
        }
    }
}
