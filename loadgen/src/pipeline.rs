//! The requests in flight on one connection: writes them, and matches replies to them.

use std::{
    collections::VecDeque,
    io::{ErrorKind, Read, Write},
};

use anyhow::{Context, Result, bail, ensure};
use keyloom_protocol::Token;
use mio::event::Event;

use crate::{
    link::Link,
    memcache::{self, Reply},
    options::Protocol,
    source::{Encoded, Source},
    stats::{Tally, printable},
    workload::{Answer, Command},
};

const MOST_INPUT_BYTES: usize = 1 << 30;
/// A client adds no request while this much waits to be written.
pub const MOST_OUTPUT_BYTES: usize = 1 << 20;
const UNASKED: &str = "the server replied to no request";

#[derive(Clone, Copy)]
pub struct InFlight {
    pub command: usize,
    pub key: u64,
    pub due_ns: u64,
}

/// What a cluster's client adds to the reading of replies. `()` adds nothing.
pub trait Observer {
    /// Whether a reply that belongs to no request comes next.
    fn expects_extra_reply(&self) -> bool {
        false
    }

    fn skip_extra_reply(&mut self) {}

    /// Whether the oldest request will be sent again, so that this error is not its answer.
    fn take_back(&mut self, _error: &[u8], _: &InFlight, _: &Command, _: &mut Encoded) -> bool {
        false
    }

    fn answered(&mut self, _: &InFlight, _succeeded: bool, _now_ns: u64) {}
}

impl Observer for () {}

/// How far into a reply the input has got.
#[derive(Default)]
struct Reading {
    tokens_left: usize,
    is_push: bool,
    failed: bool,
    has_cursor: bool,
    keys_checked: usize,
}

pub struct Pipeline {
    pub in_flight: VecDeque<InFlight>,
    pub cursor: Vec<u8>,
    pub output: Encoded,
    written: usize,
    input: Vec<u8>,
    input_len: usize,
    reading: Reading,
    /// When the server was last heard from, or last owed nothing.
    pub heard_ns: u64,
}

impl Pipeline {
    pub fn new() -> Self {
        Self {
            in_flight: VecDeque::new(),
            cursor: b"0".to_vec(),
            output: Encoded::default(),
            written: 0,
            input: vec![0; 16 << 10],
            input_len: 0,
            reading: Reading::default(),
            heard_ns: 0,
        }
    }

    pub fn is_waiting(&self) -> bool {
        !self.in_flight.is_empty()
    }

    /// For how long the server has owed a reply and sent nothing.
    pub fn silence_ns(&self, now_ns: u64) -> u64 {
        if self.is_waiting() {
            now_ns.saturating_sub(self.heard_ns)
        } else {
            0
        }
    }

    #[inline(always)]
    pub fn push(&mut self, request: InFlight, source: &mut Source) {
        let command = &source.workload.commands[request.command];
        source.write(command, request.key, &self.cursor, &mut self.output);
        self.in_flight.push_back(request);
    }

    pub fn written_bytes(&self) -> usize {
        self.written
    }

    /// Whether the link took all of the output, which stays until it is forgotten.
    pub fn flush(&mut self, link: &mut Link) -> Result<bool> {
        let mut write = || {
            while self.written < self.output.bytes.len() {
                self.written += link.write(&self.output.bytes[self.written..])?;
            }
            link.flush()
        };
        match write() {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(error).context("the server closed the connection"),
        }
    }

    /// Drops the start of the output, which must have been written.
    pub fn forget(&mut self, len: usize) {
        self.output.bytes.drain(..len);
        self.written -= len;
    }

    /// Returns the time. That of a read serves for the requests that replace those it answered.
    #[inline]
    pub fn handle(
        &mut self,
        event: &Event,
        link: &mut Link,
        clock: impl Fn() -> u64,
        source: &mut Source,
        tallies: &mut [Tally],
        observer: &mut impl Observer,
    ) -> Result<u64> {
        let now_ns = if event.is_readable() {
            self.receive(link, clock, source, tallies, observer)?;
            self.heard_ns
        } else {
            clock()
        };
        ensure!(!event.is_read_closed(), "the server closed the connection");
        Ok(now_ns)
    }

