//! The commands that were slow, or large, or had a large reply.

use std::collections::VecDeque;

use keyloom_protocol::Words;
use keyloom_shard::UnixMillis;
use parking_lot::Mutex;

use crate::catalog::{Row, redaction};
use crate::config::{LogLimits, Settings};
use crate::state::Client;

const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

#[derive(Clone)]
pub struct Entry {
    pub id: i64,
    pub unix_seconds: i64,
    /// Microseconds or bytes.
    pub amount: u64,
    pub words: Vec<Vec<u8>>,
    pub peer: String,
    pub client_name: Vec<u8>,
}

/// A command that has just run, and for whom.
#[derive(Clone, Copy)]
pub struct Finished<'a> {
    pub client: &'a Client,
    pub row: &'a Row,
    pub words: Words<'a>,
    pub now: UnixMillis,
}

#[derive(Clone, Copy)]
pub struct Sizes {
    pub request_bytes: usize,
    pub reply_bytes: usize,
}

impl Sizes {
    /// Whether either log takes a command of these sizes.
    #[inline]
    pub fn are_large(self, settings: &Settings) -> bool {
        self.request_bytes as u64 >= settings.large_request_log.least()
            || self.reply_bytes as u64 >= settings.large_reply_log.least()
    }
}

#[derive(Default)]
pub struct CommandLogs {
    pub slow: CommandLog,
    pub large_requests: CommandLog,
    pub large_replies: CommandLog,
}

impl CommandLogs {
    #[cold]
    pub fn note_time(&self, command: Finished, nanos: u64, settings: &Settings) {
        self.slow.note(command, nanos / 1000, settings.slow_log);
    }

    #[cold]
    pub fn note_sizes(&self, command: Finished, sizes: Sizes, settings: &Settings) {
        self.large_requests.note(
            command,
            sizes.request_bytes as u64,
            settings.large_request_log,
        );
        self.large_replies
            .note(command, sizes.reply_bytes as u64, settings.large_reply_log);
    }

    pub fn fit(&self, settings: &Settings) {
        self.slow.truncate(settings.slow_log.max_len);
        self.large_requests
            .truncate(settings.large_request_log.max_len);
        self.large_replies
            .truncate(settings.large_reply_log.max_len);
    }
}

/// As an array of bulk strings.
pub fn request_bytes(words: Words) -> usize {
    let header = |len: usize| len.max(1).ilog10() as usize + 4;
    let bulks = words.iter().map(|word| header(word.len()) + word.len() + 2);
    header(words.len()) + bulks.sum::<usize>()
}

#[derive(Default)]
pub struct CommandLog {
    /// The next id, and the entries, newest first.
    log: Mutex<(i64, VecDeque<Entry>)>,
}

impl CommandLog {
    pub fn newest(&self, count: usize) -> Vec<Entry> {
        self.log.lock().1.iter().take(count).cloned().collect()
    }

    pub fn len(&self) -> usize {
        self.log.lock().1.len()
    }

    pub fn truncate(&self, len: usize) {
        self.log.lock().1.truncate(len);
    }

    fn note(&self, command: Finished, amount: u64, limits: LogLimits) {
        if amount < limits.least() {
            return;
        }
        let Finished {
            client,
            row,
            words,
            now,
        } = command;
        let kept = if words.len() > MAX_WORDS {
            MAX_WORDS - 1
        } else {
            words.len()
        };
        let mut shown: Vec<_> = redaction::shown(row, words)
            .take(kept)
            .map(shortened)
            .collect();
        if kept < words.len() {
            shown.push(format!("... ({} more arguments)", words.len() - kept).into());
        }
        let client_name = shortened(client.details.lock().name.as_bytes());
        let (next_id, entries) = &mut *self.log.lock();
        entries.push_front(Entry {
            id: *next_id,
            unix_seconds: now / 1000,
            amount,
            words: shown,
            peer: client.peer.clone(),
            client_name,
        });
        entries.truncate(limits.max_len);
        *next_id += 1;
    }
}

fn shortened(word: &[u8]) -> Vec<u8> {
    match word.split_at_checked(MAX_WORD_BYTES) {
        Some((start, rest)) if !rest.is_empty() => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    }
}
