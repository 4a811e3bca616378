//! The form of a change that has no shorter one: all that the key now holds.
//!
//! RESTORE carries most values, in a version that Redis 7.0 reads. No payload suits every server for
//! what the dialects dispute, so that goes as plain commands.

use super::form::in_parts;
use super::{Form, View};
use crate::rdb::{self, Dialect};
use crate::store::Entry;
use crate::value::stream::{Element, Stream, StreamId};
use crate::value::{Hash, Value};
use crate::{DbIndex, UnixMillis, ValueRef};

impl View<'_> {
    /// Records all that a key now holds, whatever else the running command has recorded.
    pub fn record_whole(&mut self, db: DbIndex, key: &[u8]) {
        let (shard, located) = self.locate(key);
        let mut form = self.effects.recording.requests(db);
        match self.shards[shard].db(db).and_then(|db| db.get(located)) {
            Some(entry) => form.entry(entry),
            None => form.add(&[b"DEL", key]),
        }
    }

    /// The form of a command that has changed just this key, if any, in a way that another server
    /// might not repeat.
    pub(crate) fn record_result(&mut self, key: &[u8]) {
        if self.effects.recording.has_changed && self.form().is_some() {
            self.record_whole(self.db, key);
        }
    }
}

impl Form<'_> {
    fn entry(&mut self, entry: Entry) {
        // SET refuses zero, and to RESTORE it means no deadline.
        let (key, deadline) = (entry.key(), entry.deadline().map(|time| time.max(1)));
        if let Ok(string) = entry.string() {
            return self.set(key, string, deadline);
        }
        match (entry.value(), rdb::dispute(entry.value())) {
            (ValueRef::Value(Value::Hash(hash)), Some(_)) => self.timed_hash(key, hash, deadline),
            (ValueRef::Value(Value::Stream(stream)), Some(_)) => {
                self.disputed_stream(key, stream, deadline);
            }
            (value, _) => self.restore(key, value, deadline),
        }
    }

    fn restore(&mut self, key: &[u8], value: ValueRef, deadline: Option<UnixMillis>) {
        let (deadline, payload) = (
            deadline.unwrap_or(0).to_string(),
            rdb::dump(value, Dialect::Redis7),
        );
        self.add(&[
            b"RESTORE",
            key,
            deadline.as_bytes(),
            &payload,
            b"REPLACE",
            b"ABSTTL",
        ]);
    }

    fn timed_hash(&mut self, key: &[u8], hash: &Hash, deadline: Option<UnixMillis>) {
        self.add(&[b"DEL", key]);
        let pairs = hash.iter().map(|(field, value)| [field, value]);
        in_parts(pairs, |pairs| {
            self.add_with(&[b"HSET", key], pairs.as_flattened().iter(), &[])
        });
        let timed = hash.deadlines().into_iter().flat_map(|all| all.live());
        self.field_deadlines(key, timed);
        if let Some(deadline) = deadline {
            self.expire_at(key, deadline);
        }
    }

    /// The groups go first, in a stream without entries: no command can make an entry pending once
    /// it has been deleted.
    fn disputed_stream(&mut self, key: &[u8], stream: &Stream, deadline: Option<UnixMillis>) {
        let (log, mut shell) = (stream.log(), Stream::default());
        shell.log_mut().entries_added = log.entries_added;
        for (name, group) in stream.groups() {
            shell.add_group(name, group.clone());
        }
        self.restore(key, ValueRef::Value(&shell.into()), deadline);
        let text = |word: Element| word.text(&mut itoa::Buffer::new()).to_vec();
        for entry in log.range(StreamId::MIN, StreamId::MAX) {
            let words = Vec::from_iter(entry.fields().flatten().map(text));
            self.add_with(
                &[b"XADD", key, entry.id.text().as_bytes()],
                words.iter(),
                &[],
            );
        }
        self.stream_counters(key, log, log.max_deleted_id);
    }
}
