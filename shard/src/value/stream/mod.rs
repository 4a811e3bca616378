//! Streams: a log of entries, and the consumer groups that read it.
//!
//! - `log`, `node`, `element`: the entries, from the whole down to the listpack's elements.
//! - `group`, `id`: one consumer group, and an entry's ID; `id_map`: its pending entries.
//! - `references`: removing entries that groups still refer to.

mod element;
mod group;
mod id;
mod id_map;
mod log;
mod node;
mod references;

use std::collections::BTreeMap;

pub use element::{Element, Elements};
pub use group::{ConsumerGroup, SavedGroup};
pub use id::StreamId;
pub use log::{Log, Precision, Threshold};
pub use node::{Node, StreamEntry};
pub use references::References;

use super::Contents;

#[derive(Debug, Clone, Default)]
pub struct Stream(Box<Parts>);

#[derive(Debug, Clone, Default)]
struct Parts {
    log: Log,
    groups: BTreeMap<Box<[u8]>, ConsumerGroup>,
    /// What the groups and their names own.
    group_bytes: usize,
}

/// An estimate for one of the standard B-trees, whose nodes have 11 places and, filled in order,
/// use 6 of them.
fn tree_bytes<T>(len: usize) -> usize {
    len.div_ceil(6) * (11 * size_of::<T>() + 16)
}

impl Stream {
    pub fn log(&self) -> &Log {
        &self.0.log
    }

    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.0.log
    }

    pub fn groups(&self) -> &BTreeMap<Box<[u8]>, ConsumerGroup> {
        &self.0.groups
    }

    /// A copy that shares the log's nodes and the lists of pending entries.
    pub(super) fn share(&mut self) -> Self {
        let groups = self.0.groups.iter_mut();
        Self(Box::new(Parts {
            groups: groups
                .map(|(name, group)| (name.clone(), group.share()))
                .collect(),
            log: self.0.log.share(),
            group_bytes: self.0.group_bytes,
        }))
    }

    /// About what [`Self::share`] allocates.
    pub(super) fn sharing_bytes(&self) -> usize {
        let groups = self.0.groups.values().map(ConsumerGroup::sharing_bytes);
        self.0.log.nodes().len() * Node::SHARING_BYTES + groups.sum::<usize>()
    }

    /// Returns false if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: ConsumerGroup) -> bool {
        let free = !self.0.groups.contains_key(name);
        if free {
            self.0.group_bytes += name.len() + group.heap_bytes();
            self.0.groups.insert(name.into(), group);
        }
        free
    }

    pub fn remove_group(&mut self, name: &[u8]) -> Option<ConsumerGroup> {
        let group = self.0.groups.remove(name)?;
        self.0.group_bytes -= name.len() + group.heap_bytes();
        Some(group)
    }

    /// `None` if there is no such group.
    pub fn change_group<R>(
        &mut self,
        name: &[u8],
        change: impl FnOnce(&mut ConsumerGroup, &Log) -> R,
    ) -> Option<R> {
        let parts = &mut *self.0;
        let group = parts.groups.get_mut(name)?;
        let others_bytes = parts.group_bytes - group.heap_bytes();
        let outcome = change(group, &parts.log);
        parts.group_bytes = others_bytes + group.heap_bytes();
        Some(outcome)
    }
}

impl Contents for Stream {
    fn heap_bytes(&self) -> usize {
        size_of::<Parts>()
            + self.0.log.heap_bytes()
            + self.0.group_bytes
            + tree_bytes::<(Box<[u8]>, ConsumerGroup)>(self.0.groups.len())
    }

    fn allocations(&self) -> usize {
        2 + self.0.log.nodes().len() + self.0.group_bytes / 256
    }

    /// A stream outlives its entries, for the sake of its last ID and its groups.
    fn is_spent(&self) -> bool {
        false
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Encodings;

    type Model = BTreeMap<StreamId, Vec<Vec<u8>>>;

    fn words_of(entry: StreamEntry) -> (StreamId, Vec<Vec<u8>>) {
        let words = entry
            .fields()
            .flatten()
            .map(|word| word.text(&mut itoa::Buffer::new()).to_vec());
        (entry.id, words.collect())
    }

    fn random_word(rng: &mut fastrand::Rng) -> Vec<u8> {
        match rng.u8(..8) {
            0 => (rng.i64(..) >> rng.u8(..64)).to_string().into_bytes(),
            1 => vec![
                b'x';
                rng.choice([0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378])
                    .unwrap()
            ],
            _ => b"name".to_vec(),
        }
    }

    #[test]
    fn a_log_holds_what_an_ordered_map_would() {
        let mut rng = fastrand::Rng::with_seed(7);
        let limits = Encodings {
            stream_node_max_entries: 5,
            ..Encodings::default()
        };
        let (mut log, mut model) = (Log::default(), Model::new());
        for ms in 1..2000 {
            let some_id = StreamId::new(ms - rng.u64(..ms.min(40)), 0);
            match rng.u8(..20) {
                0 => {
                    let kept = model.split_off(&some_id);
                    assert_eq!(
                        log.trim(Threshold::MinId(some_id), Precision::Exact),
                        model.len()
                    );
                    model = kept;
                }
                1..6 => assert_eq!(log.delete(some_id), model.remove(&some_id).is_some()),
                _ => {
                    let id = StreamId::new(ms, rng.choice([0, 0, 0, u64::MAX]).unwrap());
                    let words: Vec<_> = (0..2 * rng.u8(1..3))
                        .map(|_| random_word(&mut rng))
                        .collect();
                    log.append(id, words.iter().map(Vec::as_slice), &limits)
                        .unwrap();
                    model.insert(id, words);
                }
            }
            let owned = |(id, words): (&StreamId, &Vec<_>)| (*id, words.clone());
            assert!(
                log.range(some_id, StreamId::MAX)
                    .map(words_of)
                    .eq(model.range(some_id..).map(owned))
            );
            assert!(
                log.range_reversed(StreamId::MIN, some_id)
                    .map(words_of)
                    .eq(model.range(..=some_id).rev().map(owned))
            );
            assert_eq!(log.len(), model.len());
            assert_eq!(
                log.first_id(),
                model.keys().next().copied().unwrap_or_default()
            );
        }
    }

    #[test]
    fn memory_comes_back_with_entries_and_groups() {
        let mut stream = Stream::default();
        let empty_bytes = stream.heap_bytes();
        stream.add_group(b"group", ConsumerGroup::new(StreamId::MIN, None));
        for ms in 1..5000 {
            let (id, words) = (StreamId::new(ms, 0), [&b"name"[..], b"value"]);
            stream
                .log_mut()
                .append(id, words.into_iter(), &Encodings::default())
                .unwrap();
            stream.change_group(b"group", |group, _| {
                group.see_consumer(b"consumer", 0);
                group.assign(id, b"consumer", 0, 1);
            });
        }
        let mut copy = stream.clone();
        assert!(copy.heap_bytes() > 5000 * 80);
        copy.remove_group(b"group");
        assert!(copy.heap_bytes() < 5000 * 20);
        copy.log_mut().trim(Threshold::MaxLen(0), Precision::Exact);
        assert!(copy.heap_bytes() <= empty_bytes + 4 * size_of::<Node>());
    }
}
