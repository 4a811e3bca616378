//! A request's words: spans into the bytes that carried them.

/// Where one word lies in a request's bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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
    /// Puts together what [`Self::parts`] took apart. `bytes` may run on past the request.
    #[inline]
    pub fn from_parts(bytes: &'a [u8], spans: &'a [Span]) -> Self {
        Self { bytes, spans }
    }

    #[inline]
    pub fn parts(self) -> (&'a [u8], &'a [Span]) {
        let end = self.spans.last().map_or(0, |span| span.end as usize);
        (&self.bytes[..end], self.spans)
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
        let (bytes, spans) = self.parts();
        Request {
            bytes: bytes.to_vec(),
            spans: spans.to_vec(),
        }
    }
}

impl Span {
    /// Appends `word` to `bytes`, for a request that starts at `base`.
    #[inline]
    pub fn append(bytes: &mut Vec<u8>, base: usize, word: &[u8]) -> Self {
        let start = (bytes.len() - base) as u32;
        bytes.extend_from_slice(word);
        let end = (bytes.len() - base) as u32;
        Self { start, end }
    }
}

/// An owned request.
#[derive(Debug, Clone, Default)]
pub struct Request {
    pub(crate) bytes: Vec<u8>,
    pub(crate) spans: Vec<Span>,
}

impl Request {
    #[inline]
    pub fn words(&self) -> Words<'_> {
        Words::from_parts(&self.bytes, &self.spans)
    }

    pub fn push(&mut self, word: &[u8]) {
        self.spans.push(Span::append(&mut self.bytes, 0, word));
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>()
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
