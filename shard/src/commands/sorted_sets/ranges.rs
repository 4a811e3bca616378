//! Reading, counting and removing by rank, score or name. Each kind of range is first turned into
//! a range of ranks, so a count, or a LIMIT's offset, costs no walk.

use std::ops::Range;

use keyloom_protocol::parse_integer;

use super::Scores;
use crate::commands::lists::span;
use crate::commands::prelude::*;
use crate::value::Direction::{self, Ascending, Descending};
use crate::value::{Contents, SortedSet};

pub fn commands() -> Vec<Command> {
    let reader = |name, handler| on_key(name, -4, READ, handler);
    let counter = |name, handler| on_key(name, 4, READ | FAST, handler);
    let remover = |name, handler| on_key(name, 4, WRITE, handler);
    vec![
        reader("zrange", |v, a, r| read(v, a, r, None, None))
            .syntax(
                "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset:int count:int] [WITHSCORES]",
            )
            .about("Returns members by rank, score or name."),
        reader("zrevrange", |v, a, r| {
            read(v, a, r, Some(By::Rank), Some(Descending))
        })
        .syntax("key start:int stop:int [WITHSCORES]")
        .about("An old spelling of ZRANGE REV."),
        reader("zrangebyscore", |v, a, r| {
            read(v, a, r, Some(By::Score), Some(Ascending))
        })
        .syntax("key min:float max:float [WITHSCORES] [LIMIT offset:int count:int]")
        .about("An old spelling of ZRANGE BYSCORE."),
        reader("zrevrangebyscore", |v, a, r| {
            read(v, a, r, Some(By::Score), Some(Descending))
        })
        .syntax("key max:float min:float [WITHSCORES] [LIMIT offset:int count:int]")
        .about("An old spelling of ZRANGE BYSCORE REV."),
        reader("zrangebylex", |v, a, r| {
            read(v, a, r, Some(By::Name), Some(Ascending))
        })
        .syntax("key min max [LIMIT offset:int count:int]")
        .about("An old spelling of ZRANGE BYLEX."),
        reader("zrevrangebylex", |v, a, r| {
            read(v, a, r, Some(By::Name), Some(Descending))
        })
        .syntax("key max min [LIMIT offset:int count:int]")
        .about("An old spelling of ZRANGE BYLEX REV."),
        row("zrangestore", -5, GROW, Keys::FIRST_TWO, zrangestore)
            .access(KeyAccess::Store)
            .syntax(
                "destination:key source:key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset:int \
                 count:int]",
            )
            .about("Stores a range of a sorted set."),
        counter("zcount", |v, a, r| count(v, a, r, By::Score))
            .syntax("key min:float max:float")
            .about("Counts the members between two scores."),
        counter("zlexcount", |v, a, r| count(v, a, r, By::Name))
            .syntax("key min max")
            .about("Counts the members between two names."),
        remover("zremrangebyrank", |v, a, r| remove(v, a, r, By::Rank))
            .syntax("key start:int stop:int")
            .access(KeyAccess::Delete)
            .about("Removes the members between two ranks."),
        remover("zremrangebyscore", |v, a, r| remove(v, a, r, By::Score))
            .syntax("key min:float max:float")
            .access(KeyAccess::Delete)
            .about("Removes the members between two scores."),
        remover("zremrangebylex", |v, a, r| remove(v, a, r, By::Name))
            .syntax("key min max")
            .access(KeyAccess::Delete)
            .about("Removes the members between two names."),
    ]
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Name,
}

/// A place between two neighbouring members.
#[derive(Debug, Clone, Copy)]
enum Cut<T> {
    Start,
    Before(T),
    After(T),
    End,
}

impl<T: PartialOrd> Cut<T> {
    fn follows(&self, value: T) -> bool {
        match self {
            Cut::Start => false,
            Cut::Before(limit) => value < *limit,
            Cut::After(limit) => value <= *limit,
            Cut::End => true,
        }
    }
}

/// How one end of a range cuts when it includes its value, and when it excludes it.
type Cuts<T> = (fn(T) -> Cut<T>, fn(T) -> Cut<T>);

fn score_cut(text: &[u8], (including, excluding): Cuts<f64>) -> Result<Cut<f64>> {
    let cut = match text {
        [b'(', number @ ..] => lenient_double(number).map(excluding),
        number => lenient_double(number).map(including),
    };
    cut.ok_or(Error::BadScoreRange)
}

/// Unlike a score, a range's end may be empty, which is zero, or overflow to an infinity.
fn lenient_double(text: &[u8]) -> Option<f64> {
    if text.is_empty() {
        return Some(0.0);
    }
    let number: f64 = std::str::from_utf8(text).ok()?.parse().ok()?;
    (!number.is_nan()).then_some(number)
}

fn name_cut<'a>(text: &'a [u8], (including, excluding): Cuts<&'a [u8]>) -> Result<Cut<&'a [u8]>> {
    match text {
        b"-" => Ok(Cut::Start),
        b"+" => Ok(Cut::End),
        [b'[', name @ ..] => Ok(including(name)),
        [b'(', name @ ..] => Ok(excluding(name)),
        _ => Err(Error::BadNameRange),
    }
}