    /// Reads what has arrived, with one look at the clock for each read.
    fn receive(
        &mut self,
        link: &mut Link,
        clock: impl Fn() -> u64,
        source: &mut Source,
        tallies: &mut [Tally],
        observer: &mut impl Observer,
    ) -> Result<()> {
        loop {
            if self.input_len == self.input.len() {
                ensure!(
                    self.input_len < MOST_INPUT_BYTES,
                    "a reply is longer than 1 GiB"
                );
                self.input.resize(self.input_len * 2, 0);
            }
            match link.read(&mut self.input[self.input_len..]) {
                Ok(0) => bail!("the server closed the connection"),
                Ok(len) => self.input_len += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error).context("the server closed the connection"),
            }
            let drained = self.input_len < self.input.len() && link.short_read_drains();
            self.heard_ns = clock();
            let mut input = std::mem::take(&mut self.input);
            let start = match source.workload.protocol {
                Protocol::Resp => {
                    self.take_resp(&input[..self.input_len], source, tallies, observer)?
                }
                Protocol::Memcache => {
                    self.take_memcache(&input[..self.input_len], source, tallies)?
                }
            };
            input.copy_within(start..self.input_len, 0);
            self.input_len -= start;
            self.input = input;
            if drained {
                return Ok(());
            }
        }
    }

    /// Counts the whole replies at the start of `input`, and returns their length.
    #[inline(never)]
    fn take_memcache(
        &mut self,
        input: &[u8],
        source: &mut Source,
        tallies: &mut [Tally],
    ) -> Result<usize> {
        let mut start = 0;
        while let Some((reply, len)) = memcache::parse(&input[start..])? {
            start += len;
            let request = self.in_flight.pop_front().context(UNASKED)?;
            let command = &source.workload.commands[request.command];
            let tally = &mut tallies[request.command];
            match reply {
                Reply::Stored => {}
                Reply::Values(hits) => {
                    tally.hits += hits;
                    tally.misses += (command.template.key_count as u64).saturating_sub(hits);
                    if let (0, Some(next)) = (hits, command.on_miss) {
                        source.follow_ups.push_back((next, request.key));
                    }
                }
                Reply::Error(text) => {
                    tally.note_error(&printable(text), 1);
                    tally.errors += 1;
                    continue;
                }
            }
            tally.succeed(self.heard_ns.saturating_sub(request.due_ns));
        }
        Ok(start)
    }

    /// Takes the whole tokens at the start of `input`, and returns their length.
    #[inline]
    fn take_resp(
        &mut self,
        input: &[u8],
        source: &mut Source,
        tallies: &mut [Tally],
        observer: &mut impl Observer,
    ) -> Result<usize> {
        let mut start = 0;
        loop {
            start += self.take_plain_replies(
                &input[start..],
                &source.workload.commands,
                tallies,
                observer,
            );
            let Some((token, len)) = Token::parse(&input[start..])? else {
                return Ok(start);
            };
            start += len;
            self.take(token, source, tallies, observer)?;
        }
    }

    /// The fast path: counts leading replies that need no more than counting, and returns their
    /// length. `take` would give the same result.
    fn take_plain_replies(
        &mut self,
        input: &[u8],
        commands: &[Command],
        tallies: &mut [Tally],
        observer: &mut impl Observer,
    ) -> usize {
        if self.reading.tokens_left > 0 || observer.expects_extra_reply() {
            return 0;
        }
        let (mut rest, mut taken) = (input, 0);
        for request in &self.in_flight {
            let tally = &mut tallies[request.command];
            rest = match (commands[request.command].answer, rest) {
                (Answer::Opaque, [b'+', b'O', b'K', b'\r', b'\n', rest @ ..]) => rest,
                (Answer::Lookup, _) => {
                    let Some(rest) = skip_short_bulk(rest) else {
                        break;
                    };
                    tally.hits += 1;
                    rest
                }
                _ => break,
            };
            tally.succeed(self.heard_ns.saturating_sub(request.due_ns));
            taken += 1;
            observer.answered(request, true, self.heard_ns);
            if observer.expects_extra_reply() {
                break;
            }
        }
        if taken > 0 {
            self.in_flight.drain(..taken);
        }
        input.len() - rest.len()
    }

    #[inline]
    fn take(
        &mut self,
        token: Token,
        source: &mut Source,
        tallies: &mut [Tally],
        observer: &mut impl Observer,
    ) -> Result<()> {
        let reading = &mut self.reading;
        let is_first = reading.tokens_left == 0;
        if is_first {
            *reading = Reading {
                tokens_left: 1,
                is_push: matches!(token, Token::Push(_)),
                ..Reading::default()
            };
        }
        reading.tokens_left = reading.tokens_left - 1 + token.children();
        if reading.is_push {
            return Ok(());
        }
        let request = self.in_flight.front().context(UNASKED)?;
        let (command, tally) = (
            &source.workload.commands[request.command],
            &mut tallies[request.command],
        );
        if is_first && reading.tokens_left == 0 {
            if observer.expects_extra_reply() {
                observer.skip_extra_reply();
                return Ok(());
            }
            if let Token::Error(text) = token
                && observer.take_back(text, request, command, &mut self.output)
            {
                self.in_flight.pop_front();
                return Ok(());
            }
        }
        match (token, command.answer) {
            (Token::Error(text), _) if !reading.failed => {
                reading.failed = true;
                tally.note_error(&printable(text), 1);
            }
            (Token::Bulk(_), Answer::Lookup) => tally.hits += 1,
            (Token::Bulk(value), Answer::Checked) => {
                let key = self.output.keys_to_check.get(reading.keys_checked);
                let is_right =
                    key.is_some_and(|&key| source.workload.dataset.is_value_of(key, value));
                tally.hits += 1;
                tally.mismatches += u64::from(!is_right);
                reading.keys_checked += 1;
            }
            (Token::Null, Answer::Lookup | Answer::Checked) => {
                tally.misses += 1;
                reading.keys_checked += 1;
                source
                    .follow_ups
                    .extend(command.on_miss.map(|next| (next, request.key)));
            }
            (Token::Bulk(cursor), Answer::Cursor) if !reading.has_cursor => {
                reading.has_cursor = true;
                cursor.clone_into(&mut self.cursor);
            }
            _ => {}
        }
        if reading.tokens_left > 0 {
            return Ok(());
        }
        if command.answer == Answer::Checked {
            let keys = command.template.key_count;
            self.output.keys_to_check.drain(..keys);
            tally.mismatches += u64::from(!reading.failed && reading.keys_checked != keys);
        }
        if reading.failed {
            tally.errors += 1;
        } else {
            tally.succeed(self.heard_ns.saturating_sub(request.due_ns));
        }
        observer.answered(request, !reading.failed, self.heard_ns);
        self.in_flight.pop_front();
        Ok(())
    }
}

