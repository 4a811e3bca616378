//! Writing a command's replayable form.
//!
//! One stream feeds Keyloom, Redis from 7.0 on and Valkey at once. So a form uses only what they all
//! take in the same sense, and depends on no clock, chance, setting or inner layout.

use keyloom_protocol::{Reply, Version};

use super::{Audience, Record, Recording};
use crate::value::stream::{Log, StreamId};
use crate::{DbIndex, UnixMillis};

/// A list of any length is cut into requests that end at about these sizes.
const PART_ITEMS: usize = 1024;
const PART_BYTES: usize = 1 << 20;
/// Redis refuses a field's deadline beyond this, which is in the year 4199.
const LATEST_FIELD_DEADLINE: UnixMillis = (1 << 46) - 1;

/// Takes requests for one database.
pub struct Form<'a> {
    pub(super) recording: &'a mut Recording,
    pub(super) db: DbIndex,
    pub(super) audience: Audience,
}

impl Form<'_> {
    #[inline]
    pub fn add(&mut self, words: &[&[u8]]) {
        self.add_with(&[], words.iter(), &[]);
    }

    /// One request, whose words come in three runs.
    pub fn add_with(
        &mut self,
        head: &[&[u8]],
        words: impl ExactSizeIterator<Item = impl AsRef<[u8]>>,
        tail: &[&[u8]],
    ) {
        let records = &mut self.recording.records;
        let start = records.bytes.len();
        let mut request = Reply::new(&mut records.bytes, Version::Resp2);
        request.array(head.len() + words.len() + tail.len());
        head.iter().for_each(|word| request.bulk(word));
        words.for_each(|word| request.bulk(word));
        tail.iter().for_each(|word| request.bulk(word));
        records.list.push(Record {
            position: self.recording.position,
            db: self.db,
            audience: self.audience,
            request: start..records.bytes.len(),
        });
    }

    /// As many requests as the items need, which is none if there are none.
    pub fn add_each(
        &mut self,
        head: &[&[u8]],
        items: impl Iterator<Item = impl AsRef<[u8]>>,
        tail: &[&[u8]],
    ) {
        in_parts(items.map(|item| [item]), |part| {
            self.add_with(head, part.as_flattened().iter(), tail);
        });
    }

    /// Like [`Self::add_each`], for the IDs of a stream's entries.
    pub fn add_ids(&mut self, head: &[&[u8]], ids: impl Iterator<Item = StreamId>, tail: &[&[u8]]) {
        self.add_each(head, ids.map(|id| id.text().as_bytes().to_vec()), tail);
    }

    /// Like [`Self::add_each`], with `FIELDS` and a count before the items.
    pub fn add_fields(&mut self, head: &[&[u8]], fields: impl Iterator<Item = impl AsRef<[u8]>>) {
        in_parts(fields.map(|field| [field]), |part| {
            let mut digits = itoa::Buffer::new();
            let head = [head, &[b"FIELDS", digits.format(part.len()).as_bytes()]].concat();
            self.add_with(&head, part.as_flattened().iter(), &[]);
        });
    }

    pub fn set(&mut self, key: &[u8], value: &[u8], deadline: Option<UnixMillis>) {
        match deadline {
            Some(time) => {
                let mut digits = itoa::Buffer::new();
                self.add(&[b"SET", key, value, b"PXAT", digits.format(time).as_bytes()]);
            }
            None => self.add(&[b"SET", key, value]),
        }
    }

    pub fn expire_at(&mut self, key: &[u8], deadline: UnixMillis) {
        self.add(&[
            b"PEXPIREAT",
            key,
            itoa::Buffer::new().format(deadline).as_bytes(),
        ]);
    }

    /// Neighbours with the same deadline share a request.
    pub fn field_deadlines<F: AsRef<[u8]>>(
        &mut self,
        key: &[u8],
        fields: impl Iterator<Item = (F, UnixMillis)>,
    ) {
        let (mut fields, mut digits) = (fields.peekable(), itoa::Buffer::new());
        while let Some(&(_, deadline)) = fields.peek() {
            let run = std::iter::from_fn(|| fields.next_if(|(_, other)| *other == deadline));
            let time = digits.format(deadline.min(LATEST_FIELD_DEADLINE));
            self.add_fields(
                &[b"HPEXPIREAT", key, time.as_bytes()],
                run.map(|(field, _)| field),
            );
        }
    }

    /// XSETID. A `max_deleted_id` of zero leaves the follower's as it is.
    pub fn stream_counters(&mut self, key: &[u8], log: &Log, max_deleted_id: StreamId) {
        let added = log.entries_added.min(i64::MAX as u64).to_string();
        let (last, deleted) = (log.last_id.text(), max_deleted_id.min(log.last_id).text());
        let counters = [
            &b"ENTRIESADDED"[..],
            added.as_bytes(),
            b"MAXDELETEDID",
            deleted.as_bytes(),
        ];
        self.add_with(&[b"XSETID", key, last.as_bytes()], counters.iter(), &[]);
    }
}

/// Hands over items of `N` words each, in parts of bounded size.
pub(super) fn in_parts<W: AsRef<[u8]>, const N: usize>(
    items: impl Iterator<Item = [W; N]>,
    mut take: impl FnMut(&[[W; N]]),
) {
    let (mut part, mut bytes) = (Vec::new(), 0);
    for item in items {
        bytes += item.iter().map(|word| word.as_ref().len()).sum::<usize>();
        part.push(item);
        if part.len() == PART_ITEMS || bytes >= PART_BYTES {
            take(&part);
            part.clear();
            bytes = 0;
        }
    }
    if !part.is_empty() {
        take(&part);
    }
}
