//! The data commands. Each family lists its rows of the command table above its handlers.

mod bitfield;
mod bitmaps;
mod counters;
mod databases;
mod dump;
mod expiry;
#[cfg(test)]
mod fuzz;
mod geo;
mod hash_expiry;
mod hashes;
mod hyperloglog;
mod keys;
mod lcs;
mod list_ends;
mod lists;
mod object;
#[cfg(test)]
mod replay_tests;
mod sampling;
mod scan;
mod set_algebra;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;

pub use scan::scan_start;

use crate::Group;
use prelude::Command;

/// What nearly every family needs.
mod prelude {
    pub use keyloom_protocol::Reply;

    use crate::Handler;
    pub use crate::command::flags::{FAST, GROW, QUICK, READ, WRITE};
    pub use crate::keyspace::Change;
    pub use crate::{Args, Error, Flags, KeyAccess, KeyPlace, Keys, Result, View, tips};

    pub type Command = crate::Command<Handler>;

    /// A data command's row.
    pub fn row(
        name: &'static str,
        arity: i32,
        flags: Flags,
        keys: Keys,
        handler: Handler,
    ) -> Command {
        Command::with_handler(name, arity, flags, keys, handler)
    }

    /// Whether a word from index `from` on is `keyword`.
    pub fn mentions(words: keyloom_protocol::Words, from: usize, keyword: &str) -> bool {
        (words.iter().skip(from)).any(|word| word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    /// The row of a command whose only key is its first argument.
    pub fn on_key(name: &'static str, arity: i32, flags: Flags, handler: Handler) -> Command {
        row(name, arity, flags, Keys::FIRST, handler)
    }
}

pub fn data_commands() -> impl Iterator<Item = (Group, Command)> {
    let families = [
        (Group::Keyspace, keys::commands()),
        (Group::Keyspace, expiry::commands()),
        (Group::Keyspace, scan::commands()),
        (Group::Keyspace, object::commands()),
        (Group::Keyspace, databases::commands()),
        (Group::Keyspace, dump::commands()),
        (Group::String, strings::commands()),
        (Group::String, counters::commands()),
        (Group::String, lcs::commands()),
        (Group::List, list_ends::commands()),
        (Group::List, lists::commands()),
        (Group::Hash, hashes::commands()),
        (Group::Hash, hash_expiry::commands()),
        (Group::Set, sets::commands()),
        (Group::Set, set_algebra::commands()),
        (Group::SortedSet, sorted_sets::commands()),
        (Group::List, sort::commands()),
        (Group::Geo, geo::commands()),
        (Group::Bitmap, bitmaps::commands()),
        (Group::Bitmap, bitfield::commands()),
        (Group::HyperLogLog, hyperloglog::commands()),
        (Group::Stream, streams::commands()),
    ];
    families
        .into_iter()
        .flat_map(|(group, rows)| rows.into_iter().map(move |row| (group, row)))
}
