//! Keeps passwords out of the slow log and MONITOR.

use keyloom_protocol::Words;

use crate::catalog::Row;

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
    index >= row.name_len && row.spec.secrets.is_some_and(|secret| secret(words, index))
}

/// Whether the word at `index` is among the `count` that follow `option`.
pub fn follows(words: Words, index: usize, option: &str, count: usize) -> bool {
    let is_option = |at| words.at(at).eq_ignore_ascii_case(option.as_bytes());
    (index.saturating_sub(count).max(1)..index).any(is_option)
}
