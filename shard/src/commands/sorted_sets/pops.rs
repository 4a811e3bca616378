//! Taking members from either end, and waiting until there are some.

use super::Scores;
use crate::commands::prelude::*;
use crate::keyspace::Edit;
use crate::value::Direction::{self, Ascending, Descending};
use crate::value::{Listed, SortedSet};

pub fn commands() -> Vec<Command> {
    let (quick, waiting) = (WRITE | FAST, WRITE | Flags::BLOCKING);
    vec![
        on_key("zpopmin", -2, quick, |v, a, r| zpop(v, a, r, Ascending))
            .syntax("key [count:int]")
            .access(KeyAccess::Take)
            .about("Takes the members with the lowest scores."),
        on_key("zpopmax", -2, quick, |v, a, r| zpop(v, a, r, Descending))
            .syntax("key [count:int]")
            .access(KeyAccess::Take)
            .about("Takes the members with the highest scores."),
        row(
            "bzpopmin",
            -3,
            waiting | FAST,
            Keys::ALL_BUT_LAST,
            |v, a, r| bzpop(v, a, r, Ascending),
        )
        .syntax("key... timeout:float")
        .access(KeyAccess::Take)
        .about("Takes the member with the lowest score, waiting for one."),
        row(
            "bzpopmax",
            -3,
            waiting | FAST,
            Keys::ALL_BUT_LAST,
            |v, a, r| bzpop(v, a, r, Descending),
        )
        .syntax("key... timeout:float")
        .access(KeyAccess::Take)
        .about("Takes the member with the highest score, waiting for one."),
        row("zmpop", -4, WRITE, Keys::Counted(1), zmpop)
            .syntax("numkeys:int key... (MIN|MAX) [COUNT count:int]")
            .access(KeyAccess::Take)
            .about("Takes members from the first sorted set that has any."),
        row("bzmpop", -5, waiting, Keys::Counted(2), bzmpop)
            .syntax("timeout:float numkeys:int key... (MIN|MAX) [COUNT count:int]")
            .access(KeyAccess::Take)
            .about("Like ZMPOP, waiting for a member."),
    ]
}

/// Shows `report` up to `count` members from the start of `direction`, and then removes them.
/// Its form is ZPOPMIN or ZPOPMAX.
fn pop(
    mut set: Edit<SortedSet>,
    direction: Direction,
    count: usize,
    report: impl FnOnce(&mut dyn ExactSizeIterator<Item = Listed>),
) {
    let len = set.len();
    let ranks = 0..count.min(len);
    report(&mut set.range(ranks.clone(), direction));
    if !ranks.is_empty() {
        let (event, name) = match direction {
            Ascending => ("zpopmin", b"ZPOPMIN"),
            Descending => ("zpopmax", b"ZPOPMAX"),
        };
        let (key, count) = (set.name(), ranks.len());
        set.change(event, |set| set.remove_range(direction.orient(ranks, len)));
        if let Some((mut form, _)) = set.form() {
            form.add(&[name, key, itoa::Buffer::new().format(count).as_bytes()]);
        }
    }
}

fn reply_with_element(reply: &mut Reply, (member, score): Listed) {
    reply.bulk(member);
    reply.double(score);
}

fn zpop(view: &mut View, mut args: Args, reply: &mut Reply, direction: Direction) -> Result {
    let key = args.bytes()?;
    let count = args.optional_count(Error::Syntax)?;
    match (view.edit(key)?, count) {
        (None, _) => reply.array(0),
        (Some(set), None) => pop(set, direction, 1, |popped| {
            reply.array(2);
            popped.for_each(|element| reply_with_element(reply, element));
        }),
        (Some(set), Some(count)) => pop(set, direction, count, |popped| {
            Scores::With.reply(reply, popped);
        }),
    }
    Ok(())
}

fn bzpop(view: &mut View, mut args: Args, reply: &mut Reply, direction: Direction) -> Result {
    let keys = args.split_off(args.len() - 1)?;
    let deadline = args.timeout_seconds(view.now)?;
    for key in keys.clone() {
        if let Some(set) = view.edit(key)? {
            reply.array(3);
            reply.bulk(key);
            pop(set, direction, 1, |popped| {
                popped.for_each(|element| reply_with_element(reply, element));
            });
            return Ok(());
        }
    }
    reply.null_array();
    view.block::<SortedSet>(keys, deadline);
    Ok(())
}

/// The arguments of ZMPOP.
struct MultiPop<'a> {
    keys: Args<'a>,
    direction: Direction,
    count: usize,
}

impl<'a> MultiPop<'a> {
    fn parse(mut args: Args<'a>) -> Result<Self> {
        let key_count = args.at_least(1, Error::NotAboveZero("numkeys"))?;
        let keys = args.split_off(key_count)?;
        let direction = match args.keyword().as_deref() {
            Some(b"MIN") => Ascending,
            Some(b"MAX") => Descending,
            _ => return Err(Error::Syntax),
        };
        let count = args.final_count()?;
        Ok(Self {
            keys,
            direction,
            count,
        })
    }

    /// Returns whether there was anything to take.
    fn run(&self, view: &mut View, reply: &mut Reply) -> Result<bool> {
        for key in self.keys.clone() {
            let Some(set) = view.edit(key)? else { continue };
            reply.array(2);
            reply.bulk(key);
            pop(set, self.direction, self.count, |popped| {
                reply.array(popped.len());
                for element in popped {
                    reply.array(2);
                    reply_with_element(reply, element);
                }
            });
            return Ok(true);
        }
        reply.null_array();
        Ok(false)
    }
}

fn zmpop(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    MultiPop::parse(args)?.run(view, reply).map(drop)
}

fn bzmpop(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let mut timeout = args.split_off(1)?;
    let request = MultiPop::parse(args)?;
    let deadline = timeout.timeout_seconds(view.now)?;
    if !request.run(view, reply)? {
        view.block::<SortedSet>(request.keys, deadline);
    }
    Ok(())
}
