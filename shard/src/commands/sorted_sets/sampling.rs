//! Visiting members in no particular order.

use keyloom_protocol::format_double;

use super::Scores;
use crate::commands::prelude::*;
use crate::commands::sampling::{Draw, Population};
use crate::commands::scan::{ScanOptions, cursor, reply_with_page};
use crate::value::{Element, Scored, SortedSet};

pub fn commands() -> Vec<Command> {
    vec![
        row("zscan", -3, READ, Keys::FIRST, zscan)
            .about("Walks a sorted set, a few members at a call."),
        row("zrandmember", -2, READ, Keys::FIRST, zrandmember)
            .about("Returns random members of a sorted set."),
    ]
}

impl Population for SortedSet {
    type Member<'a> = Scored<'a>;

    fn size(&self) -> usize {
        self.len()
    }

    fn members(&self) -> impl Iterator<Item = Scored<'_>> {
        self.iter()
    }

    fn draw_one(&self, rng: &mut fastrand::Rng) -> Option<Scored<'_>> {
        self.random(rng)
    }

    fn name<'a>(member: Self::Member<'a>) -> Element<'a> {
        Element::Bytes(member.0)
    }
}

fn zscan(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, cursor) = (args.bytes()?, cursor(&mut args)?);
    let (mut next, mut items) = (0, Vec::new());
    if let Some(set) = view.read::<SortedSet>(key)? {
        let mut scores = Scores::With;
        let options = ScanOptions::parse(args, |option, _| {
            scores = Scores::Without;
            (option == b"NOSCORES").then_some(()).ok_or(Error::Syntax)
        })?;
        next = set.scan(cursor, options.count, |member, score| {
            if options.matches(member) {
                items.push(member.to_vec());
                items.extend((scores == Scores::With).then(|| format_double(score).into()));
            }
        });
    }
    reply_with_page(reply, next, &items);
    Ok(())
}

fn zrandmember(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, mut rng, settings) = (args.bytes()?, view.rng(), view.settings);
    if args.is_done() {
        let drawn = view
            .read::<SortedSet>(key)?
            .and_then(|set| set.random(&mut rng));
        reply.bulk_or_null(drawn.map(|(member, _)| member));
        return Ok(());
    }
    let draw = Draw::parse(&mut args)?;
    let scores = match args.accept("WITHSCORES") {
        true => Scores::With,
        false => Scores::Without,
    };
    args.finish()?;
    if scores == Scores::With && draw.asked() > i64::MAX as usize / 2 {
        return Err(Error::CountOutOfRange);
    }
    match view.read::<SortedSet>(key)? {
        Some(set) => scores.reply_with_count(reply, draw.len(set, settings)?, draw.from(set, rng)),
        None => reply.array(0),
    }
    Ok(())
}
