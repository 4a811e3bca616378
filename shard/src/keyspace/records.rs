//! Changes in their replayable form: commands that leave any Redis with the same data.
//!
//! A command that has changed something is recorded as it was sent, unless its handler has recorded
//! another form. A key that expires or is evicted is recorded at once, so before the command that
//! found it gone.

use std::ops::Range;

use keyloom_protocol::Words;

use super::{Form, View};
use crate::DbIndex;

/// Where a record stands among those of its tick. Those that differ only in `step` are replayed
/// as one transaction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// That of its command or job.
    pub rank: u32,
    /// A command or transaction is 1, and each waiter that it serves comes after. Upkeep is 0, and
    /// never a transaction.
    pub unit: u32,
    pub step: u32,
}

impl Position {
    pub const fn of_command(rank: u32, step: u32) -> Self {
        Self {
            rank,
            unit: 1,
            step,
        }
    }

    pub fn shares_transaction(self, other: Self) -> bool {
        self.unit > 0 && (self.rank, self.unit) == (other.rank, other.unit)
    }
}

bitflags::bitflags! {
    /// Who is to get a record. The numbers are those of `redis.set_repl`.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Audience: u8 {
        const FILE = 1;
        const REPLICAS = 1 << 1;
    }
}

#[derive(Debug, Clone)]
pub struct Record {
    pub position: Position,
    pub db: DbIndex,
    pub audience: Audience,
    /// Where its request lies in [`Records::bytes`].
    pub request: Range<usize>,
}

#[derive(Debug, Default)]
pub struct Records {
    pub bytes: Vec<u8>,
    pub list: Vec<Record>,
}

impl Records {
    /// A buffer this large is moved, or freed, where a smaller one is copied and kept.
    const KEPT_BYTES: usize = 256 << 10;

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn held_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.list[..])
    }

    /// Moves all of `other` to the end.
    pub fn append(&mut self, other: &mut Records) {
        let is_large = other.held_bytes() > Self::KEPT_BYTES;
        if is_large && self.is_empty() {
            return *self = std::mem::take(other);
        }
        let base = self.bytes.len();
        self.bytes.append(&mut other.bytes);
        self.list.extend(other.list.drain(..).map(|record| Record {
            request: base + record.request.start..base + record.request.end,
            ..record
        }));
        if is_large {
            *other = Self::default();
        }
    }
}

/// Takes records, while anyone wants them.
pub struct Recording {
    is_on: bool,
    pub position: Position,
    pub audience: Audience,
    pub records: Records,
    /// The running command has changed something, other than by finding it expired.
    pub(super) has_changed: bool,
    /// It has recorded its own form.
    has_form: bool,
}

impl Default for Recording {
    fn default() -> Self {
        Self {
            is_on: false,
            position: Position::default(),
            audience: Audience::all(),
            records: Records::default(),
            has_changed: false,
            has_form: false,
        }
    }
}

impl Recording {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Due before each piece of work.
    #[inline]
    pub fn begin(&mut self, is_on: bool, position: Position) {
        (self.is_on, self.position) = (is_on, position);
        (self.has_changed, self.has_form) = (false, false);
    }

    /// What follows is not of the same transaction.
    #[inline]
    pub fn end_unit(&mut self) {
        self.position.unit += 1;
    }

    /// Adds a request, whatever the running command goes on to record.
    pub fn add<W: AsRef<[u8]>>(&mut self, db: DbIndex, words: impl ExactSizeIterator<Item = W>) {
        self.requests(db).add_with(&[], words, &[]);
    }

    #[inline]
    pub(super) fn requests(&mut self, db: DbIndex) -> Form<'_> {
        Form {
            audience: self.audience,
            recording: self,
            db,
        }
    }

    /// Takes requests in place of the running command, unless no one wants them.
    #[inline]
    pub(super) fn form(&mut self, db: DbIndex) -> Option<Form<'_>> {
        self.is_on.then(|| {
            self.has_form = true;
            self.requests(db)
        })
    }

    /// Takes what expiry or eviction has removed, which a script cannot keep from anyone.
    #[inline]
    pub(super) fn losses(&mut self, db: DbIndex) -> Option<Form<'_>> {
        self.is_on.then_some(Form {
            audience: Audience::all(),
            recording: self,
            db,
        })
    }

    /// Ends a command. Returns whether it has changes that no record shows yet.
    #[inline]
    pub fn end_command(&mut self) -> bool {
        std::mem::take(&mut self.has_changed) & !std::mem::take(&mut self.has_form)
    }

    /// Like [`Self::end_command`], after an error or a panic, when a form may lack its end.
    pub fn end_failed_command(&mut self) -> bool {
        self.has_form = false;
        self.end_command()
    }
}

impl View<'_> {
    /// A handler need not work out a form otherwise.
    #[inline]
    pub fn is_recording(&self) -> bool {
        self.effects.recording.is_on
    }

    /// Records a request in place of the running command, or as one more part of its form.
    #[inline]
    pub fn record(&mut self, words: &[&[u8]]) {
        if let Some(mut form) = self.form() {
            form.add(words);
        }
    }

    /// Takes the running command's form, unless no one wants it.
    #[inline]
    pub(crate) fn form(&mut self) -> Option<Form<'_>> {
        self.effects.recording.form(self.db)
    }

    /// Records the command as it was sent. The piece of a request has no name of its own.
    pub fn record_as_sent(&mut self, name: &str, words: Words) {
        let word = |index| match words.at(index) {
            [] if index == 0 => name.as_bytes(),
            word => word,
        };
        (self.effects.recording).add(self.db, (0..words.len()).map(word));
    }
}
