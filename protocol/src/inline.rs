//! Lines of words with shell-like quoting: inline commands, and configuration files.

use crate::{ProtocolError, Request};

/// Splits `line` at white space. `"…"` reads backslash escapes; `'…'` reads only `\'`.
pub fn split_words(mut line: &[u8]) -> Result<Request, ProtocolError> {
    let mut request = Request::default();
    let mut word = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if matches!(line.first(), None | Some(0)) {
            return Ok(request);
        }
        word.clear();
        while let [byte, rest @ ..] = line {
            if byte.is_ascii_whitespace() || *byte == 0 {
                break;
            }
            line = match byte {
                b'"' | b'\'' => take_quoted(rest, *byte, &mut word)?,
                _ => {
                    word.push(*byte);
                    rest
                }
            };
        }
        request.push(&word);
    }
}

/// Reads up to the closing `quote`, and returns what follows it.
fn take_quoted<'a>(
    mut text: &'a [u8],
    quote: u8,
    word: &mut Vec<u8>,
) -> Result<&'a [u8], ProtocolError> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, len) = match (quote, text) {
            (_, [] | [0, ..]) => return Err(ProtocolError::UnbalancedQuotes),
            (_, [first, rest @ ..]) if *first == quote => return Ok(rest),
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (b'"', [b'\\', escape, rest @ ..]) => {
                match (
                    escape,
                    rest.first().and_then(hex),
                    rest.get(1).and_then(hex),
                ) {
                    (b'x', Some(high), Some(low)) => (high << 4 | low, 4),
                    (b'n', ..) => (b'\n', 2),
                    (b'r', ..) => (b'\r', 2),
                    (b't', ..) => (b'\t', 2),
                    (b'b', ..) => (8, 2),
                    (b'a', ..) => (7, 2),
                    _ => (*escape, 2),
                }
            }
            (_, [first, ..]) => (*first, 1),
        };
        word.push(byte);
        text = &text[len..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_group_and_escape() {
        let request = split_words(br#" set "a b\x41\n" 'c\'\n' "" x"y z"w"#).unwrap();
        let words: Vec<_> = request.words().iter().collect();
        assert_eq!(words, [&b"set"[..], b"a bA\n", b"c'\\n", b"", b"xy zw"]);
        assert!(split_words(b"get \"a").is_err());
    }
}
