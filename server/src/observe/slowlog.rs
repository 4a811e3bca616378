//! The commands that ran for longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;
use std::ops::Range;

use keyloom_protocol::Words;
use parking_lot::Mutex;

use super::redaction;
use crate::batch::Batch;
use crate::client::Client;
use crate::command_table::Row;
use crate::message::Address;
use crate::shared::Shared;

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
}

#[cold]
pub fn record(shared: &Shared, client: &Client, row: &Row, words: Words, nanos: u64) {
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
    let max_len = shared.settings.current().slowlog_max_len;
    let (next_id, entries) = &mut *shared.slowlog.log.lock();
    entries.push_front(Entry {
        id: *next_id,
        unix_seconds: shared.clock.now() / 1000,
        micros: nanos / 1000,
        words: shown,
        peer: client.peer.clone(),
        client_name,
    });
    entries.truncate(max_len);
    *next_id += 1;
}

/// Quick commands are timed together. Only its size makes one slow, so the largest is blamed.
#[cold]
pub fn record_largest(shared: &Shared, batch: &Batch, ops: Range<usize>, nanos: u64) {
    let size = |&index: &usize| {
        let reply_start = index
            .checked_sub(1)
            .map_or(0, |before| batch.reply_ends[before]);
        let request: usize = batch.words(&batch.ops[index]).iter().map(<[u8]>::len).sum();
        request + batch.reply_ends[index] - reply_start
    };
    let Some(op) = ops.max_by_key(size).map(|index| &batch.ops[index]) else {
        return;
    };
    let address = Address {
        core: batch.origin,
        conn: op.header.conn,
    };
    let client = shared
        .clients
        .lock()
        .values()
        .find(|client| client.address == address)
        .cloned();
    if let Some(client) = client {
        record(shared, &client, op.header.row, batch.words(op), nanos);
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
