//! A whole reply as an owned tree.

use crate::{MalformedReply, Token};

const MAX_DEPTH: usize = 256;

/// One reply. Attributes are skipped; see [`Token`] for the meaning of each kind.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frame {
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Null,
    NullArray,
    Boolean(bool),
    Double(String),
    BigNumber(String),
    Verbatim(Vec<u8>),
    Array(Vec<Frame>),
    Set(Vec<Frame>),
    Push(Vec<Frame>),
    Map(Vec<(Frame, Frame)>),
}

impl Frame {
    /// The reply at the start of `input` and its length in bytes, or `None` until it is all there.
    pub fn parse(input: &[u8]) -> Result<Option<(Self, usize)>, MalformedReply> {
        let mut rest = input;
        Ok(take(&mut rest, 0)?.map(|frame| (frame, input.len() - rest.len())))
    }
}

fn take(input: &mut &[u8], depth: usize) -> Result<Option<Frame>, MalformedReply> {
    if depth > MAX_DEPTH {
        return Err(MalformedReply);
    }
    let Some((token, len)) = Token::parse(input)? else {
        return Ok(None);
    };
    *input = &input[len..];
    let mut children = Vec::new();
    for _ in 0..token.children() {
        match take(input, depth + 1)? {
            Some(child) => children.push(child),
            None => return Ok(None),
        }
    }
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Ok(Some(match token {
        Token::Simple(line) => Frame::Simple(text(line)),
        Token::Error(line) => Frame::Error(text(line)),
        Token::Integer(number) => Frame::Integer(number),
        Token::Bulk(bytes) => Frame::Bulk(bytes.to_vec()),
        Token::Null => Frame::Null,
        Token::NullArray => Frame::NullArray,
        Token::Boolean(truth) => Frame::Boolean(truth),
        Token::Double(line) => Frame::Double(text(line)),
        Token::BigNumber(line) => Frame::BigNumber(text(line)),
        Token::Verbatim(bytes) => Frame::Verbatim(bytes.to_vec()),
        Token::Array(_) => Frame::Array(children),
        Token::Set(_) => Frame::Set(children),
        Token::Push(_) => Frame::Push(children),
        Token::Map(_) => {
            let mut children = children.into_iter();
            Frame::Map(std::iter::from_fn(|| children.next().zip(children.next())).collect())
        }
        Token::Attribute(_) => return Ok(children.pop()),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nested_reply_parses_only_once_it_is_whole() {
        let bytes = b"*2\r\n%1\r\n+a\r\n$2\r\n\r\n\r\n|1\r\n+k\r\n_\r\n:-7\r\n";
        for cut in 0..bytes.len() {
            assert_eq!(Frame::parse(&bytes[..cut]), Ok(None));
        }
        let pair = (Frame::Simple("a".into()), Frame::Bulk(b"\r\n".to_vec()));
        let frame = Frame::Array(vec![Frame::Map(vec![pair]), Frame::Integer(-7)]);
        assert_eq!(Frame::parse(bytes), Ok(Some((frame, bytes.len()))));
    }

    #[test]
    fn endless_nesting_is_refused() {
        assert_eq!(Frame::parse(&b"*1\r\n".repeat(1000)), Err(MalformedReply));
    }
}
