//! Replies read one element at a time, borrowing from the input.

use crate::parse_integer;
use crate::parser::short_header;

/// The bytes are not RESP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the reply is not valid RESP")]
pub struct MalformedReply;

/// A scalar, or the header of an aggregate whose elements follow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Token<'a> {
    Simple(&'a [u8]),
    Error(&'a [u8]),
    Integer(i64),
    Bulk(&'a [u8]),
    /// RESP3's null, or RESP2's null bulk string.
    Null,
    /// RESP2's null array.
    NullArray,
    Boolean(bool),
    Double(&'a [u8]),
    BigNumber(&'a [u8]),
    /// Text that starts with its format, such as `txt:`.
    Verbatim(&'a [u8]),
    Array(usize),
    Set(usize),
    Push(usize),
    /// The count is of pairs.
    Map(usize),
    /// Pairs that describe the reply after them.
    Attribute(usize),
}

impl<'a> Token<'a> {
    /// The token at the start of `input` and its length in bytes, or `None` until it is all there.
    #[inline(always)]
    pub fn parse(input: &'a [u8]) -> Result<Option<(Self, usize)>, MalformedReply> {
        // Short strings and arrays are by far the commonest tokens.
        if let Some((len, body)) = short_header(b'$', input)
            && let Some([b'\r', b'\n', rest @ ..]) = body.get(len..)
        {
            return Ok(Some((Token::Bulk(&body[..len]), input.len() - rest.len())));
        }
        if let Some((len, rest)) = short_header(b'*', input) {
            return Ok(Some((Token::Array(len), input.len() - rest.len())));
        }
        Self::parse_any(input)
    }

    #[inline]
    fn parse_any(input: &'a [u8]) -> Result<Option<(Self, usize)>, MalformedReply> {
        let Some(newline) = line_end(input) else {
            return Ok(None);
        };
        let [kind, line @ .., b'\r'] = &input[..newline] else {
            return Err(MalformedReply);
        };
        let header_len = newline + 1;
        let count = || {
            parse_integer(line)
                .and_then(|count| u32::try_from(count).ok())
                .map(|count| count as usize)
                .ok_or(MalformedReply)
        };
        let token = match kind {
            b'$' if line == b"-1" => Token::Null,
            b'*' if line == b"-1" => Token::NullArray,
            b'$' | b'=' | b'!' => {
                let end = header_len + count()?;
                let body = match input.get(header_len..end + 2) {
                    None => return Ok(None),
                    Some([body @ .., b'\r', b'\n']) => body,
                    Some(_) => return Err(MalformedReply),
                };
                let token = match kind {
                    b'$' => Token::Bulk(body),
                    b'=' => Token::Verbatim(body),
                    _ => Token::Error(body),
                };
                return Ok(Some((token, end + 2)));
            }
            b'+' => Token::Simple(line),
            b'-' => Token::Error(line),
            b':' => Token::Integer(parse_integer(line).ok_or(MalformedReply)?),
            b'_' => Token::Null,
            b'#' => Token::Boolean(line == b"t"),
            b',' => Token::Double(line),
            b'(' => Token::BigNumber(line),
            b'*' => Token::Array(count()?),
            b'~' => Token::Set(count()?),
            b'>' => Token::Push(count()?),
            b'%' => Token::Map(count()?),
            b'|' => Token::Attribute(count()?),
            _ => return Err(MalformedReply),
        };
        Ok(Some((token, header_len)))
    }

    /// How many elements follow as part of this one.
    #[inline]
    pub fn children(self) -> usize {
        match self {
            Token::Array(count) | Token::Set(count) | Token::Push(count) => count,
            Token::Map(pairs) => pairs * 2,
            Token::Attribute(pairs) => pairs * 2 + 1,
            _ => 0,
        }
    }
}

/// Most lines are a few bytes, for which a plain loop beats setting up a vector search.
#[inline]
fn line_end(input: &[u8]) -> Option<usize> {
    let (head, tail) = input.split_at(input.len().min(8));
    head.iter()
        .position(|&byte| byte == b'\n')
        .or_else(|| Some(head.len() + memchr::memchr(b'\n', tail)?))
}
