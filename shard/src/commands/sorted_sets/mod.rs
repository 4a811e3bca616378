//! Sorted sets.
//!
//! - `members`: adding, removing and looking up single members.
//! - `ranges`: reading, counting and removing by rank, score or name.
//! - `pops`: taking from either end, and waiting to.
//! - `algebra`: unions, intersections and differences.
//! - `sampling`: ZSCAN and ZRANDMEMBER.

mod algebra;
mod members;
mod pops;
mod ranges;
mod sampling;

pub(super) use members::{AddOptions, add};

use super::prelude::*;
use crate::value::Listed;

pub fn commands() -> Vec<Command> {
    [
        members::commands(),
        ranges::commands(),
        pops::commands(),
        algebra::commands(),
        sampling::commands(),
    ]
    .concat()
}

/// Whether a list of members comes with their scores.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Scores {
    With,
    Without,
}

impl Scores {
    fn reply<'a>(self, reply: &mut Reply, elements: impl ExactSizeIterator<Item = Listed<'a>>) {
        self.reply_with_count(reply, elements.len(), elements);
    }

    fn reply_with_count<'a>(
        self,
        reply: &mut Reply,
        count: usize,
        elements: impl Iterator<Item = Listed<'a>>,
    ) {
        match self {
            Scores::With => reply.pairs(count),
            Scores::Without => reply.array(count),
        }
        for (member, score) in elements {
            if self == Scores::With {
                reply.pair();
                reply.bulk(member);
                reply.double(score);
            } else {
                reply.bulk(member);
            }
            if reply.overflowed() {
                break;
            }
        }
    }
}

fn reply_with_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}
