//! A cursor over a command's arguments, so that a handler reads them top to bottom.

use std::ops::{Deref, RangeInclusive};

use keyloom_protocol::{Words, parse_double, parse_integer};

use crate::long_double::LongDouble;
use crate::settings::or_unlimited;
use crate::{Error, Result, UnixMillis};

/// As an iterator, it yields the arguments that are left.
#[derive(Debug, Clone)]
pub struct Args<'a> {
    words: Words<'a>,
    next: usize,
    end: usize,
    name: &'static str,
}

impl<'a> Args<'a> {
    /// Starts after the first `name_len` words, which spell `name`.
    #[inline]
    pub fn new(words: Words<'a>, name: &'static str, name_len: usize) -> Self {
        Self {
            words,
            next: name_len,
            end: words.len(),
            name,
        }
    }

    /// The command's name, for errors.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The whole request.
    pub fn words(&self) -> Words<'a> {
        self.words
    }

    /// The next argument; a syntax error if there is none.
    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        // Not `ok_or`, which would build and drop an error for every argument.
        let Some(word) = self.next() else {
            return Err(Error::Syntax);
        };
        Ok(word)
    }

    pub fn peek(&self) -> Option<&'a [u8]> {
        self.clone().next()
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        self.next >= self.end
    }

    /// A syntax error if any argument is left.
    #[inline]
    pub fn finish(&self) -> Result {
        if self.is_done() {
            Ok(())
        } else {
            Err(Error::Syntax)
        }
    }

    /// Takes the next `count` arguments as a cursor of their own.
    pub fn split_off(&mut self, count: usize) -> Result<Self> {
        if count > self.len() {
            return Err(Error::Syntax);
        }
        let taken = Self {
            end: self.next + count,
            ..self.clone()
        };
        self.next += count;
        Ok(taken)
    }

    /// The remaining arguments two by two; an arity error if one is left over.
    pub fn pairs(mut self) -> Result<impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone> {
        if !self.len().is_multiple_of(2) {
            return Err(Error::Arity(self.name));
        }
        Ok((0..self.len() / 2).map(move |_| {
            (
                self.next().unwrap_or_default(),
                self.next().unwrap_or_default(),
            )
        }))
    }

    /// The next argument in upper case, to match against options: `match &*keyword { b"NX" => … }`.
    #[inline]
    pub fn keyword(&mut self) -> Option<Keyword> {
        self.next().map(Keyword::new)
    }

    /// Takes the next argument if it is `keyword`, in any case.
    pub fn accept(&mut self, keyword: &str) -> bool {
        let found = self
            .peek()
            .is_some_and(|word| word.eq_ignore_ascii_case(keyword.as_bytes()));
        self.next += usize::from(found);
        found
    }

    #[inline]
    pub fn integer(&mut self) -> Result<i64> {
        parse_integer(self.bytes()?).ok_or(Error::NotInteger)
    }

    pub fn integer_in(&mut self, range: RangeInclusive<i64>) -> Result<i64> {
        let number = self.integer()?;
        range
            .contains(&number)
            .then_some(number)
            .ok_or(Error::OutOfRange(*range.start(), *range.end()))
    }

    /// An integer of at least `least`; anything else is `error`.
    pub fn at_least(&mut self, least: usize, error: Error) -> Result<usize> {
        let number = parse_integer(self.bytes()?).and_then(|number| usize::try_from(number).ok());
        number.filter(|&number| number >= least).ok_or(error)
    }

    /// The count that may end a pop. More than one argument is `excess`.
    #[inline]
    pub fn optional_count(&mut self, excess: Error) -> Result<Option<usize>> {
        match self.len() {
            0 => Ok(None),
            1 => self.at_least(0, Error::NotPositive).map(Some),
            _ => Err(excess),
        }
    }

    /// `[COUNT count]`, which ends a pop from one of several keys.
    pub fn final_count(mut self) -> Result<usize> {
        let mut count = 1;
        if self.accept("COUNT") {
            count = self.at_least(1, Error::NotAboveZero("count"))?;
        }
        self.finish().map(|()| count)
    }

    /// `[LIMIT limit]`, which ends the count of an intersection.
    pub fn final_limit(mut self) -> Result<usize> {
        let mut limit = 0;
        while self.accept("LIMIT") {
            limit = self.at_least(0, Error::Negative("LIMIT"))?;
        }
        self.finish().map(|()| or_unlimited(limit))
    }

    pub fn double(&mut self) -> Result<f64> {
        parse_double(self.bytes()?).ok_or(Error::NotFloat)
    }

    /// A blocking command's timeout in seconds, as a deadline; `None` is for ever.
    pub fn timeout_seconds(&mut self, now: UnixMillis) -> Result<Option<UnixMillis>> {
        // Redis reads a long double, which may be hexadecimal or beyond a double's range.
        let text = self.bytes()?;
        let seconds = parse_double(text).or_else(|| Some(LongDouble::parse(text)?.to_f64()));
        let seconds = seconds.ok_or(Error::TimeoutNotFloat)?;
        deadline_after((seconds * 1000.0).ceil() as i64, now)
    }

    /// Like [`Self::timeout_seconds`], in whole milliseconds.
    pub fn timeout_millis(&mut self, now: UnixMillis) -> Result<Option<UnixMillis>> {
        deadline_after(
            parse_integer(self.bytes()?).ok_or(Error::TimeoutNotInteger)?,
            now,
        )
    }
}

fn deadline_after(millis: i64, now: UnixMillis) -> Result<Option<UnixMillis>> {
    match millis {
        0 => Ok(None),
        ..0 => Err(Error::TimeoutNegative),
        _ => now
            .checked_add(millis)
            .map(Some)
            .ok_or(Error::TimeoutOutOfRange),
    }
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        if self.is_done() {
            return None;
        }
        self.next += 1;
        self.words.get(self.next - 1)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.end.saturating_sub(self.next);
        (len, Some(len))
    }
}

impl ExactSizeIterator for Args<'_> {}

/// A word in upper case; empty if it is longer than any option.
pub struct Keyword {
    letters: [u8; 16],
    len: usize,
}

impl Keyword {
    #[inline]
    fn new(word: &[u8]) -> Self {
        let mut letters = [0; 16];
        let len = if word.len() <= letters.len() {
            word.len()
        } else {
            0
        };
        for (letter, byte) in letters.iter_mut().zip(word) {
            *letter = byte.to_ascii_uppercase();
        }
        Self { letters, len }
    }
}

impl Deref for Keyword {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.letters[..self.len]
    }
}
