//! Distinct members, ordered by score and then by name. No score is NaN.
//!
//! - `small`: the flat form.
//! - `large`: a table for names, and a `tree` for order.

mod large;
mod small;
mod tree;

use std::cmp::Ordering;
use std::ops::Range;

use either::Either;
pub use large::FrozenLarge;
use large::Large;
pub(super) use small::Small;

use super::{Contents, Element};
use crate::Encodings;

/// A member and its score.
pub type Scored<'a> = (&'a [u8], f64);
/// The same as a set gives them out, when the member may have been kept as an integer.
pub type Listed<'a> = (Element<'a>, f64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Ascending,
    Descending,
}

impl Direction {
    /// Turns ascending ranks among `len` into ranks in this direction, or the other way round.
    pub fn orient(self, ranks: Range<usize>, len: usize) -> Range<usize> {
        match self {
            Direction::Ascending => ranks,
            Direction::Descending => len - ranks.end..len - ranks.start,
        }
    }

    pub fn apply(self, ascending: Ordering) -> Ordering {
        match self {
            Direction::Ascending => ascending,
            Direction::Descending => ascending.reverse(),
        }
    }
}

#[derive(Debug, Clone)]
pub enum SortedSet {
    Small(Small),
    Large(Box<Large>),
}

impl Default for SortedSet {
    fn default() -> Self {
        SortedSet::Small(Small::default())
    }
}

impl SortedSet {
    /// The members must be distinct, and may come in any order.
    pub fn from_elements<'a>(
        elements: impl IntoIterator<Item = Scored<'a>>,
        encodings: &Encodings,
    ) -> Self {
        let mut elements: Vec<_> = elements.into_iter().collect();
        Self::sort(&mut elements);
        if fit_small(&elements, encodings) {
            SortedSet::Small(Small::new(&elements))
        } else {
            SortedSet::Large(Large::new(elements.into_iter(), encodings.hash_seed).into())
        }
    }

    /// A set of the elements at these ascending ranks.
    pub fn copy_range(&self, ranks: Range<usize>, encodings: &Encodings) -> Self {
        match self {
            SortedSet::Small(small) => {
                let listed: Vec<_> = small.range(ranks).collect();
                Self::from_elements(
                    listed.iter().map(|(name, score)| (&**name, *score)),
                    encodings,
                )
            }
            SortedSet::Large(large) => Self::from_elements(large.range(ranks), encodings),
        }
    }

    /// Puts elements in the order that a set would hold them in.
    pub fn sort(elements: &mut [Scored]) {
        elements.sort_unstable_by(|a, b| (a.1, a.0).partial_cmp(&(b.1, b.0)).expect("no NaN"));
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            SortedSet::Small(small) => small.len(),
            SortedSet::Large(large) => large.len(),
        }
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match self {
            SortedSet::Small(small) => small.find(member).map(|found| found.score),
            SortedSet::Large(large) => large.score(member),
        }
    }

    /// A member's rank and score.
    pub fn rank(&self, member: &[u8], direction: Direction) -> Option<(usize, f64)> {
        let (rank, score) = match self {
            SortedSet::Small(small) => small.find(member).map(|found| (found.rank, found.score)),
            SortedSet::Large(large) => large.rank(member),
        }?;
        Some((direction.orient(rank..rank + 1, self.len()).start, score))
    }

    /// The number of members, from the lowest up, whose scores pass the test.
    pub fn count_scores_while(&self, precedes: impl Fn(f64) -> bool) -> usize {
        match self {
            SortedSet::Small(small) => small.scores().take_while(|&score| precedes(score)).count(),
            SortedSet::Large(large) => large.count_scores_while(precedes),
        }
    }

    /// Likewise for names, which are in order only where all scores are equal.
    pub fn count_members_while(&self, precedes: impl Fn(&[u8]) -> bool) -> usize {
        match self {
            SortedSet::Small(small) => small.iter().take_while(|item| precedes(&item.0)).count(),
            SortedSet::Large(large) => large.count_members_while(precedes),
        }
    }

    /// Every element, from the lowest up.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Listed<'_>> {
        self.range(0..self.len(), Direction::Ascending)
    }

    /// The elements at `ranks`, which are counted in `direction` and lie within the set.
    pub fn range(
        &self,
        ranks: Range<usize>,
        direction: Direction,
    ) -> impl ExactSizeIterator<Item = Listed<'_>> {
        let ranks = direction.orient(ranks, self.len());
        let ascending = match self {
            SortedSet::Small(small) => {
                let mut elements = Vec::with_capacity(ranks.len());
                elements.extend(small.range(ranks));
                Either::Left(elements.into_iter())
            }
            SortedSet::Large(large) => Either::Right(
                large
                    .range(ranks)
                    .map(|(member, score)| (Element::Bytes(member), score)),
            ),
        };
        match direction {
            Direction::Ascending => Either::Left(ascending),
            Direction::Descending => Either::Right(ascending.rev()),
        }
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Listed<'_>> {
        let rank = rng.choice(0..self.len())?;
        self.range(rank..rank + 1, Direction::Ascending).next()
    }

    /// Visits about `count` elements, or all of a small set. Returns the next cursor.
    pub fn scan(&self, cursor: u64, count: usize, mut visit: impl FnMut(&[u8], f64)) -> u64 {
        match self {
            SortedSet::Small(small) => {
                small.iter().for_each(|(name, score)| visit(&name, score));
                0
            }
            SortedSet::Large(large) => large.scan(cursor, count, visit),
        }
    }

    /// Takes the large form at once, if `elements` would need it on their own.
    #[inline]
    pub fn prepare_for(&mut self, elements: &[Scored], encodings: &Encodings) {
        if !fit_small(elements, encodings) {
            self.enlarge(encodings);
        }
    }

    /// Shows `decide` the member's score, if it has one, and sets the score that it returns, if any.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        encodings: &Encodings,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) {
        let small = match self {
            SortedSet::Small(small) => small,
            SortedSet::Large(large) => return large.update(member, decide),
        };
        let found = small.find(member);
        let Some(score) = decide(found.as_ref().map(|found| found.score)) else {
            return;
        };
        if let Some(found) = found {
            small.remove(found);
        } else if small.len() >= encodings.zset_max_entries
            || member.len() > encodings.zset_max_value
        {
            self.enlarge(encodings);
            self.insert(member, score, encodings);
            return;
        }
        small.insert(member, score);
    }

    /// Sets a member's score. Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8], score: f64, encodings: &Encodings) -> bool {
        let len = self.len();
        self.update(member, encodings, |_| Some(score));
        self.len() > len
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self {
            SortedSet::Small(small) => small.find(member).map(|at| small.remove(at)).is_some(),
            SortedSet::Large(large) => large.remove(member),
        }
    }

    /// `ranks` are ascending, and lie within the set.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match self {
            SortedSet::Small(small) => small.remove_range(ranks),
            SortedSet::Large(large) => large.remove_range(ranks),
        }
    }

    #[cold]
    fn enlarge(&mut self, encodings: &Encodings) {
        if let SortedSet::Small(small) = self {
            *self = SortedSet::Large(Large::new(small.iter(), encodings.hash_seed).into());
        }
    }
}

