//! Which words of a request are keys.

use std::iter::StepBy;
use std::ops::Range;

use keyloom_protocol::{Words, parse_integer};

use crate::DbIndex;

#[derive(Debug, Clone, Copy)]
pub enum Keys {
    None,
    /// Every `step`th word from `first` to `last`; a negative `last` counts from the end.
    Range {
        first: u8,
        last: i8,
        step: u8,
    },
    /// The word at this index says how many keys follow it.
    Counted(u8),
    /// A destination, then a count and that many keys.
    DestinationAndCounted,
    /// The function must name every key that the handler could touch, and must not panic on a
    /// malformed request.
    Custom(fn(Words, &mut Footprint)),
}

impl Keys {
    pub const FIRST: Keys = Keys::range(1, 1);
    pub const SECOND: Keys = Keys::range(2, 2);
    pub const FIRST_TWO: Keys = Keys::range(1, 2);
    pub const ALL: Keys = Keys::range(1, -1);
    pub const ALL_BUT_LAST: Keys = Keys::range(1, -2);

    pub const fn range(first: u8, last: i8) -> Self {
        Keys::Range {
            first,
            last,
            step: 1,
        }
    }

    /// The key's index, for a command that always has just one.
    #[inline]
    pub fn single(self) -> Option<usize> {
        match self {
            Keys::Range { first, last, .. } if i16::from(first) == i16::from(last) => {
                Some(first.into())
            }
            _ => None,
        }
    }

    /// The keys' indexes in `words`, if they are a plain range.
    #[inline]
    pub fn indexes(self, words: Words) -> Option<StepBy<Range<usize>>> {
        let Keys::Range { first, last, step } = self else {
            return None;
        };
        let base = if last < 0 { words.len() } else { 0 };
        let last = base.saturating_add_signed(last.into());
        Some((usize::from(first)..last + 1).step_by(step.into()))
    }

    /// Replaces `footprint` with that of `words`, which has the command's arity.
    pub fn locate(self, words: Words, footprint: &mut Footprint) {
        footprint.keys.clear();
        footprint.everything = false;
        match self {
            Keys::None => {}
            Keys::Range { .. } => {
                let indexes = self.indexes(words).into_iter().flatten();
                indexes.for_each(|word| footprint.key(word));
            }
            Keys::Counted(at) => footprint.counted(words, at.into()),
            Keys::DestinationAndCounted => {
                footprint.key(1);
                footprint.counted(words, 2);
            }
            Keys::Custom(locate) => locate(words, footprint),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct KeyUse {
    pub word: usize,
    /// Set when the key is not in the connection's database.
    pub db: Option<DbIndex>,
}

/// The keys that one request may touch.
#[derive(Debug, Default)]
pub struct Footprint {
    keys: Vec<KeyUse>,
    everything: bool,
}

impl Footprint {
    #[inline]
    pub fn key(&mut self, word: usize) {
        self.keys.push(KeyUse { word, db: None });
    }

    /// A key in the database that the text `db` names, unless it names none.
    pub fn key_in(&mut self, word: usize, db: &[u8]) {
        let db = parse_integer(db).and_then(|db| u16::try_from(db).ok());
        self.keys.extend(db.map(|db| KeyUse {
            word,
            db: Some(DbIndex(db)),
        }));
    }

    /// The keys after the count at word `at`; none if the count is wrong.
    pub fn counted(&mut self, words: Words, at: usize) {
        let count = parse_integer(words.at(at)).and_then(|count| usize::try_from(count).ok());
        let count = count.filter(|&count| count < words.len().saturating_sub(at));
        (at + 1..=at + count.unwrap_or(0)).for_each(|word| self.key(word));
    }

    /// The request may touch keys that it does not name.
    pub fn everything(&mut self) {
        self.everything = true;
    }

    pub fn is_everything(&self) -> bool {
        self.everything
    }

    #[inline]
    pub fn keys(&self) -> &[KeyUse] {
        &self.keys
    }
}
