//! One connection during a run: writes requests and matches replies to them.

use std::{
    collections::VecDeque,
    io::{ErrorKind, Read, Write},
};

use anyhow::{Context, Result, bail, ensure};
use keyloom_protocol::Token;

use crate::{
    dataset::Chooser,
    link::Link,
    memcache::{self, Reply},
    options::Protocol,
    plan::{Limit, Plan},
    stats::{Tally, printable},
    template::{Gap, write_argument, write_block, write_number},
    workload::{Answer, Command, Workload},
};

const MOST_INPUT_BYTES: usize = 1 << 30;
/// No request is added while this much waits to be written.
const MOST_OUTPUT_BYTES: usize = 1 << 20;
/// How many different numbers `{rand}` takes.
const RANDOM_RANGE: u64 = 100;
const UNASKED: &str = "the server replied to no request";

struct InFlight {
    command: usize,
    key: u64,
    due_ns: u64,
}

/// How far into a reply the input has got.
#[derive(Default)]
struct Reading {
    tokens_left: usize,
    is_push: bool,
    failed: bool,
    has_cursor: bool,
    keys_checked: usize,
}

pub struct Client<'a> {
    pub link: &'a mut Link,
    chooser: &'a mut Chooser,
    workload: &'a Workload<'a>,
    plan: &'a Plan<'a>,
    quota: u64,
    in_flight: VecDeque<InFlight>,
    follow_ups: VecDeque<(usize, u64)>,
    keys_to_check: VecDeque<u64>,
    cursor: Vec<u8>,
    output: Vec<u8>,
    written: usize,
    input: Vec<u8>,
    input_len: usize,
    reading: Reading,
    /// When the server was last heard from, or last owed nothing.
    pub heard_ns: u64,
}

