//! Unions, intersections and differences. Plain sets are inputs too, with every score 1.

use std::borrow::Cow;
use std::collections::HashMap;

use either::Either;
use keyloom_protocol::parse_double;

use super::Scores;
use crate::Room;
use crate::commands::prelude::*;
use crate::store::Entry;
use crate::value::{Element, Kind, Set, SortedSet};

pub fn commands() -> Vec<Command> {
    use Operation::{Difference, Intersection, Union};
    let reader = |name, handler| row(name, -3, READ, Keys::Counted(1), handler);
    let storer = |name, handler| row(name, -4, GROW, Keys::DestinationAndCounted, handler);
    vec![
        reader("zunion", |v, a, r| read(v, a, r, Union))
            .syntax(
                "numkeys:int key... [WEIGHTS weight:float...] [AGGREGATE (SUM|MIN|MAX)] \
                 [WITHSCORES]",
            )
            .about("Returns the union of sorted sets."),
        reader("zinter", |v, a, r| read(v, a, r, Intersection))
            .syntax(
                "numkeys:int key... [WEIGHTS weight:float...] [AGGREGATE (SUM|MIN|MAX)] \
                 [WITHSCORES]",
            )
            .about("Returns the intersection of sorted sets."),
        reader("zdiff", |v, a, r| read(v, a, r, Difference))
            .syntax("numkeys:int key... [WITHSCORES]")
            .about("Returns the members of one sorted set that are in no other."),
        reader("zintercard", zintercard)
            .syntax("numkeys:int key... [LIMIT limit:int]")
            .about("Counts the intersection of sorted sets."),
        storer("zunionstore", |v, a, r| store(v, a, r, Union))
            .access(KeyAccess::Store)
            .syntax(
                "destination:key numkeys:int key... [WEIGHTS weight:float...] [AGGREGATE \
                 (SUM|MIN|MAX)]",
            )
            .about("Stores the union of sorted sets."),
        storer("zinterstore", |v, a, r| store(v, a, r, Intersection))
            .access(KeyAccess::Store)
            .syntax(
                "destination:key numkeys:int key... [WEIGHTS weight:float...] [AGGREGATE \
                 (SUM|MIN|MAX)]",
            )
            .about("Stores the intersection of sorted sets."),
        storer("zdiffstore", |v, a, r| store(v, a, r, Difference))
            .access(KeyAccess::Store)
            .syntax("destination:key numkeys:int key...")
            .about("Stores the members of one sorted set that are in no other."),
    ]
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Debug, Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn fold(self, total: f64, score: f64) -> f64 {
        match self {
            Aggregate::Sum => zero_if_nan(total + score),
            Aggregate::Min if score < total => score,
            Aggregate::Max if score > total => score,
            Aggregate::Min | Aggregate::Max => total,
        }
    }
}

/// Infinities can cancel, or meet a weight of zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

type Weighted<'a> = (Element<'a>, f64);

/// `None` for a missing key.
type Operand<'a> = Option<Either<Cow<'a, SortedSet>, Cow<'a, Set>>>;

/// Reads a count and that many keys.
fn operands<'a>(view: &'a mut View, args: &mut Args) -> Result<Vec<Operand<'a>>> {
    let keys = match args.integer()? {
        ..=0 => return Err(Error::NoInputKeys(args.name())),
        count => args.split_off(count as usize)?,
    };
    let room = view.room;
    let entries = view.get_all(keys);
    room.reserve_copies(&entries)?;
    let either = |entry: Entry<'a>| match entry.kind() {
        Kind::SortedSet => entry.typed().map(Either::Left),
        _ => entry.typed().map(Either::Right),
    };
    entries
        .into_iter()
        .map(|entry| entry.map(either).transpose())
        .collect()
}

struct Input<'a> {
    /// `None` for a missing key.
    set: Option<Either<&'a SortedSet, &'a Set>>,
    weight: f64,
}

impl<'a> Input<'a> {
    fn of(operand: &'a Operand) -> Self {
        let set = operand.as_ref().map(Either::as_ref);
        Self {
            set: set.map(|set| set.map_either(Cow::as_ref, Cow::as_ref)),
            weight: 1.0,
        }
    }

    fn len(&self) -> usize {
        self.set
            .map_or(0, |set| set.either(SortedSet::len, Set::len))
    }

    fn weighted_score(&self, member: &[u8]) -> Option<f64> {
        match self.set? {
            Either::Left(sorted) => Some(sorted.score(member)? * self.weight),
            Either::Right(plain) => plain.contains(member).then_some(self.weight),
        }
    }

    fn iter(&self) -> impl Iterator<Item = Weighted<'a>> {
        let elements = self.set.into_iter().flat_map(|set| {
            set.map_either(SortedSet::iter, |plain| {
                plain.iter().map(|name| (name, 1.0))
            })
        });
        elements.map(|(name, score)| (name, zero_if_nan(score * self.weight)))
    }
}

struct Inputs<'a> {
    sets: Vec<Input<'a>>,
    aggregate: Aggregate,
    room: Room<'a>,
}

impl<'a> Inputs<'a> {
    fn new(operands: &'a [Operand], room: Room<'a>) -> Self {
        Self {
            sets: operands.iter().map(Input::of).collect(),
            aggregate: Aggregate::Sum,
            room,
        }
    }

