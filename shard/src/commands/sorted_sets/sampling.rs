//! Visiting members in no particular order.

use keyloom_protocol::format_double;

use super::Scores;
use crate::commands::prelude::*;
use crate::commands::sampling::{Draw, Population};
use crate::commands::scan::{ScanOptions, cursor, reply_with_page};
use crate::value::{Element, Listed, SortedSet};

pub fn commands() -> Vec<Command> {
    vec![
        on_key("zscan", -3, READ, zscan)
            .syntax("key cursor:int [MATCH pattern:pattern] [COUNT count:int] [NOSCORES]")
            .tips(&[tips::VARIES])
            .about("Walks a sorted set, a few members at a call."),
        on_key("zrandmember", -2, READ, zrandmember)
            .syntax("key [count:int [WITHSCORES]]")
            .tips(&[tips::VARIES])
            .about("Returns random members of a sorted set."),
    ]
}

impl Population for SortedSet {
    type Member<'a> = Listed<'a>;

    fn size(&self) -> usize {
        self.len()
    }

    fn members(&self) -> impl Iterator<Item = Listed<'_>> {
        self.iter()
    }

    fn draw_one(&self, rng: &mut fastrand::Rng) -> Option<Listed<'_>> {
        self.random(rng)
    }

    fn name<'a>(member: Self::Member<'a>) -> Element<'a> {
        member.0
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
        let spell = match set {
            SortedSet::Small(_) => format_double,
            SortedSet::Large(_) => seventeen_digits,
        };
        next = set.scan(cursor, options.count, |member, score| {
            if options.matches(member) {
                items.push(member.to_vec());
                items.extend((scores == Scores::With).then(|| spell(score).into()));
            }
        });
    }
    reply_with_page(reply, next, &items);
    Ok(())
}

/// C's `%.17g`, which is how ZSCAN alone spells the scores of a large set.
fn seventeen_digits(score: f64) -> String {
    let scientific = format!("{score:.16e}");
    let Some((mantissa, exponent)) = scientific.split_once('e') else {
        return scientific;
    };
    let trimmed = |text: &str| text.trim_end_matches('0').trim_end_matches('.').to_owned();
    match exponent.parse::<i32>().unwrap_or(0) {
        16 => format!("{score:.0}"),
        exponent @ -4..16 => trimmed(&format!("{score:.*}", (16 - exponent) as usize)),
        exponent => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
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
