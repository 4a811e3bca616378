//! What a request needs of its keys and channels.

use std::ops::Range;

use keyloom_protocol::Words;
use keyloom_shard::{Flags, Footprint, KeyFlags};

use crate::catalog::Row;

bitflags::bitflags! {
    /// A command that needs neither right, such as EXISTS, still needs a pattern that matches.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct KeyRights: u8 {
        /// The value, or part of it, reaches the client or another key.
        const READ = 1;
        const WRITE = 1 << 1;
    }
}

impl KeyRights {
    /// Reads the letters between `%` and `~`.
    pub fn parse(letters: &[u8]) -> Option<Self> {
        let right = |letter: &u8| match letter.to_ascii_uppercase() {
            b'R' => Some(Self::READ),
            b'W' => Some(Self::WRITE),
            _ => None,
        };
        let rights: Self = letters.iter().map(right).collect::<Option<_>>()?;
        (!rights.is_empty()).then_some(rights)
    }

    pub fn prefix(self) -> &'static [u8] {
        match self {
            Self::READ => b"%R~",
            Self::WRITE => b"%W~",
            _ => b"~",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    /// SSUBSCRIBE's channels, which are a namespace of their own.
    ShardChannel,
}

impl Topic {
    pub const ALL: [Topic; 3] = [Topic::Channel, Topic::Pattern, Topic::ShardChannel];

    pub fn may_carry_key_events(self, name: &[u8]) -> bool {
        self == Topic::Pattern || name.starts_with(b"__key")
    }
}

pub struct Demands {
    footprint: Footprint,
    /// Of the first key, and of the others.
    flags: (KeyFlags, KeyFlags),
    /// The words that name channels.
    pub channels: Option<(Topic, Range<usize>)>,
    /// SORT's option that reads keys which the request does not name.
    pub sort_option: Option<&'static str>,
}

impl Demands {
    pub fn of(row: &Row, words: Words) -> Self {
        let mut footprint = Footprint::default();
        row.spec.keys.locate(words, &mut footprint);
        let channels = if row.is(Flags::PUBLISHES) {
            Some((Topic::Channel, 1..2))
        } else if row.is(Flags::SUBSCRIBES) {
            Some((Topic::Channel, 1..words.len()))
        } else {
            row.is(Flags::SUBSCRIBES_BY_PATTERN)
                .then(|| (Topic::Pattern, 1..words.len()))
        };
        Self {
            footprint,
            flags: row.spec.access.flags(row.spec.flags, Some(words)),
            channels,
            sort_option: row.spec.unnamed_reads.and_then(|option| option(words)),
        }
    }

    /// Each key's word, and the rights needed on it.
    pub fn keys(&self) -> impl Iterator<Item = (usize, KeyRights)> {
        self.key_flags()
            .map(|(word, flags)| (word, rights_for(flags)))
    }

    /// Each key's word, and what the request does with it.
    pub fn key_flags(&self) -> impl Iterator<Item = (usize, KeyFlags)> {
        let (keys, (first, others)) = (self.footprint.keys(), self.flags);
        let flags = move |word| if word == keys[0].word { first } else { others };
        keys.iter().map(move |key| (key.word, flags(key.word)))
    }
}

fn rights_for(flags: KeyFlags) -> KeyRights {
    let mut rights = KeyRights::empty();
    rights.set(KeyRights::READ, flags.contains(KeyFlags::ACCESS));
    let writes = KeyFlags::UPDATE | KeyFlags::INSERT | KeyFlags::DELETE;
    rights.set(KeyRights::WRITE, flags.intersects(writes));
    rights
}
