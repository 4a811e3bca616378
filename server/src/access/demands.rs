//! What a request needs of its keys and channels.

use std::ops::Range;

use keyloom_protocol::Words;
use keyloom_shard::{Flags, Footprint};

use crate::command_table::Row;
use crate::pubsub::Topic;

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

pub struct Demands {
    footprint: Footprint,
    /// Of the first key, and of the others.
    rights: (KeyRights, KeyRights),
    /// The words that name channels.
    pub channels: Option<(Topic, Range<usize>)>,
    /// SORT's option that reads keys which the request does not name.
    pub sort_option: Option<&'static str>,
}

impl Demands {
    pub fn of(row: &Row, words: Words) -> Self {
        let mut footprint = Footprint::default();
        row.spec.keys.locate(words, &mut footprint);
        let channels = match row.spec.name {
            "publish" | "spublish" => Some((Topic::Channel, 1..2)),
            "subscribe" | "ssubscribe" => Some((Topic::Channel, 1..words.len())),
            "psubscribe" => Some((Topic::Pattern, 1..words.len())),
            _ => None,
        };
        let sorts = matches!(row.spec.name, "sort" | "sort_ro");
        Self {
            footprint,
            rights: key_rights(row, words),
            channels,
            sort_option: sorts.then(|| sort_option(words)).flatten(),
        }
    }

    /// Each key's word, and the rights needed on it.
    pub fn keys(&self) -> impl Iterator<Item = (usize, KeyRights)> {
        let (keys, (first, others)) = (self.footprint.keys(), self.rights);
        let rights = move |word| if word == keys[0].word { first } else { others };
        keys.iter().map(move |key| (key.word, rights(key.word)))
    }
}

fn key_rights(row: &Row, words: Words) -> (KeyRights, KeyRights) {
    let (read, write, both) = (KeyRights::READ, KeyRights::WRITE, KeyRights::all());
    let mentions = |from, keyword: &[u8]| {
        (words.iter().skip(from)).any(|word| word.eq_ignore_ascii_case(keyword))
    };
    match row.spec.name {
        "set" if mentions(3, b"get") => (both, both),
        "bitfield" if mentions(2, b"set") || mentions(2, b"incrby") => (both, both),
        "bitfield" | "pfdebug" | "xreadgroup" | "eval_ro" | "evalsha_ro" | "fcall_ro" => {
            (read, read)
        }
        "exists" | "hexists" | "hlen" | "hstrlen" | "llen" | "memory|usage" | "object|encoding"
        | "object|freq" | "object|idletime" | "object|refcount" | "scard" | "sismember"
        | "strlen" | "touch" | "type" | "watch" | "xlen" | "zcard" => {
            (KeyRights::empty(), KeyRights::empty())
        }
        "blmpop" | "blpop" | "brpop" | "bzmpop" | "bzpopmax" | "bzpopmin" | "decr" | "decrby"
        | "getdel" | "getex" | "getset" | "hgetdel" | "hgetex" | "hincrby" | "hincrbyfloat"
        | "incr" | "incrby" | "incrbyfloat" | "lmpop" | "lpop" | "migrate" | "move" | "rpop"
        | "setbit" | "spop" | "zincrby" | "zmpop" | "zpopmax" | "zpopmin" => (both, both),
        "blmove" | "brpoplpush" | "lmove" | "rename" | "renamenx" | "rpoplpush" | "smove" => {
            (both, write)
        }
        "bitop" | "geosearchstore" | "sdiffstore" | "sinterstore" | "sunionstore"
        | "zdiffstore" | "zinterstore" | "zrangestore" | "zunionstore" => (write, read),
        "copy" | "georadius" | "georadiusbymember" | "sort" => (read, write),
        "pfmerge" => (both, read),
        "eval" | "evalsha" | "fcall" => (both, both),
        _ if row.is(Flags::WRITE) => (write, write),
        _ if row.is(Flags::READ) => (read, read),
        _ => (both, both),
    }
}

fn sort_option(words: Words) -> Option<&'static str> {
    let mut words = words.iter().skip(2);
    while let Some(word) = words.next() {
        if word.eq_ignore_ascii_case(b"store") {
            words.next();
        } else if word.eq_ignore_ascii_case(b"get") && words.next().is_some() {
            return Some("GET");
        } else if word.eq_ignore_ascii_case(b"by") && words.next()?.contains(&b'*') {
            return Some("BY");
        }
    }
    None
}
