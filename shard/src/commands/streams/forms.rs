//! The replayable forms of trims, and of changes to groups.

use crate::Args;
use crate::keyspace::{Edit, Form};
use crate::value::stream::{ConsumerGroup, Stream, StreamId};

/// IDs that a form will name. None is kept unless the form is wanted.
pub struct Notes {
    is_wanted: bool,
    ids: Vec<StreamId>,
}

impl Notes {
    #[inline]
    pub fn new(stream: &Edit<Stream>) -> Self {
        Self {
            is_wanted: stream.is_recording(),
            ids: Vec::new(),
        }
    }

    #[inline]
    pub fn add(&mut self, id: StreamId) {
        if self.is_wanted {
            self.ids.push(id);
        }
    }

    /// Returns `condition`.
    pub fn add_if(&mut self, condition: bool, id: StreamId) -> bool {
        if condition {
            self.add(id);
        }
        condition
    }

    pub fn iter(&self) -> impl Iterator<Item = StreamId> {
        self.ids.iter().copied()
    }
}

/// Brings the noted entries to their state in `group`: pending for the consumer, or for no one.
pub fn claims(
    form: &mut Form,
    [key, name, consumer]: [&[u8]; 3],
    group: &ConsumerGroup,
    notes: &Notes,
) {
    let state = |id: &StreamId| {
        let pending = group.pending().get(id)?;
        Some((
            pending.delivered_at,
            pending.deliveries.min(i64::MAX as u64),
        ))
    };
    for run in notes.ids.chunk_by(|a, b| state(a) == state(b)) {
        let ids = run.iter().copied();
        let Some((time, count)) = state(&run[0]) else {
            form.add_ids(&[b"XACK", key, name], ids, &[]);
            continue;
        };
        let (time, count, last_id) = (time.to_string(), count.to_string(), group.last_id.text());
        let terms = [
            "TIME",
            &time,
            "RETRYCOUNT",
            &count,
            "FORCE",
            "JUSTID",
            "LASTID",
            &last_id,
        ];
        form.add_ids(
            &[b"XCLAIM", key, name, consumer, b"0"],
            ids,
            &terms.map(str::as_bytes),
        );
    }
}

/// XGROUP CREATE or SETID, with how far the group has read.
pub fn progress(
    form: &mut Form,
    [action, key, name]: [&[u8]; 3],
    group: &ConsumerGroup,
    options: &[&[u8]],
) {
    let read = group.entries_read.and_then(|read| i64::try_from(read).ok());
    let (last_id, read) = (group.last_id.text(), read.unwrap_or(-1).to_string());
    let head = [b"XGROUP", action, key, name, last_id.as_bytes()];
    form.add_with(&head, options.iter(), &[b"ENTRIESREAD", read.as_bytes()]);
}

/// Makes entries pending in no group.
pub fn forgotten(form: &mut Form, key: &[u8], stream: &Stream, ids: &Notes) {
    for name in stream.groups().keys() {
        form.add_ids(&[b"XACK", key, name], ids.iter(), &[]);
    }
}

/// What a trim has removed. Its form gives the exact length, as servers cut their nodes differently.
pub struct Trimmed {
    pub count: usize,
    /// The entries that groups had a say in, and those of them that were pending.
    released: Notes,
    forgotten: Notes,
}

impl Trimmed {
    #[inline]
    pub fn new(stream: &Edit<Stream>) -> Self {
        Self {
            count: 0,
            released: Notes::new(stream),
            forgotten: Notes::new(stream),
        }
    }

    pub fn note(&mut self, id: StreamId, was_pending: bool) {
        self.released.add(id);
        self.forgotten.add_if(was_pending, id);
    }

    /// The form of an XADD, whose entry has these `words`.
    pub fn record_with_entry(&self, form: &mut Form, key: &[u8], stream: &Stream, words: Args) {
        let (id, mut digits) = (stream.log().last_id.text(), itoa::Buffer::new());
        if self.count > 0 && self.released.ids.is_empty() {
            let len = digits.format(stream.log().len()).as_bytes();
            form.add_with(
                &[b"XADD", key, b"MAXLEN", b"=", len, id.as_bytes()],
                words,
                &[],
            );
        } else {
            form.add_with(&[b"XADD", key, id.as_bytes()], words, &[]);
            self.record(form, key, stream);
        }
    }

    pub fn record(&self, form: &mut Form, key: &[u8], stream: &Stream) {
        let log = stream.log();
        forgotten(form, key, stream, &self.forgotten);
        let is_oldest = |&id: &StreamId| log.len() == 0 || id < log.first_id();
        let gaps = &self.released.ids[self.released.ids.partition_point(is_oldest)..];
        if !gaps.is_empty() {
            form.add_ids(&[b"XDEL", key], gaps.iter().copied(), &[]);
            // XDEL raises the highest deleted ID, which a trim does not. XSETID takes it back, but
            // only as far as 0-1.
            form.stream_counters(key, log, log.max_deleted_id.max(StreamId::new(0, 1)));
        }
        if self.count > gaps.len() {
            form.add(&[
                b"XTRIM",
                key,
                b"MAXLEN",
                b"=",
                log.len().to_string().as_bytes(),
            ]);
        }
    }
}
