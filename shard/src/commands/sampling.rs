//! Drawing random members, for SRANDMEMBER, SPOP and HRANDFIELD.

use std::collections::HashSet;

use fastrand::Rng;

use super::prelude::*;
use crate::Settings;
use crate::value::{Element, LiveHash, Pair, Set};

/// A draw of at least one in this many members walks them all, which beats seeking each.
const WALK_RATIO: usize = 8;

/// A collection that members can be drawn from.
pub(super) trait Population {
    type Member<'a>: Copy
    where
        Self: 'a;

    fn size(&self) -> usize;

    fn members(&self) -> impl Iterator<Item = Self::Member<'_>>;

    fn draw_one(&self, rng: &mut Rng) -> Option<Self::Member<'_>>;

    /// Whether one draw may cost as much as a walk.
    fn is_slow_to_draw(&self) -> bool {
        false
    }

    /// What tells a member from the others.
    fn name<'a>(member: Self::Member<'a>) -> Element<'a>
    where
        Self: 'a;
}

impl Population for Set {
    type Member<'a> = Element<'a>;

    fn size(&self) -> usize {
        self.len()
    }

    fn members(&self) -> impl Iterator<Item = Element<'_>> {
        self.iter()
    }

    fn draw_one(&self, rng: &mut Rng) -> Option<Element<'_>> {
        self.random(rng)
    }

    fn name<'a>(member: Self::Member<'a>) -> Element<'a>
    where
        Self: 'a,
    {
        member
    }
}

impl Population for LiveHash<'_> {
    type Member<'a>
        = Pair<'a>
    where
        Self: 'a;

    fn is_slow_to_draw(&self) -> bool {
        self.is_sparse()
    }

    fn size(&self) -> usize {
        self.len()
    }

    fn members(&self) -> impl Iterator<Item = Pair<'_>> {
        self.iter()
    }

    fn draw_one(&self, rng: &mut Rng) -> Option<Pair<'_>> {
        self.random(rng)
    }

    fn name<'a>(member: Self::Member<'a>) -> Element<'a>
    where
        Self: 'a,
    {
        member.0
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Draw {
    /// This many different members, or all if there are fewer.
    Distinct(usize),
    /// Exactly this many, each drawn from them all.
    Repeating(usize),
}

impl Draw {
    /// Reads a count, which allows repeats if it is negative.
    pub fn parse(args: &mut Args) -> Result<Self> {
        let count = args.integer_in(-i64::MAX..=i64::MAX)?;
        let draw = if count < 0 {
            Draw::Repeating
        } else {
            Draw::Distinct
        };
        Ok(draw(count.unsigned_abs() as usize))
    }

    pub fn asked(self) -> usize {
        let (Draw::Distinct(count) | Draw::Repeating(count)) = self;
        count
    }

    /// How many members the draw yields.
    pub fn len(self, population: &impl Population, settings: &Settings) -> Result<usize> {
        match self {
            Draw::Distinct(count) => Ok(count.min(population.size())),
            Draw::Repeating(count) if count <= settings.max_random_count => Ok(count),
            Draw::Repeating(_) => Err(Error::CountOutOfRange),
        }
    }

    /// The population must not be empty.
    pub fn from<'a, P: Population>(
        self,
        population: &'a P,
        mut rng: Rng,
    ) -> Box<dyn Iterator<Item = P::Member<'a>> + 'a> {
        let (size, count) = (population.size(), self.asked());
        match (
            self,
            count >= size / WALK_RATIO || population.is_slow_to_draw(),
        ) {
            (Draw::Distinct(_), true) => {
                // Each member is taken with the chance that one of those left is still wanted.
                let (mut wanted, mut left) = (count.min(size), size);
                Box::new(population.members().filter(move |_| {
                    let taken = rng.usize(..left) < wanted;
                    (wanted, left) = (wanted - usize::from(taken), left - 1);
                    taken
                }))
            }
            (Draw::Repeating(_), true) => {
                let pool: Vec<_> = population.members().collect();
                Box::new((0..count).map(move |_| pool[rng.usize(..size)]))
            }
            (_, false) => {
                let (mut seen, repeats) = (HashSet::new(), matches!(self, Draw::Repeating(_)));
                let draws = std::iter::from_fn(move || population.draw_one(&mut rng));
                let allowed = draws.filter(move |&member| repeats || seen.insert(P::name(member)));
                Box::new(allowed.take(count))
            }
        }
    }
}
