//! A request's words: spans into the bytes that carried them.

use crate::Blob;
use crate::short::append_prefix;

/// Where one word lies in a request's bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Span {
    pub(crate) start: u32,
    pub(crate) end: u32,
}

/// A borrowed request. Word 0 is the command's name.
#[derive(Debug, Clone, Copy)]
pub struct Words<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Words<'a> {
    /// `bytes` may run on past the request.
    #[inline]
    pub fn from_parts(bytes: &'a [u8], spans: &'a [Span]) -> Self {
        Self { bytes, spans }
    }

    /// Appends the request's parts. Its spans count from where its bytes start.
    #[inline(always)]
    pub fn append_to(self, bytes: &mut Vec<u8>, spans: &mut Vec<Span>) {
        let len = self.spans.last().map_or(0, |span| span.end as usize);
        append_prefix::<80>(bytes, self.bytes, len);
        match *self.spans {
            [name, key] => spans.extend([name, key]),
            [name, key, value] => spans.extend([name, key, value]),
            _ => spans.extend_from_slice(self.spans),
        }
    }

    /// Appends one word to `bytes`, for a request that starts at `base`.
    #[inline(always)]
    pub fn append_word(self, index: usize, bytes: &mut Vec<u8>, base: usize) -> Span {
        let Span { start, end } = self.spans[index];
        let (at, len) = ((bytes.len() - base) as u32, end - start);
        append_prefix::<32>(bytes, &self.bytes[start as usize..], len as usize);
        Span {
            start: at,
            end: at + len,
        }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        let span = self.spans.get(index)?;
        Some(&self.bytes[span.start as usize..span.end as usize])
    }

    /// The word at `index`, or an empty one past the end.
    #[inline]
    pub fn at(self, index: usize) -> &'a [u8] {
        self.get(index).unwrap_or_default()
    }

    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a [u8]> + DoubleEndedIterator + Clone {
        (0..self.len()).map(move |index| self.at(index))
    }

    /// The first `count` words, and the rest.
    #[inline]
    pub fn split_at(self, count: usize) -> Option<(Self, Self)> {
        let (head, tail) = self.spans.split_at_checked(count)?;
        let part = |spans| Self::from_parts(self.bytes, spans);
        Some((part(head), part(tail)))
    }

    pub fn to_request(self) -> Request {
        let mut request = Request::default();
        self.append_to(&mut request.bytes, &mut request.spans);
        request
    }
}

/// An owned request.
#[derive(Debug, Clone, Default)]
pub struct Request {
    pub(crate) bytes: Vec<u8>,
    pub(crate) spans: Vec<Span>,
    /// Its longest word, whose buffer takes the place of `bytes`.
    blob: Option<Blob>,
}

impl Request {
    pub(crate) fn shared(bytes: Vec<u8>, spans: Vec<Span>) -> Self {
        let words = spans
            .iter()
            .map(|span| span.start as usize..span.end as usize);
        let longest = words.max_by_key(ExactSizeIterator::len).unwrap_or_default();
        Self {
            bytes: Vec::new(),
            spans,
            blob: Some(Blob::within(bytes, longest)),
        }
    }

    #[inline]
    pub fn words(&self) -> Words<'_> {
        let bytes = self.blob.as_ref().map_or(&self.bytes[..], Blob::buffer);
        Words::from_parts(bytes, &self.spans)
    }

    /// The longest word of a request that came from [`crate::Parser::take_request`].
    pub fn blob(&self) -> Option<&Blob> {
        self.blob.as_ref()
    }

    #[inline]
    pub fn push(&mut self, word: &[u8]) {
        if self.blob.is_some() {
            self.unshare();
        }
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(word);
        let end = self.bytes.len() as u32;
        self.spans.push(Span { start, end });
    }

    #[cold]
    fn unshare(&mut self) {
        if let Some(blob) = self.blob.take() {
            self.bytes = blob.buffer().to_vec();
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
        self.blob = None;
    }

    pub fn heap_bytes(&self) -> usize {
        let shared = self.blob.as_ref().map_or(0, Blob::capacity);
        self.bytes.capacity() + shared + self.spans.capacity() * size_of::<Span>()
    }
}

impl<W: AsRef<[u8]>> FromIterator<W> for Request {
    fn from_iter<I: IntoIterator<Item = W>>(words: I) -> Self {
        let mut request = Self::default();
        words
            .into_iter()
            .for_each(|word| request.push(word.as_ref()));
        request
    }
}
