//! Reading requests from a byte stream that may stop at any byte.

use std::mem::take;

use crate::{ProtocolError, Request, Span, Words, parse_integer, same_bytes, split_words};

/// The longest inline command, or header line.
const MAX_LINE_LEN: usize = 64 * 1024;
/// Spans kept allocated between requests.
const SPARE_SPANS: usize = 1024;

/// How much a client may announce.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Allowance {
    /// Just enough for AUTH or HELLO.
    Unauthenticated,
    Bulk {
        max_len: usize,
    },
}

/// A request's bytes up to its first argument. Requests with the same head call the same command,
/// with as many words.
pub struct Head<'a>(&'a [u8]);

impl Head<'_> {
    #[inline(always)]
    fn starts(&self, input: &[u8]) -> bool {
        input
            .get(..self.0.len())
            .is_some_and(|start| same_bytes(start, self.0))
    }
}

/// Remembers how far it got in an incomplete request, so no byte is scanned twice. It allocates
/// for words that have arrived, never for ones that were only announced.
#[derive(Debug, Default)]
pub struct Parser {
    spans: Vec<Span>,
    /// Where the next word's header starts.
    scanned: usize,
    /// Where that word will end, or zero until its header has come.
    word_end: usize,
    /// Words yet to come; zero between requests.
    missing: usize,
    /// The last request was inline, and its spans are into `unquoted` rather than the input.
    is_inline: bool,
    unquoted: Vec<u8>,
}

impl Parser {
    /// Returns the length of the request that starts `input`, or `None` until it is all there; then
    /// call again with the same bytes and more. A request may have no words.
    #[inline(always)]
    pub fn parse(
        &mut self,
        input: &[u8],
        allowance: Allowance,
    ) -> Result<Option<usize>, ProtocolError> {
        if self.missing == 0
            && matches!(allowance, Allowance::Bulk { max_len: 1000.. })
            && let Some(len) = self.parse_short(input)
        {
            return Ok(Some(len));
        }
        self.parse_any(input, allowance)
    }

    /// Like [`Self::parse`], for a short request that starts with `head`, which is that of the last
    /// one. It reports no error, and forgets a request that it does not take.
    #[inline(always)]
    pub fn parse_repeat(&mut self, input: &[u8], head: &Head) -> Option<usize> {
        let rest = input.get(head.0.len()..).filter(|_| head.starts(input))?;
        short_words(input, rest, self.spans.get_mut(1..)?)
    }

    /// The head of the request just found in `input`, unless that was inline.
    #[inline]
    pub fn head<'a>(&self, input: &'a [u8]) -> Option<Head<'a>> {
        let name = self.spans.first().filter(|_| !self.is_inline)?;
        input.get(..name.end as usize + 2).map(Head)
    }

    /// Nearly every request: whole, well formed, and with every count below 1000.
    #[inline(never)]
    fn parse_short(&mut self, input: &[u8]) -> Option<usize> {
        let (count, rest) =
            short_header(b'*', input).filter(|(count, rest)| *count < rest.len())?;
        self.is_inline = false;
        self.spans.resize(count, Span::default());
        short_words(input, rest, &mut self.spans)
    }

    #[inline(never)]
    fn parse_any(
        &mut self,
        input: &[u8],
        allowance: Allowance,
    ) -> Result<Option<usize>, ProtocolError> {
        let mut at = self.scanned;
        if self.missing == 0 {
            match input.first() {
                None => return Ok(None),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(input),
            }
            let Some((count, header_len)) = header(input, ProtocolError::WordCountTooLong)? else {
                return Ok(None);
            };
            let count = count.filter(|&count| count <= i64::from(i32::MAX));
            let count = count.ok_or(ProtocolError::InvalidWordCount)?;
            if count > 10 && allowance == Allowance::Unauthenticated {
                return Err(ProtocolError::UnauthenticatedWordCount);
            }
            self.is_inline = false;
            self.spans.clear();
            self.missing = count.max(0) as usize;
            at = header_len;
        }
        while self.missing > 0 {
            let span = announced_word(input, at, allowance)?;
            (self.scanned, self.word_end) = (at, span.map_or(0, |span| span.end as usize + 2));
            let Some((span, word)) = span.zip(input.get(..self.word_end)) else {
                return Ok(None);
            };
            if !word.ends_with(b"\r\n") {
                return Err(ProtocolError::InvalidLineEnd);
            }
            self.spans.push(span);
            self.missing -= 1;
            at = self.word_end;
        }
        Ok(Some(at))
    }

    /// The request that [`Self::parse`] just found in `input`.
    #[inline]
    pub fn words<'a>(&'a self, input: &'a [u8]) -> Words<'a> {
        let bytes = if self.is_inline {
            &self.unquoted
        } else {
            input
        };
        Words::from_parts(bytes, &self.spans)
    }

    /// Like [`Self::words`], but takes over the buffer instead of borrowing it.
    pub fn take_request(&mut self, input: Vec<u8>) -> Request {
        let bytes = if self.is_inline {
            take(&mut self.unquoted)
        } else {
            input
        };
        Request::shared(bytes, take(&mut self.spans))
    }

    /// Where the word that has yet to arrive in full will end, if it is nearly all of its request so far.
    #[inline]
    pub fn awaited_end(&self) -> Option<usize> {
        (self.missing > 0 && self.scanned < self.word_end / 8).then_some(self.word_end)
    }

    /// What it holds of a request that has yet to arrive in full.
    pub fn heap_bytes(&self) -> usize {
        self.spans.len() * size_of::<Span>()
    }

    /// Gives back the memory that an unusually long request left behind.
    pub fn trim(&mut self) {
        self.unquoted = Vec::new();
        if self.missing == 0 && self.spans.capacity() > SPARE_SPANS {
            self.spans = Vec::new();
        }
    }

    #[cold]
    fn parse_inline(&mut self, input: &[u8]) -> Result<Option<usize>, ProtocolError> {
        match memchr::memchr(b'\n', input) {
            Some(end) => {
                let Request { bytes, spans, .. } = split_words(&input[..end])?;
                (self.is_inline, self.unquoted, self.spans) = (true, bytes, spans);
                Ok(Some(end + 1))
            }
            None if input.len() > MAX_LINE_LEN => Err(ProtocolError::InlineTooLong),
            None => Ok(None),
        }
    }
}

