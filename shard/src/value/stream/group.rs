//! A consumer group: how far it has read, and which consumer owes an acknowledgement for what.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use super::id_map::{IdMap, IdSet};
use super::{Log, StreamId, tree_bytes};
use crate::UnixMillis;

/// An entry that was delivered and is not yet acknowledged.
#[derive(Debug, Clone)]
pub struct Pending {
    pub consumer: Arc<[u8]>,
    pub delivered_at: UnixMillis,
    pub deliveries: u64,
}

impl Pending {
    pub fn idle_ms(&self, now: UnixMillis) -> i64 {
        now.saturating_sub(self.delivered_at).max(0)
    }
}

#[derive(Debug, Clone)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen_at: UnixMillis,
    /// When it last got something.
    pub active_at: Option<UnixMillis>,
    pending: IdSet,
}

impl Consumer {
    pub fn pending(&self) -> &IdSet {
        &self.pending
    }
}

/// Each pending ID is in the group's map and in the set of just the consumer that it names.
#[derive(Debug, Clone)]
pub struct ConsumerGroup {
    pub last_id: StreamId,
    /// How many entries the stream had had up to `last_id`, if that is known.
    pub entries_read: Option<u64>,
    pending: IdMap<Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
    name_bytes: usize,
}

impl ConsumerGroup {
    pub fn new(last_id: StreamId, entries_read: Option<u64>) -> Self {
        Self {
            last_id,
            entries_read,
            pending: IdMap::default(),
            consumers: BTreeMap::new(),
            name_bytes: 0,
        }
    }

    pub fn pending(&self) -> &IdMap<Pending> {
        &self.pending
    }

    pub fn consumers(&self) -> &BTreeMap<Arc<[u8]>, Consumer> {
        &self.consumers
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.name_bytes
            + tree_bytes::<(Arc<[u8]>, Consumer)>(self.consumers.len())
            + IdMap::<Pending>::bytes_for(self.pending.len())
            + IdMap::<()>::bytes_for(self.pending.len())
    }

    /// A copy that shares the lists of pending entries.
    pub(super) fn share(&mut self) -> Self {
        let consumers = self.consumers.iter_mut().map(|(name, consumer)| {
            let pending = consumer.pending.share();
            (
                name.clone(),
                Consumer {
                    pending,
                    ..*consumer
                },
            )
        });
        Self {
            pending: self.pending.share(),
            consumers: consumers.collect(),
            ..*self
        }
    }

    /// About what [`Self::share`] allocates.
    pub(super) fn sharing_bytes(&self) -> usize {
        let own = |consumer: &Consumer| {
            size_of::<(Arc<[u8]>, Consumer)>() + consumer.pending.sharing_bytes()
        };
        size_of::<Self>()
            + self.pending.sharing_bytes()
            + self.consumers.values().map(own).sum::<usize>()
    }

    /// Returns whether the consumer is new.
    pub fn add_consumer(&mut self, name: &[u8], now: UnixMillis) -> bool {
        let new = !self.consumers.contains_key(name);
        if new {
            let consumer = Consumer {
                seen_at: now,
                active_at: None,
                pending: IdSet::default(),
            };
            self.consumers.insert(name.into(), consumer);
            self.name_bytes += name.len();
        }
        new
    }

    /// Notes that a consumer is about to read or claim. Returns whether it is new.
    pub fn see_consumer(&mut self, name: &[u8], now: UnixMillis) -> bool {
        match self.consumers.get_mut(name) {
            Some(consumer) => {
                consumer.seen_at = now;
                false
            }
            None => self.add_consumer(name, now),
        }
    }

    pub fn mark_active(&mut self, name: &[u8], now: UnixMillis) {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.active_at = Some(now);
        }
    }

    /// Forgets the consumer's pending entries too, and returns how many there were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        self.name_bytes -= name.len();
        for id in consumer.pending.iter() {
            self.pending.remove(id);
        }
        Some(consumer.pending.len())
    }

    /// Makes `id` pending for a consumer that has been added, and for no other.
    pub fn assign(&mut self, id: StreamId, name: &[u8], delivered_at: UnixMillis, deliveries: u64) {
        self.acknowledge(id);
        if let Some((name, consumer)) = named(&mut self.consumers, name) {
            consumer.pending.insert(id);
            self.pending.insert(
                id,
                Pending {
                    consumer: name.clone(),
                    delivered_at,
                    deliveries,
                },
            );
        }
    }

    /// Returns whether `id` was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let owner = self
            .pending
            .remove(&id)
            .and_then(|pending| self.consumers.get_mut(&pending.consumer));
        owner.is_some_and(|owner| owner.pending.remove(&id))
    }

    /// Moves past `id`, the next entry of `log`.
    pub fn advance(&mut self, id: StreamId, log: &Log) {
        self.entries_read = match self.entries_read {
            Some(read) if self.last_id >= log.first_id() && !log.has_gap_from(self.last_id) => {
                Some(read.wrapping_add(1))
            }
            _ => log.added_through(id),
        };
        self.last_id = id;
    }

    /// How many entries it has yet to read, if that is known.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        let counted = self
            .entries_read
            .filter(|_| log.entries_added > 0 && !log.has_gap_from(self.last_id));
        let read = counted.or_else(|| log.added_through(self.last_id))?;
        Some(log.entries_added.wrapping_sub(read).cast_signed())
    }
}

/// A group as a snapshot gives it: every pending entry first, and only then whose each is. They wait
/// in the group's own map, since a second one would take half as much memory again.
pub struct SavedGroup {
    group: ConsumerGroup,
    /// Stands for an entry's consumer until that is known. Its address tells it from any name.
    nobody: Arc<[u8]>,
}

impl SavedGroup {
    pub fn new(group: ConsumerGroup) -> Self {
        let nobody = Arc::new([0]);
        Self { group, nobody }
    }

    /// Returns whether the entry is new.
    pub fn add_pending(&mut self, id: StreamId, delivered_at: UnixMillis, deliveries: u64) -> bool {
        let pending = Pending {
            consumer: self.nobody.clone(),
            delivered_at,
            deliveries,
        };
        self.group.pending.insert(id, pending).is_none()
    }

    /// Returns whether the consumer is new.
    pub fn add_consumer(
        &mut self,
        name: &[u8],
        seen_at: UnixMillis,
        active_at: Option<UnixMillis>,
    ) -> bool {
        let new = self.group.add_consumer(name, seen_at);
        if let Some(active_at) = active_at {
            self.group.mark_active(name, active_at);
        }
        new
    }

    /// Returns false unless the entry was waiting for a consumer, and this one has been added.
    pub fn assign(&mut self, id: StreamId, name: &[u8]) -> bool {
        let entry = self.group.pending.get_mut(&id);
        let waiting = entry.filter(|entry| Arc::ptr_eq(&entry.consumer, &self.nobody));
        let Some((entry, (name, consumer))) = waiting.zip(named(&mut self.group.consumers, name))
        else {
            return false;
        };
        entry.consumer = name.clone();
        consumer.pending.insert(id)
    }

    /// `None` if some entry has no consumer.
    pub fn finish(self) -> Option<ConsumerGroup> {
        (Arc::strong_count(&self.nobody) == 1).then_some(self.group)
    }
}

/// A consumer together with the map's own copy of its name.
fn named<'a>(
    consumers: &'a mut BTreeMap<Arc<[u8]>, Consumer>,
    name: &[u8],
) -> Option<(&'a Arc<[u8]>, &'a mut Consumer)> {
    let only = (Bound::Included(name), Bound::Included(name));
    consumers.range_mut::<[u8], _>(only).next()
}
