//! Adding, removing and looking up single members.

use super::reply_with_score;
use crate::commands::prelude::*;
use crate::value::{Direction, Scored, SortedSet};

pub fn commands() -> Vec<Command> {
    vec![
        on_key("zadd", -4, GROW | FAST, zadd)
            .syntax("key [NX|XX] [GT|LT] [CH] [INCR] (score:float member)...")
            .about("Adds members to a sorted set, or changes their scores."),
        on_key("zincrby", 4, GROW | FAST, zincrby)
            .access(KeyAccess::ReadWrite)
            .syntax("key increment:float member")
            .about("Adds to a member's score."),
        on_key("zrem", -3, WRITE | FAST, zrem)
            .syntax("key member...")
            .access(KeyAccess::Delete)
            .about("Removes members from a sorted set."),
        on_key("zcard", 2, READ | FAST, zcard)
            .access(KeyAccess::Metadata)
            .syntax("key")
            .about("Counts a sorted set's members."),
        on_key("zscore", 3, READ | FAST, zscore)
            .syntax("key member")
            .about("Returns a member's score."),
        on_key("zmscore", -3, READ | FAST, zmscore)
            .syntax("key member...")
            .about("Returns several members' scores."),
        on_key("zrank", -3, READ | FAST, zrank)
            .syntax("key member [WITHSCORE]")
            .about("Returns a member's place, counting from the lowest score."),
        on_key("zrevrank", -3, READ | FAST, zrevrank)
            .syntax("key member [WITHSCORE]")
            .about("Returns a member's place, counting from the highest score."),
    ]
}

#[derive(Debug, Clone, Copy, Default)]
pub struct AddOptions {
    pub only_new: bool,
    pub only_existing: bool,
    pub count_changed: bool,
    only_higher: bool,
    only_lower: bool,
    increment: bool,
}

impl AddOptions {
    /// Reads ZADD's options, and checks them against the number of arguments left.
    fn parse(mut self, args: &mut Args) -> Result<Self> {
        loop {
            let option = match args.clone().keyword().as_deref() {
                Some(b"NX") => &mut self.only_new,
                Some(b"XX") => &mut self.only_existing,
                Some(b"CH") => &mut self.count_changed,
                Some(b"GT") => &mut self.only_higher,
                Some(b"LT") => &mut self.only_lower,
                Some(b"INCR") => &mut self.increment,
                _ => break,
            };
            *option = true;
            args.next();
        }
        let rivals = [self.only_new, self.only_higher, self.only_lower];
        if args.is_done() || !args.len().is_multiple_of(2) {
            Err(Error::Syntax)
        } else if self.only_new && self.only_existing {
            Err(Error::ZaddNxXxConflict)
        } else if rivals.into_iter().filter(|&given| given).count() > 1 {
            Err(Error::ZaddGtLtConflict)
        } else if self.increment && args.len() > 2 {
            Err(Error::ZaddIncrementsOne)
        } else {
            Ok(self)
        }
    }

    /// The score that a member should have, unless the options rule it out.
    #[inline]
    fn new_score(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else {
            return (!self.only_existing).then_some(given);
        };
        let new = if self.increment { old + given } else { given };
        let refused =
            self.only_new || (self.only_higher && new <= old) || (self.only_lower && new >= old);
        (!refused).then_some(new)
    }
}

fn zadd(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    parse_and_add(view, args, reply, AddOptions::default())
}

fn zincrby(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    let options = AddOptions {
        increment: true,
        ..AddOptions::default()
    };
    parse_and_add(view, args, reply, options)
}

#[inline]
fn parse_and_add(view: &mut View, mut args: Args, reply: &mut Reply, base: AddOptions) -> Result {
    let key = args.bytes()?;
    let options = base.parse(&mut args)?;
    let count = args.len() / 2;
    let mut element = || args.double().and_then(|score| Ok((args.bytes()?, score)));
    if count == 1 {
        // The usual case, which needs no allocation.
        return add(view, key, &[element()?], options, reply);
    }
    let elements = (0..count).map(|_| element()).collect::<Result<Vec<_>>>()?;
    add(view, key, &elements, options, reply)
}

/// The body of ZADD, ZINCRBY and GEOADD.
pub fn add(
    view: &mut View,
    key: &[u8],
    elements: &[Scored],
    options: AddOptions,
    reply: &mut Reply,
) -> Result {
    let encodings = &view.settings.encodings;
    let mut edit = view.edit_or_create::<SortedSet>(key)?;
    let (mut added, mut changed, mut last_score) = (0, 0, None);
    edit.change_if(if options.increment { "zincr" } else { "zadd" }, |set| {
        set.prepare_for(elements, encodings);
        for &(member, given) in elements {
            set.update(member, encodings, |old| {
                last_score = options.new_score(old, given);
                let new = last_score.filter(|&new| !new.is_nan() && Some(new) != old)?;
                added += usize::from(old.is_none());
                changed += 1;
                Some(new)
            });
        }
        changed
    });
    if last_score.is_some_and(f64::is_nan) {
        return Err(Error::ScoreNotANumber);
    }

    if options.increment {
        reply_with_score(reply, last_score);
    } else {
        reply.count(if options.count_changed {
            changed
        } else {
            added
        });
    }
    Ok(())
}

fn zrem(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let mut removed = 0;
    if let Some(mut set) = view.edit::<SortedSet>(args.bytes()?)? {
        removed = set.change_if("zrem", |set| {
            args.filter(|member| set.remove(member)).count()
        });
    }
    reply.count(removed);
    Ok(())
}

fn zcard(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply.count(view.read(args.bytes()?)?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let set = view.read::<SortedSet>(args.bytes()?)?;
    let member = args.bytes()?;
    reply_with_score(reply, set.and_then(|set| set.score(member)));
    Ok(())
}

fn zmscore(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let set = view.read::<SortedSet>(args.bytes()?)?;
    reply.array(args.len());
    args.for_each(|member| reply_with_score(reply, set.and_then(|set| set.score(member))));
    Ok(())
}

fn zrank(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    rank(view, args, reply, Direction::Ascending)
}

fn zrevrank(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    rank(view, args, reply, Direction::Descending)
}

fn rank(view: &mut View, mut args: Args, reply: &mut Reply, direction: Direction) -> Result {
    let (key, member) = (args.bytes()?, args.bytes()?);
    if args.len() > 1 {
        return Err(Error::Arity(args.name()));
    }
    let with_score = args.accept("WITHSCORE");
    args.finish()?;
    let set = view.read::<SortedSet>(key)?;
    match set.and_then(|set| set.rank(member, direction)) {
        Some((rank, score)) if with_score => {
            reply.array(2);
            reply.count(rank);
            reply.double(score);
        }
        Some((rank, _)) => reply.count(rank),
        None if with_score => reply.null_array(),
        None => reply.null(),
    }
    Ok(())
}