enum Interval<'a> {
    /// Both inclusive; a negative one counts from the end.
    Ranks(i64, i64),
    Scores([Cut<f64>; 2]),
    Names([Cut<&'a [u8]>; 2]),
}

impl<'a> Interval<'a> {
    fn parse(by: By, low: &'a [u8], high: &'a [u8]) -> Result<Self> {
        let integer = |text| parse_integer(text).ok_or(Error::NotInteger);
        Ok(match by {
            By::Rank => Interval::Ranks(integer(low)?, integer(high)?),
            By::Score => Interval::Scores([
                score_cut(low, (Cut::Before, Cut::After))?,
                score_cut(high, (Cut::After, Cut::Before))?,
            ]),
            By::Name => Interval::Names([
                name_cut(low, (Cut::Before, Cut::After))?,
                name_cut(high, (Cut::After, Cut::Before))?,
            ]),
        })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match *self {
            Interval::Ranks(first, last) => return span(first, last, set.len()),
            Interval::Scores(cuts) => {
                cuts.map(|cut| set.count_scores_while(|score| cut.follows(score)))
            }
            Interval::Names(cuts) => {
                cuts.map(|cut: Cut<&[u8]>| set.count_members_while(|name| Cut::follows(&cut, name)))
            }
        };
        start..end.max(start)
    }
}

/// The arguments of ZRANGE after its key.
struct Query<'a> {
    interval: Interval<'a>,
    direction: Direction,
    offset: usize,
    limit: usize,
    scores: Option<Scores>,
}

impl<'a> Query<'a> {
    /// What a command's name has settled, `by` or `direction`, is not an option. Nor is WITHSCORES
    /// if `scores` is `None`.
    fn parse(
        mut args: Args<'a>,
        mut by: Option<By>,
        mut direction: Option<Direction>,
        mut scores: Option<Scores>,
    ) -> Result<Self> {
        let (from, to) = (args.bytes()?, args.bytes()?);
        let (mut offset, mut limit) = (0, -1);
        while let Some(option) = args.keyword() {
            match &*option {
                b"WITHSCORES" if scores.is_some() => scores = Some(Scores::With),
                b"LIMIT" if args.len() >= 2 => (offset, limit) = (args.integer()?, args.integer()?),
                b"REV" if direction.is_none() => direction = Some(Descending),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::Syntax),
            }
        }
        let (by, direction) = (by.unwrap_or(By::Rank), direction.unwrap_or(Ascending));
        let interval = match (by, direction) {
            (By::Rank, _) if limit != -1 => return Err(Error::LimitByRank),
            (By::Name, _) if scores == Some(Scores::With) => return Err(Error::ScoresByName),
            (By::Rank, _) | (_, Ascending) => Interval::parse(by, from, to)?,
            (_, Descending) => Interval::parse(by, to, from)?,
        };
        Ok(Self {
            interval,
            direction,
            offset: usize::try_from(offset).unwrap_or(usize::MAX),
            limit: usize::try_from(limit).unwrap_or(usize::MAX),
            scores,
        })
    }

    /// The ranks selected, counted in the query's direction.
    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let ranks = self.interval.ranks(set);
        if matches!(self.interval, Interval::Ranks(..)) {
            return ranks;
        }
        let Range { start, end } = self.direction.orient(ranks, set.len());
        let start = start.saturating_add(self.offset).min(end);
        start..start.saturating_add(self.limit).min(end)
    }
}

fn read(
    view: &mut View,
    mut args: Args,
    reply: &mut Reply,
    by: Option<By>,
    direction: Option<Direction>,
) -> Result {
    let key = args.bytes()?;
    let query = Query::parse(args, by, direction, Some(Scores::Without))?;
    match (view.read::<SortedSet>(key)?, query.scores) {
        (Some(set), Some(scores)) => {
            scores.reply(reply, set.range(query.ranks(set), query.direction));
        }
        _ => reply.array(0),
    }
    Ok(())
}

fn zrangestore(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (destination, source) = (args.bytes()?, args.bytes()?);
    let query = Query::parse(args, None, None, None)?;
    let (encodings, room) = (&view.settings.encodings, view.room);
    let mut ranks = 0..0;
    let copy = view.read::<SortedSet>(source)?.map(|set| {
        ranks = query.direction.orient(query.ranks(set), set.len());
        room.reserve(set.heap_bytes() / set.len().max(1) * ranks.len())?;
        Ok(set.copy_range(ranks.clone(), encodings))
    });
    let copy = copy.transpose()?.unwrap_or_default();
    reply.count(copy.len());
    view.store(destination, copy, "zrangestore");
    if ranks.is_empty() {
        view.record_result(destination);
    } else {
        record_by_rank(view, &[b"ZRANGESTORE", destination, source], &ranks);
    }
    Ok(())
}

/// Servers differ on odd bounds and limits, and on names among unequal scores, but not on ranks.
fn record_by_rank(view: &mut View, head: &[&[u8]], ranks: &Range<usize>) {
    if let Some(mut form) = view.form() {
        let ends = [ranks.start, ranks.end - 1].map(|rank| rank.to_string());
        form.add_with(head, ends.iter(), &[]);
    }
}

fn count(view: &mut View, mut args: Args, reply: &mut Reply, by: By) -> Result {
    let key = args.bytes()?;
    let interval = Interval::parse(by, args.bytes()?, args.bytes()?)?;
    reply.count(view.read(key)?.map_or(0, |set| interval.ranks(set).len()));
    Ok(())
}

fn remove(view: &mut View, mut args: Args, reply: &mut Reply, by: By) -> Result {
    let key = args.bytes()?;
    let interval = Interval::parse(by, args.bytes()?, args.bytes()?)?;
    let mut ranks = 0..0;
    if let Some(mut set) = view.edit::<SortedSet>(key)? {
        ranks = interval.ranks(&set);
        if !ranks.is_empty() {
            set.change(args.name(), |set| set.remove_range(ranks.clone()));
        }
    }
    if !ranks.is_empty() {
        record_by_rank(view, &[b"ZREMRANGEBYRANK", key], &ranks);
    }
    reply.count(ranks.len());
    Ok(())
}
