//! A hash as a reader sees it. Fields that are due, but may not be deleted yet, are left out.

use std::borrow::Cow;

use super::{Element, Hash, Pair};
use crate::UnixMillis;

#[derive(Clone, Copy)]
pub struct LiveHash<'a> {
    hash: &'a Hash,
    now: UnixMillis,
    /// How many fields are left out.
    hidden: usize,
}

impl Hash {
    /// Leaves out the fields whose deadlines are before `now`.
    #[inline]
    pub fn at(&self, now: UnixMillis) -> LiveHash<'_> {
        let earliest = self.deadlines().and_then(|all| all.earliest());
        let has_due = earliest.is_some_and(|deadline| deadline < now);
        LiveHash {
            hash: self,
            now,
            hidden: if has_due { self.count_due(now) } else { 0 },
        }
    }
}

impl<'a> LiveHash<'a> {
    /// The most unseen fields that a random draw may have to pass for each that it finds.
    pub const UNSEEN_PER_LIVE: usize = 256;

    #[inline]
    pub fn len(self) -> usize {
        self.hash.len() - self.hidden
    }

    #[inline]
    pub fn get(self, field: &[u8]) -> Option<Element<'a>> {
        self.hash.get(field).filter(|_| self.shows(field))
    }

    /// Of a field that exists.
    pub fn deadline(self, field: &[u8]) -> Option<UnixMillis> {
        self.hash.deadline(field)
    }

    pub fn iter(self) -> impl Iterator<Item = Pair<'a>> {
        self.hash.iter().filter(move |(field, _)| self.shows(field))
    }

    /// See [`Hash::scan`].
    pub fn scan(self, cursor: u64, count: usize, mut visit: impl FnMut(Pair<'a>)) -> u64 {
        self.hash.scan(cursor, count, |pair| {
            if self.shows(&pair.0) {
                visit(pair);
            }
        })
    }

    /// Whether so few of the stored fields show that a walk finds one sooner than draws do.
    pub fn is_sparse(self) -> bool {
        let lapsed = self.hash.deadlines().map_or(0, |all| all.lapsed());
        self.hidden + lapsed > Self::UNSEEN_PER_LIVE * self.len()
    }

    /// Some field must show.
    pub fn random(self, rng: &mut fastrand::Rng) -> Option<Pair<'a>> {
        if self.is_sparse() {
            return self.iter().nth(rng.usize(..self.len()));
        }
        std::iter::from_fn(|| self.hash.random(rng)).find(|(field, _)| self.shows(field))
    }

    /// A copy if any field is left out.
    pub fn to_hash(self) -> Cow<'a, Hash> {
        let mut hash = Cow::Borrowed(self.hash);
        if self.hidden > 0 {
            hash.to_mut().expire(self.now, 0);
        }
        hash
    }

    #[inline]
    fn shows(self, field: &[u8]) -> bool {
        self.hidden == 0 || self.deadline(field).is_none_or(|time| time >= self.now)
    }
}