/// Fills `spans` with the words that start `rest`, the tail of `input`. Returns where they end.
#[inline(always)]
fn short_words(input: &[u8], mut rest: &[u8], spans: &mut [Span]) -> Option<usize> {
    for span in spans {
        let (len, body) = short_header(b'$', rest)?;
        rest = body.get(len..)?.strip_prefix(b"\r\n")?;
        let start = (input.len() - body.len()) as u32;
        (span.start, span.end) = (start, start + len as u32);
    }
    Some(input.len() - rest.len())
}

/// The number in a header line of up to three digits, and what follows the line.
#[inline(always)]
pub(crate) fn short_header(kind: u8, input: &[u8]) -> Option<(usize, &[u8])> {
    let digit =
        |byte: u8| Some(usize::from(byte).wrapping_sub(b'0'.into())).filter(|&digit| digit < 10);
    let line: &[u8; 6] = input.first_chunk().filter(|line| line[0] == kind)?;
    let ends_at = |at: usize| line[at..at + 2] == *b"\r\n";
    let lead = digit(line[1])?;
    if ends_at(2) {
        Some((lead, &input[4..]))
    } else if lead == 0 {
        None
    } else if ends_at(3) {
        Some((lead * 10 + digit(line[2])?, &input[5..]))
    } else if ends_at(4) {
        Some((
            lead * 100 + digit(line[2])? * 10 + digit(line[3])?,
            &input[6..],
        ))
    } else {
        None
    }
}

/// Where the word whose header starts at `at` lies, whether or not it has all come.
fn announced_word(
    input: &[u8],
    at: usize,
    allowance: Allowance,
) -> Result<Option<Span>, ProtocolError> {
    let rest = &input[at..];
    let Some((len, header_len)) = header(rest, ProtocolError::BulkLengthTooLong)? else {
        return Ok(None);
    };
    if rest[0] != b'$' {
        return Err(ProtocolError::ExpectedBulk(rest[0]));
    }
    let len = len.and_then(|len| usize::try_from(len).ok());
    let len = len.ok_or(ProtocolError::InvalidBulkLength)?;
    match allowance {
        Allowance::Bulk { max_len } if len > max_len => {
            return Err(ProtocolError::InvalidBulkLength);
        }
        Allowance::Unauthenticated if len > 16 * 1024 => {
            return Err(ProtocolError::UnauthenticatedBulkLength);
        }
        _ => {}
    }
    let start = at + header_len;
    let end = start + len;
    if end > u32::MAX as usize {
        return Err(ProtocolError::InvalidBulkLength);
    }
    let (start, end) = (start as u32, end as u32);
    Ok(Some(Span { start, end }))
}

/// A header line's number, if it holds one, and the line's length.
type Header = (Option<i64>, usize);

fn header(input: &[u8], too_long: ProtocolError) -> Result<Option<Header>, ProtocolError> {
    let Some(end) = memchr::memchr(b'\r', input) else {
        return if input.len() > MAX_LINE_LEN {
            Err(too_long)
        } else {
            Ok(None)
        };
    };
    match input.get(end + 1) {
        None => Ok(None),
        Some(b'\n') => Ok(Some((input.get(1..end).and_then(parse_integer), end + 2))),
        Some(_) => Err(ProtocolError::InvalidLineEnd),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALLOWANCE: Allowance = Allowance::Bulk { max_len: 1 << 20 };

    #[test]
    fn a_request_may_arrive_a_byte_at_a_time() {
        let long = [b'x'; 300];
        let sent = [&b"SET"[..], b"", b"\r\n", &long];
        let mut bytes = Vec::new();
        crate::write_request(&mut bytes, &sent);
        let mut parser = Parser::default();
        for cut in 0..bytes.len() {
            assert_eq!(parser.parse(&bytes[..cut], ALLOWANCE), Ok(None));
        }
        assert_eq!(parser.parse(&bytes, ALLOWANCE), Ok(Some(bytes.len())));
        assert!(parser.words(&bytes).iter().eq(sent));
    }

    #[test]
    fn an_announced_length_allocates_nothing() {
        let mut parser = Parser::default();
        assert_eq!(
            parser.parse(b"*2000000000\r\n$999999\r\n", ALLOWANCE),
            Ok(None)
        );
        assert_eq!(parser.spans.capacity(), 0);
    }

    #[test]
    fn each_fault_has_its_error() {
        for (input, error) in [
            ("*x\r\n", ProtocolError::InvalidWordCount),
            ("*1\r\n$-1\r\n", ProtocolError::InvalidBulkLength),
            ("*1\r\n$2000000\r\n", ProtocolError::InvalidBulkLength),
            ("*1\r\n:1\r\n", ProtocolError::ExpectedBulk(b':')),
            ("*1\r\n$1\r\nabc", ProtocolError::InvalidLineEnd),
            ("get 'a\r\n", ProtocolError::UnbalancedQuotes),
        ] {
            assert_eq!(
                Parser::default().parse(input.as_bytes(), ALLOWANCE),
                Err(error)
            );
        }
    }
}