#[inline]
fn fit_small(elements: &[Scored], encodings: &Encodings) -> bool {
    let short = |(member, _): &Scored| member.len() <= encodings.zset_max_value;
    elements.len() <= encodings.zset_max_entries && elements.iter().all(short)
}

impl Contents for SortedSet {
    #[inline]
    fn heap_bytes(&self) -> usize {
        match self {
            SortedSet::Small(small) => small.heap_bytes(),
            SortedSet::Large(large) => large.heap_bytes(),
        }
    }

    fn allocations(&self) -> usize {
        match self {
            SortedSet::Small(_) => 1,
            SortedSet::Large(large) => large.len(),
        }
    }

    #[inline]
    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn encoding(&self) -> &'static str {
        match self {
            SortedSet::Small(_) => "listpack",
            SortedSet::Large(_) => "skiplist",
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn assert_matches(set: &SortedSet, model: &BTreeMap<Vec<u8>, f64>) {
        let mut expected: Vec<Scored> = model.iter().map(|(name, &s)| (&name[..], s)).collect();
        SortedSet::sort(&mut expected);
        assert!(
            set.iter().eq(expected
                .iter()
                .map(|&(name, score)| (Element::Bytes(name), score)))
        );
        for (rank, &(member, score)) in expected.iter().rev().enumerate() {
            assert_eq!(set.rank(member, Direction::Descending), Some((rank, score)));
        }
    }

    #[test]
    fn both_forms_agree_with_a_map_under_random_changes() {
        let encodings = Encodings::default();
        for (names, encoding) in [(100, "listpack"), (5000, "skiplist")] {
            let mut rng = fastrand::Rng::with_seed(names);
            let (mut set, mut model) = (SortedSet::default(), BTreeMap::new());
            for _ in 0..names * 3 {
                let member = rng.u64(..names).to_string().into_bytes();
                let score = f64::from(rng.i32(-20..20)) / 2.0;
                if rng.u8(..4) == 0 {
                    assert_eq!(set.remove(&member), model.remove(&member).is_some());
                    continue;
                }
                set.update(&member, &encodings, |old| {
                    assert_eq!(old, model.insert(member.clone(), score));
                    Some(score)
                });
            }
            assert_eq!(set.encoding(), encoding);
            assert_matches(&set.clone(), &model);
            assert_matches(&set.copy_range(0..set.len(), &encodings), &model);

            let middle = 3..set.len() - 3;
            for (member, _) in set.range(middle.clone(), Direction::Ascending) {
                model.remove(&*member);
            }
            set.remove_range(middle);
            assert_matches(&set, &model);
            assert!(set.heap_bytes() < 4096, "{} bytes", set.heap_bytes());
        }
    }
}
