//! The deadlines of a hash's fields.
//!
//! Any number of fields can expire at one instant, and freeing them takes a step for each. So expiry
//! only moves a *horizon*. Fields with earlier deadlines have *lapsed*: the hash still stores them,
//! but shows them to no one, and they are freed a few at a time.

use std::collections::HashMap;

use super::Element;
use super::schedule::{FrozenSchedule, Schedule};
use crate::UnixMillis;

#[derive(Debug, Clone, Default)]
pub struct Deadlines {
    schedule: Schedule,
    /// Zero while no field has lapsed.
    horizon: UnixMillis,
    lapsed: usize,
}

impl Deadlines {
    /// Of all fields that have one, lapsed or not.
    pub fn len(&self) -> usize {
        self.schedule.len()
    }

    pub fn lapsed(&self) -> usize {
        self.lapsed
    }

    /// Once this has passed, there is a field to expire or to free.
    #[inline]
    pub fn earliest(&self) -> Option<UnixMillis> {
        self.schedule.earliest()
    }

    /// The earliest of the fields that have not lapsed.
    pub fn next(&self) -> Option<UnixMillis> {
        let mut live = self
            .schedule
            .range(self.lapsed..self.len().min(self.lapsed + 1));
        live.next().map(|(_, deadline)| deadline)
    }

    /// The fields that have not lapsed, earliest first.
    pub fn live(&self) -> impl Iterator<Item = (Element<'_>, UnixMillis)> {
        self.schedule.range(self.lapsed..self.len())
    }

    /// The earliest that has not passed.
    pub fn next_from(&self, now: UnixMillis) -> Option<UnixMillis> {
        let passed = self.lapsed + self.count_due(now);
        let mut rest = self.schedule.range(passed..self.len());
        rest.next().map(|(_, deadline)| deadline)
    }

    pub fn get(&self, field: &[u8]) -> Option<UnixMillis> {
        self.schedule.get(field)
    }

    pub fn has_lapsed(&self, field: &[u8]) -> bool {
        self.lapsed > 0 && self.get(field).is_some_and(|time| time < self.horizon)
    }

    /// How many fields would lapse at `now`.
    pub fn count_due(&self, now: UnixMillis) -> usize {
        self.schedule.count_before(now).saturating_sub(self.lapsed)
    }

    /// The field has not lapsed.
    pub fn set(&mut self, field: &[u8], deadline: UnixMillis, seed: u64) {
        // A new deadline is behind the horizon only if the clock has stepped back.
        self.schedule.set(field, deadline.max(self.horizon), seed);
    }

    /// Returns whether the field had lapsed, or `None` if it had no deadline.
    pub fn remove(&mut self, field: &[u8]) -> Option<bool> {
        let had_lapsed = self.schedule.remove(field)? < self.horizon;
        self.forget_lapsed(had_lapsed.into());
        Some(had_lapsed)
    }

    /// Moves the horizon to `now`, and hands over up to `limit` lapsed fields. Returns how many.
    pub fn expire(&mut self, now: UnixMillis, limit: usize, free: impl FnMut(Element)) -> usize {
        self.lapsed += self.count_due(now);
        self.horizon = self.horizon.max(now);
        let count = self.lapsed.min(limit);
        let fields = self.schedule.range(0..count).map(|(field, _)| field);
        fields.for_each(free);
        self.schedule.remove_first(count);
        self.forget_lapsed(count);
        count
    }

    pub fn heap_bytes(&self) -> usize {
        self.schedule.heap_bytes()
    }

    pub fn allocations(&self) -> usize {
        self.schedule.allocations()
    }

    pub fn freeze(&mut self) -> FrozenDeadlines {
        FrozenDeadlines {
            next: self.next(),
            schedule: self.schedule.freeze(),
            horizon: self.horizon,
            lapsed: self.lapsed,
        }
    }

    fn forget_lapsed(&mut self, count: usize) {
        self.lapsed -= count;
        if self.lapsed == 0 {
            self.horizon = 0;
        }
    }
}

/// The fields are as the methods of [`Deadlines`] gave them at one moment.
#[derive(Debug)]
pub struct FrozenDeadlines {
    schedule: FrozenSchedule,
    horizon: UnixMillis,
    pub lapsed: usize,
    pub next: Option<UnixMillis>,
}

impl FrozenDeadlines {
    /// Adds its deadline to each of the hash's pairs, and leaves out those that had lapsed.
    pub fn attach_to<S: AsRef<[u8]>>(
        &self,
        pairs: impl Iterator<Item = (S, S)>,
    ) -> impl Iterator<Item = ((S, S), Option<UnixMillis>)> {
        let by_field: HashMap<_, _> = self.schedule.iter().collect();
        pairs.filter_map(move |pair| match by_field.get(pair.0.as_ref()) {
            Some(&deadline) if deadline < self.horizon => None,
            deadline => Some((pair, deadline.copied())),
        })
    }

    pub fn sharing_bytes(&self) -> usize {
        self.schedule.sharing_bytes()
    }
}