/// What follows a whole bulk string of under 1,000 bytes, if `input` starts with one.
#[inline]
fn skip_short_bulk(input: &[u8]) -> Option<&[u8]> {
    let digit = |byte: u8| byte.is_ascii_digit().then(|| usize::from(byte - b'0'));
    let (len, body) = match *input {
        [b'$', a, b, b'\r', b'\n', ref body @ ..] => (digit(a)? * 10 + digit(b)?, body),
        [b'$', a, b'\r', b'\n', ref body @ ..] => (digit(a)?, body),
        [b'$', a, b, c, b'\r', b'\n', ref body @ ..] => {
            (digit(a)? * 100 + digit(b)? * 10 + digit(c)?, body)
        }
        _ => return None,
    };
    body.get(len..)?.strip_prefix(b"\r\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fast_path_skips_only_whole_bulk_strings() {
        for len in [0, 9, 10, 99, 100, 999] {
            let reply = format!("${len}\r\n{}\r\n", "x".repeat(len)).into_bytes();
            assert_eq!(skip_short_bulk(&reply), Some(&[][..]));
            assert!((0..reply.len()).all(|cut| skip_short_bulk(&reply[..cut]).is_none()));
        }
        assert_eq!(skip_short_bulk(b"$-1\r\n\r\n"), None);
        assert_eq!(skip_short_bulk(b"$1\r\nab\r\n"), None);
    }
}