impl<'a> Client<'a> {
    pub fn new(
        link: &'a mut Link,
        chooser: &'a mut Chooser,
        plan: &'a Plan<'a>,
        connections: u64,
    ) -> Self {
        let quota = match plan.limit {
            Limit::Time(_) => u64::MAX,
            Limit::Requests(total) | Limit::Keys(total) => {
                total / connections + u64::from(chooser.connection < total % connections)
            }
        };
        Self {
            link,
            chooser,
            workload: plan.workload,
            plan,
            quota,
            in_flight: VecDeque::new(),
            follow_ups: VecDeque::new(),
            keys_to_check: VecDeque::new(),
            cursor: b"0".to_vec(),
            output: Vec::new(),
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

    #[inline]
    pub fn has_more(&self) -> bool {
        self.quota > 0 || (matches!(self.plan.limit, Limit::Keys(_)) && !self.follow_ups.is_empty())
    }

    /// Sends requests for as long as there is room and `next_due` gives the time each was due.
    pub fn send(&mut self, now_ns: u64, mut next_due: impl FnMut() -> Option<u64>) -> Result<()> {
        if !self.is_waiting() {
            self.heard_ns = now_ns;
        }
        loop {
            while self.in_flight.len() < self.plan.pipeline
                && self.output.len() < MOST_OUTPUT_BYTES
                && self.has_more()
            {
                let Some(due_ns) = next_due() else { break };
                self.enqueue(due_ns);
            }
            let was_full = self.output.len() >= MOST_OUTPUT_BYTES;
            match self.flush() {
                Ok(()) if was_full => {}
                Err(error) if error.kind() != ErrorKind::WouldBlock => {
                    return Err(error).context("the server closed the connection");
                }
                _ => return Ok(()),
            }
        }
    }

    fn flush(&mut self) -> std::io::Result<()> {
        while self.written < self.output.len() {
            self.written += self.link.write(&self.output[self.written..])?;
        }
        self.output.clear();
        self.written = 0;
        self.link.flush()
    }

    #[inline(always)]
    fn enqueue(&mut self, due_ns: u64) {
        let follow_up = self.follow_ups.pop_front();
        if follow_up.is_none() || !matches!(self.plan.limit, Limit::Keys(_)) {
            self.quota -= 1;
        }
        let (index, key) = follow_up.unwrap_or_else(|| self.workload.choose(self.chooser));
        let command = &self.workload.commands[index];
        match &command.template.stamp {
            Some(stamp) if command.answer != Answer::Checked => stamp.write(&mut self.output, key),
            _ => self.encode(command, key),
        }
        self.in_flight.push_back(InFlight {
            command: index,
            key,
            due_ns,
        });
        if let Some(next) = command.then {
            self.follow_ups.push_back((next, key));
        }
    }

    #[inline(never)]
    fn encode(&mut self, command: &Command, mut key: u64) {
        let (dataset, out) = (self.workload.dataset, &mut self.output);
        let mut key_is_used = false;
        for (before, gap) in &command.template.gaps {
            out.extend_from_slice(before);
            match gap {
                Gap::Key | Gap::TraceKey => {
                    if std::mem::replace(&mut key_is_used, true) {
                        key = dataset.choose_key(&self.workload.order, self.chooser);
                    }
                    if command.answer == Answer::Checked {
                        self.keys_to_check.push_back(key);
                    }
                    match gap {
                        Gap::Key => write_number(out, key),
                        _ => write_argument(out, &dataset.trace[key as usize]),
                    }
                }
                Gap::Value => write_argument(out, dataset.choose_value(key, self.chooser)),
                Gap::Block => write_block(out, dataset.choose_value(key, self.chooser)),
                Gap::Random => write_number(out, self.chooser.below(RANDOM_RANGE)),
                Gap::Connection => write_number(out, self.chooser.connection),
                Gap::Cursor => write_argument(out, &self.cursor),
            }
        }
        out.extend_from_slice(&command.template.tail);
    }

    /// Reads what has arrived, with one look at the clock for each read.
    pub fn receive(&mut self, clock: impl Fn() -> u64, tallies: &mut [Tally]) -> Result<()> {
        loop {
            if self.input_len == self.input.len() {
                ensure!(
                    self.input_len < MOST_INPUT_BYTES,
                    "a reply is longer than 1 GiB"
                );
                self.input.resize(self.input_len * 2, 0);
            }
            match self.link.read(&mut self.input[self.input_len..]) {
                Ok(0) => bail!("the server closed the connection"),
                Ok(len) => self.input_len += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error).context("the server closed the connection"),
            }
            let drained = self.input_len < self.input.len() && self.link.short_read_drains();
            self.heard_ns = clock();
            let mut input = std::mem::take(&mut self.input);
            let start = match self.workload.protocol {
                Protocol::Resp => self.take_resp(&input[..self.input_len], tallies)?,
                Protocol::Memcache => self.take_memcache(&input[..self.input_len], tallies)?,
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
    fn take_memcache(&mut self, input: &[u8], tallies: &mut [Tally]) -> Result<usize> {
        let mut start = 0;
        while let Some((reply, len)) = memcache::parse(&input[start..])? {
            start += len;
            let request = self.in_flight.pop_front().context(UNASKED)?;
            let command = &self.workload.commands[request.command];
            let tally = &mut tallies[request.command];
            match reply {
                Reply::Stored => {}
                Reply::Values(hits) => {
                    tally.hits += hits;
                    tally.misses += (command.template.key_count as u64).saturating_sub(hits);
                    if let (0, Some(next)) = (hits, command.on_miss) {
                        self.follow_ups.push_back((next, request.key));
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
    fn take_resp(&mut self, input: &[u8], tallies: &mut [Tally]) -> Result<usize> {
        let mut start = 0;
        loop {
            start += self.take_plain_replies(&input[start..], tallies);
            let Some((token, len)) = Token::parse(&input[start..])? else {
                return Ok(start);
            };
            start += len;
            self.take(token, tallies)?;
        }
    }

    /// The fast path: counts leading replies that need no more than counting, and returns their
    /// length. `take` would give the same result.
    fn take_plain_replies(&mut self, input: &[u8], tallies: &mut [Tally]) -> usize {
        if self.reading.tokens_left > 0 {
            return 0;
        }
        let (mut rest, mut taken) = (input, 0);
        let commands = &self.workload.commands[..];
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
        }
        if taken > 0 {
            self.in_flight.drain(..taken);
        }
        input.len() - rest.len()
    }

    #[inline]
    fn take(&mut self, token: Token, tallies: &mut [Tally]) -> Result<()> {
        let reading = &mut self.reading;
        if reading.tokens_left == 0 {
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
            &self.workload.commands[request.command],
            &mut tallies[request.command],
        );
        match (token, command.answer) {
            (Token::Error(text), _) if !reading.failed => {
                reading.failed = true;
                tally.note_error(&printable(text), 1);
            }
            (Token::Bulk(_), Answer::Lookup) => tally.hits += 1,
            (Token::Bulk(value), Answer::Checked) => {
                let key = self.keys_to_check.get(reading.keys_checked);
                let is_right =
                    key.is_some_and(|&key| self.workload.dataset.is_value_of(key, value));
                tally.hits += 1;
                tally.mismatches += u64::from(!is_right);
                reading.keys_checked += 1;
            }
            (Token::Null, Answer::Lookup | Answer::Checked) => {
                tally.misses += 1;
                reading.keys_checked += 1;
                self.follow_ups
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
            self.keys_to_check.drain(..keys);
            tally.mismatches += u64::from(!reading.failed && reading.keys_checked != keys);
        }
        if reading.failed {
            tally.errors += 1;
        } else {
            tally.succeed(self.heard_ns.saturating_sub(request.due_ns));
        }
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
