//! Keeps passwords out of the slow log and MONITOR.

use keyloom_protocol::Words;
use keyloom_shard::Flags;

use crate::command_table::Row;

/// A request's words, with any that may be a secret replaced.
pub fn shown<'a>(row: &Row, words: Words<'a>) -> impl ExactSizeIterator<Item = &'a [u8]> {
    words
        .iter()
        .enumerate()
        .map(move |(index, word)| match word {
            // A piece of a command on several keys travels without the name.
            [] if index == 0 => row.spec.name.as_bytes(),
            _ if is_secret(row, words, index) => b"(redacted)",
            _ => word,
        })
}

fn is_secret(row: &Row, words: Words, index: usize) -> bool {
    if !row.is(Flags::SECRET) || index < row.name_len {
        return false;
    }
    let follows = |distance, option: &str| {
        index > distance
            && words
                .at(index - distance)
                .eq_ignore_ascii_case(option.as_bytes())
    };
    match row.spec.name {
        "hello" => follows(1, "auth") || follows(2, "auth"),
        "migrate" => follows(1, "auth") || follows(1, "auth2") || follows(2, "auth2"),
        "config|set" => {
            let name = words.at(index - 1).to_ascii_lowercase();
            index % 2 == 1 && (name.ends_with(b"pass") || name.ends_with(b"auth"))
        }
        _ => true,
    }
}
