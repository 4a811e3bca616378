//! Names, each with a time, found by name or in order of time. It is a sorted set underneath.

use std::ops::Range;

use super::sorted_set::{Direction, FrozenLarge};
use super::{Contents, Element, SortedSet};
use crate::{Encodings, UnixMillis};

/// No time is negative.
#[derive(Debug, Clone, Default)]
pub struct Schedule {
    names: SortedSet,
    earliest: Option<UnixMillis>,
}

impl Schedule {
    #[inline]
    pub fn len(&self) -> usize {
        self.names.len()
    }

    #[inline]
    pub fn earliest(&self) -> Option<UnixMillis> {
        self.earliest
    }

    pub fn get(&self, name: &[u8]) -> Option<UnixMillis> {
        self.names.score(name).map(time_of)
    }

    /// `seed` is for the table that a long schedule has.
    pub fn set(&mut self, name: &[u8], time: UnixMillis, seed: u64) {
        let encodings = Encodings {
            hash_seed: seed,
            ..Encodings::default()
        };
        let len = self.len();
        self.names.insert(name, score_of(time), &encodings);
        if self.len() > len {
            self.earliest = Some(self.earliest.map_or(time, |earliest| earliest.min(time)));
        } else {
            self.settle();
        }
    }

    /// Returns the time that the name had.
    pub fn remove(&mut self, name: &[u8]) -> Option<UnixMillis> {
        let time = self.get(name)?;
        self.names.remove(name);
        if Some(time) == self.earliest {
            self.settle();
        }
        Some(time)
    }

    pub fn remove_first(&mut self, count: usize) {
        self.names.remove_range(0..count);
        self.settle();
    }

    pub fn count_before(&self, time: UnixMillis) -> usize {
        self.names.count_scores_while(|score| time_of(score) < time)
    }

    /// The names at these ranks, which lie within the schedule.
    pub fn range(&self, ranks: Range<usize>) -> impl Iterator<Item = (Element<'_>, UnixMillis)> {
        let listed = self.names.range(ranks, Direction::Ascending);
        listed.map(|(name, score)| (name, time_of(score)))
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.earliest.map_or(0, |_| self.names.heap_bytes())
    }

    pub fn allocations(&self) -> usize {
        self.names.allocations()
    }

    pub fn freeze(&mut self) -> FrozenSchedule {
        match &mut self.names {
            SortedSet::Large(large) => FrozenSchedule::Long(large.freeze()),
            SortedSet::Small(_) => {
                let all = self.range(0..self.len());
                FrozenSchedule::Short(all.map(|(name, time)| (name.to_vec(), time)).collect())
            }
        }
    }

    fn settle(&mut self) {
        if self.len() == 0 {
            *self = Self::default();
        } else {
            let first = self.range(0..1).next().map(|(_, time)| time);
            self.earliest = first;
        }
    }
}

/// A schedule as it was at one moment.
#[derive(Debug)]
pub enum FrozenSchedule {
    Short(Vec<(Vec<u8>, UnixMillis)>),
    Long(FrozenLarge),
}

impl FrozenSchedule {
    pub fn iter(&self) -> Box<dyn Iterator<Item = (&[u8], UnixMillis)> + '_> {
        match self {
            Self::Short(all) => Box::new(all.iter().map(|(name, time)| (&name[..], *time))),
            Self::Long(all) => Box::new(all.iter().map(|(name, score)| (name, time_of(score)))),
        }
    }

    /// About what the freeze allocated.
    pub fn sharing_bytes(&self) -> usize {
        match self {
            Self::Short(all) => size_of_val(&all[..]),
            Self::Long(all) => all.sharing_bytes(),
        }
    }
}

/// A cast would round times beyond 2^53. But doubles of one sign are ordered as their bits are, so a
/// time's distance from this middle serves as a double's bits, and is never so large as to be a NaN.
const MIDDLE: UnixMillis = 1 << 62;

fn score_of(time: UnixMillis) -> f64 {
    let distance = f64::from_bits(time.abs_diff(MIDDLE));
    if time < MIDDLE { -distance } else { distance }
}

fn time_of(score: f64) -> UnixMillis {
    let distance = score.abs().to_bits() as UnixMillis;
    MIDDLE + if score < 0.0 { -distance } else { distance }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_keep_their_order_and_every_bit() {
        let near = |time: UnixMillis| [time - 1, time, time + 1];
        let times = [1, 1 << 53, MIDDLE, UnixMillis::MAX - 1].map(near).concat();
        let mut schedule = Schedule::default();
        for (name, &time) in (0..).zip(times.iter().rev()) {
            schedule.set(&[name], time, 0);
            assert_eq!(schedule.earliest(), Some(time));
        }
        let listed = schedule.range(0..times.len()).map(|(_, time)| time);
        assert_eq!(Vec::from_iter(listed), times);
    }
}
