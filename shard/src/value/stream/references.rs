//! Removing entries that consumer groups may still refer to.

use std::collections::BTreeMap;

use super::{ConsumerGroup, Parts, Precision, Stream, StreamId, Threshold};

type Groups = BTreeMap<Box<[u8]>, ConsumerGroup>;

/// What a removal does about the groups that have yet to acknowledge an entry.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum References {
    /// The entry stays pending in them.
    #[default]
    Keep,
    Delete,
    /// The entry is not removed until every group has read and acknowledged it.
    Await,
}

/// Returns whether it was pending in any group.
fn forget(groups: &mut Groups, group_bytes: &mut usize, id: StreamId) -> bool {
    let mut was_pending = false;
    for group in groups.values_mut() {
        let others_bytes = *group_bytes - group.heap_bytes();
        was_pending |= group.acknowledge(id);
        *group_bytes = others_bytes + group.heap_bytes();
    }
    was_pending
}

fn is_awaited(groups: &Groups, id: StreamId) -> bool {
    (groups.values()).any(|group| group.last_id < id || group.pending().get(&id).is_some())
}

impl Stream {
    /// Whether some group has yet to read or to acknowledge `id`.
    pub fn is_awaited(&self, id: StreamId) -> bool {
        is_awaited(&self.0.groups, id)
    }

    /// Makes `id` pending in no group. Returns whether it was in any.
    pub fn forget_pending(&mut self, id: StreamId) -> bool {
        forget(&mut self.0.groups, &mut self.0.group_bytes, id)
    }

    /// Removes the oldest entries, and returns how many. Where groups have a say, `report` gets each
    /// entry's ID, and whether it was pending.
    pub fn trim(
        &mut self,
        threshold: Threshold,
        precision: Precision,
        references: References,
        mut report: impl FnMut(StreamId, bool),
    ) -> usize {
        let Parts {
            log,
            groups,
            group_bytes,
        } = &mut *self.0;
        let read_by_all = || groups.values().map(|group| group.last_id).min();
        if references == References::Await
            && let Some(last) = read_by_all()
        {
            log.trim_released(threshold, precision, last, |id| {
                let goes = !is_awaited(groups, id);
                if goes {
                    report(id, false);
                }
                goes
            })
        } else if references == References::Delete && !groups.is_empty() {
            log.trim_released(threshold, precision, StreamId::MAX, |id| {
                report(id, forget(groups, group_bytes, id));
                true
            })
        } else {
            log.trim(threshold, precision)
        }
    }
}