    /// Reads WEIGHTS or AGGREGATE, given its name.
    fn read_option(&mut self, operation: Operation, option: &[u8], args: &mut Args) -> Result {
        match option {
            _ if operation == Operation::Difference => return Err(Error::Syntax),
            b"WEIGHTS" => {
                let weights = args.split_off(self.sets.len())?;
                for (input, weight) in self.sets.iter_mut().zip(weights) {
                    input.weight = parse_double(weight).ok_or(Error::WeightNotFloat)?;
                }
            }
            b"AGGREGATE" => {
                self.aggregate = match args.keyword().as_deref() {
                    Some(b"SUM") => Aggregate::Sum,
                    Some(b"MIN") => Aggregate::Min,
                    Some(b"MAX") => Aggregate::Max,
                    _ => return Err(Error::Syntax),
                }
            }
            _ => return Err(Error::Syntax),
        }
        Ok(())
    }

    /// Reserves room for the most that the result can list, and a table to look it up in.
    fn reserve(&self, operation: Operation) -> Result {
        let mut lens = self.sets.iter().map(Input::len);
        let members = match operation {
            Operation::Union => Some(lens.sum()),
            Operation::Intersection => lens.min(),
            Operation::Difference => lens.next(),
        };
        self.room
            .reserve(2 * members.unwrap_or(0) * size_of::<Weighted>())
    }

    /// An intersection walks the first input. The order also decides how a sum rounds, so a union
    /// takes the same one, as in Redis.
    fn put_smallest_first(&mut self) {
        self.sets.sort_by_key(Input::len);
    }

    /// Whether the result may depend on which of two inputs of one size comes first, as a long sum
    /// does, or one that meets a NaN. Redis leaves that to `qsort`.
    fn depends_on_ties(&self) -> bool {
        let mut lens = Vec::from_iter(self.sets.iter().map(Input::len).filter(|&len| len > 0));
        lens.sort_unstable();
        let is_long_sum = lens.len() > 2 && matches!(self.aggregate, Aggregate::Sum);
        lens.windows(2).any(|pair| pair[0] == pair[1])
            && (is_long_sum || self.sets.iter().any(|input| !input.weight.is_normal()))
    }

    fn combine(mut self, operation: Operation) -> Vec<Weighted<'a>> {
        match operation {
            Operation::Union => self.union(),
            Operation::Intersection => self.intersection().collect(),
            Operation::Difference => self.difference(),
        }
    }

    fn union(&mut self) -> Vec<Weighted<'a>> {
        self.put_smallest_first();
        let mut totals = HashMap::with_capacity(self.sets.last().map_or(0, Input::len));
        for (name, score) in self.sets.iter().flat_map(Input::iter) {
            let add = |total: &mut f64| *total = self.aggregate.fold(*total, score);
            totals.entry(name).and_modify(add).or_insert(score);
        }
        totals.into_iter().collect()
    }

    fn intersection(&mut self) -> impl Iterator<Item = Weighted<'a>> {
        self.put_smallest_first();
        self.sets[0].iter().filter_map(|(name, score)| {
            let total = self.sets[1..].iter().try_fold(score, |total, other| {
                Some(self.aggregate.fold(total, other.weighted_score(&name)?))
            });
            Some((name, total?))
        })
    }

    /// Each input costs the lesser of its own size and that of what is left.
    fn difference(&self) -> Vec<Weighted<'a>> {
        let mut left: HashMap<_, _> = self.sets[0].iter().collect();
        for other in &self.sets[1..] {
            if other.len() < left.len() {
                other.iter().for_each(|(name, _)| _ = left.remove(&name));
            } else {
                left.retain(|name, _| other.weighted_score(name).is_none());
                left.shrink_to(2 * left.len());
            }
        }
        left.into_iter().collect()
    }
}

fn read(view: &mut View, mut args: Args, reply: &mut Reply, operation: Operation) -> Result {
    let room = view.room;
    let operands = operands(view, &mut args)?;
    let mut inputs = Inputs::new(&operands, room);
    let mut scores = Scores::Without;
    while let Some(option) = args.keyword() {
        match &*option {
            b"WITHSCORES" => scores = Scores::With,
            option => inputs.read_option(operation, option, &mut args)?,
        }
    }
    inputs.reserve(operation)?;
    let result = inputs.combine(operation);
    let mut elements: Vec<_> = result
        .iter()
        .map(|(name, score)| (&**name, *score))
        .collect();
    SortedSet::sort(&mut elements);
    let listed = elements
        .into_iter()
        .map(|(name, score)| (Element::Bytes(name), score));
    scores.reply(reply, listed);
    Ok(())
}

fn store(view: &mut View, mut args: Args, reply: &mut Reply, operation: Operation) -> Result {
    let (destination, encodings) = (args.bytes()?, &view.settings.encodings);
    let (room, is_recording) = (view.room, view.is_recording());
    let operands = operands(view, &mut args)?;
    let mut inputs = Inputs::new(&operands, room);
    while let Some(option) = args.keyword() {
        inputs.read_option(operation, &option, &mut args)?;
    }
    inputs.reserve(operation)?;
    let may_vary = is_recording && operation != Operation::Difference && inputs.depends_on_ties();
    let result = inputs.combine(operation);
    room.reserve_members(result.iter().map(|(name, _)| &**name))?;
    let elements = result.iter().map(|(name, score)| (&**name, *score));
    let set = SortedSet::from_elements(elements, encodings);
    reply.count(set.len());
    view.store(destination, set, args.name());
    if may_vary {
        view.record_result(destination);
    }
    Ok(())
}

fn zintercard(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let room = view.room;
    let operands = operands(view, &mut args)?;
    let mut inputs = Inputs::new(&operands, room);
    let limit = args.final_limit()?;
    reply.count(inputs.intersection().take(limit).count());
    Ok(())
}
