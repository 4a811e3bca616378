//! Finds where the whole transactions end in a stream's bytes. It lets through only commands that
//! a stream may hold, each of which gets exactly one reply and never waits.

use std::io::{self, Read};

use keyloom_protocol::{Allowance, Parser, Words, parse_integer};
use keyloom_shard::{DbIndex, Flags};

use crate::catalog::{Body, CommandTable, Control, Row};
use crate::order::Recency;

/// A primary may allow longer strings than this server's clients may send.
pub const MAX_WORD_BYTES: usize = i32::MAX as usize;
const READ_BYTES: usize = if cfg!(test) { 64 } else { 256 << 10 };
/// Starts an annotation in the append-only file, which goes on with an era, a colon and an offset.
pub const RECENCY_NOTE: &str = "#RECENCY:";
/// The longest line that may start with `#`.
const MAX_NOTE_BYTES: usize = 1024;

/// What is wrong with the request after the whole transactions, or with a later one of the same
/// transaction.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("it is not RESP: {0}")]
    Malformed(String),
    #[error("Keyloom cannot apply the command {0}")]
    Inapplicable(String),
}

/// A stretch of requests, from the start of the buffer.
#[derive(Debug, Clone, Copy, Default)]
pub struct Stretch {
    pub bytes: usize,
    pub commands: usize,
    /// The last database that it selects.
    pub selected: Option<DbIndex>,
    pub asks_for_offset: bool,
}

pub struct Framer {
    buffer: Vec<u8>,
    filled: usize,
    parser: Parser,
    whole: Stretch,
    /// Reaches past `whole` while a transaction is open.
    scanned: Stretch,
    in_transaction: bool,
    databases: usize,
    /// From the last annotation that gave one.
    pub recency: Option<Recency>,
}

impl Framer {
    pub fn new(databases: usize) -> Self {
        Self {
            buffer: Vec::new(),
            filled: 0,
            parser: Parser::default(),
            whole: Stretch::default(),
            scanned: Stretch::default(),
            in_transaction: false,
            databases,
            recency: None,
        }
    }

    /// Reads once. Returns how many bytes came: none at the end.
    pub fn fill(&mut self, source: &mut impl Read) -> io::Result<usize> {
        if self.buffer.len() < self.filled + READ_BYTES / 2 {
            self.buffer.resize(self.filled + READ_BYTES, 0);
        }
        let len = source.read(&mut self.buffer[self.filled..])?;
        self.filled += len;
        Ok(len)
    }

    /// Scans what has come. What is whole before a flaw can still be applied.
    pub fn frame(&mut self, table: &CommandTable) -> Result<(), Flaw> {
        let allowance = Allowance::Bulk {
            max_len: MAX_WORD_BYTES,
        };
        loop {
            let input = &mut self.buffer[self.scanned.bytes..self.filled];
            let len = match input.first() {
                Some(b'*') => (self.parser.parse(input, allowance))
                    .map_err(|error| Flaw::Malformed(error.to_string()))?,
                Some(b'#') => blank_note(input, &mut self.recency)?,
                Some(b'\n') => Some(1),
                Some(byte) => {
                    let found = byte.escape_ascii();
                    return Err(Flaw::Malformed(format!("expected '*', got '{found}'")));
                }
                None => None,
            };
            let Some(len) = len else { return Ok(()) };
            if input[0] == b'*' {
                let words = self.parser.words(input);
                let row = (table.resolve(words).ok()).or_else(|| table.resolve_original(words));
                let next =
                    row.and_then(|row| step(row, words, self.in_transaction, self.databases));
                match next.ok_or_else(|| inapplicable(words))? {
                    Step::Plain => {}
                    Step::Transaction(is_open) => self.in_transaction = is_open,
                    Step::Select(db) => self.scanned.selected = Some(db),
                    Step::AskForOffset => self.scanned.asks_for_offset = true,
                }
                self.scanned.commands += 1;
            }
            self.scanned.bytes += len;
            if !self.in_transaction {
                self.whole = self.scanned;
            }
        }
    }

    pub fn whole(&self) -> Stretch {
        self.whole
    }

    pub fn whole_bytes(&self) -> &[u8] {
        &self.buffer[..self.whole.bytes]
    }

    /// How many bytes it holds, whole or not.
    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.filled
    }

    /// Drops the whole transactions.
    pub fn consume(&mut self) {
        let whole = std::mem::take(&mut self.whole);
        if whole.bytes == 0 {
            return;
        }
        self.buffer.copy_within(whole.bytes..self.filled, 0);
        self.filled -= whole.bytes;
        self.scanned.bytes -= whole.bytes;
        self.scanned.commands -= whole.commands;
        self.scanned.asks_for_offset &= self.in_transaction;
        if self.buffer.len() > self.filled + 4 * READ_BYTES {
            self.buffer.truncate(self.filled + READ_BYTES);
            self.buffer.shrink_to_fit();
        }
    }
}

enum Step {
    Plain,
    Transaction(bool),
    Select(DbIndex),
    AskForOffset,
}

/// `None` if the request may not stand here.
#[inline]
fn step(row: &Row, words: Words, in_transaction: bool, databases: usize) -> Option<Step> {
    if !row.spec.accepts(words.len()) || row.is(Flags::BLOCKING | Flags::HOLDS_LONG) {
        return None;
    }
    let changes = Flags::WRITE | Flags::PUBLISHES | Flags::RUNS_SCRIPT | Flags::CHANGES_SCRIPTS;
    match row.body {
        Body::Data(_) => Some(Step::Plain),
        Body::Control(Control::Multi) if !in_transaction => Some(Step::Transaction(true)),
        Body::Control(Control::Exec) if in_transaction => Some(Step::Transaction(false)),
        Body::Control(_) => None,
        _ if row.is(Flags::SELECTS) => {
            let index = u16::try_from(parse_integer(words.at(1))?).ok()?;
            (usize::from(index) < databases).then_some(Step::Select(DbIndex(index)))
        }
        _ if row.is(Flags::ASKS_FOR_OFFSET) => Some(Step::AskForOffset),
        _ => row.is(changes | Flags::IN_STREAM).then_some(Step::Plain),
    }
}

/// Names the command, but none of the data.
#[cold]
fn inapplicable(words: Words) -> Flaw {
    let name = words.at(0);
    let shown = name[..name.len().min(64)].escape_ascii();
    let arguments = words.len().saturating_sub(1);
    Flaw::Inapplicable(format!("\"{shown}\" with {arguments} arguments"))
}

fn read_recency(line: &[u8]) -> Option<Recency> {
    let numbers = str::from_utf8(line)
        .ok()?
        .trim_end()
        .strip_prefix(RECENCY_NOTE)?;
    let (era, offset) = numbers.split_once(':')?;
    Some(Recency {
        era: era.parse::<i64>().ok()?.try_into().ok()?,
        offset: offset.parse().ok()?,
    })
}

/// Turns a line such as `#TS:1700000000` into an empty request. Returns its length, once it is whole.
#[cold]
fn blank_note(input: &mut [u8], recency: &mut Option<Recency>) -> Result<Option<usize>, Flaw> {
    let end = input
        .iter()
        .take(MAX_NOTE_BYTES)
        .position(|&byte| byte == b'\n');
    match end {
        Some(end) => {
            *recency = read_recency(&input[..end]).or(*recency);
            input[..end].fill(b' ');
        }
        None if input.len() < MAX_NOTE_BYTES => {}
        None => return Err(Flaw::Malformed("an annotation is too long".into())),
    }
    Ok(end.map(|end| end + 1))
}
