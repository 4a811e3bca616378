//! The commands that ran for longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;

use keyloom_protocol::Words;
use keyloom_shard::UnixMillis;
use parking_lot::Mutex;

use crate::catalog::{Row, redaction};
use crate::config::Settings;
use crate::state::Client;

const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

#[derive(Clone)]
pub struct Entry {
    pub id: i64,
    pub unix_seconds: i64,
    pub micros: u64,
    pub words: Vec<Vec<u8>>,
    pub peer: String,
    pub client_name: Vec<u8>,
}

#[derive(Default)]
pub struct SlowLog {
    /// The next id, and the entries, newest first.
    log: Mutex<(i64, VecDeque<Entry>)>,
}

impl SlowLog {
    pub fn newest(&self, count: usize) -> Vec<Entry> {
        self.log.lock().1.iter().take(count).cloned().collect()
    }

    pub fn len(&self) -> usize {
        self.log.lock().1.len()
    }

    pub fn truncate(&self, len: usize) {
        self.log.lock().1.truncate(len);
    }

    #[cold]
    pub fn record(
        &self,
        client: &Client,
        (row, words): (&Row, Words),
        nanos: u64,
        now: UnixMillis,
        settings: &Settings,
    ) {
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
            micros: nanos / 1000,
            words: shown,
            peer: client.peer.clone(),
            client_name,
        });
        entries.truncate(settings.slowlog_max_len);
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
