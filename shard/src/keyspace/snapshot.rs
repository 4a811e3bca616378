//! A shard's part in saving a snapshot, and in loading one. `store::walk` says why it is right.

use super::{DbKey, Effects, Keyspace, Loan};
use crate::rdb::{self, Chunk, Decoded, Fault, Input, KeyRecord, Output, Version};
use crate::store::{Db, Key, Stop};
use crate::{DbIndex, Encodings, KeyHash, UnixMillis};

/// About how much one slice of a snapshot writes.
const SLICE_BYTES: usize = 64 << 10;

/// What a shard's snapshot needs after a slice.
#[derive(Debug, PartialEq, Eq)]
pub enum Next {
    Slice,
    /// Lock this key, and pass it to [`Keyspace::lend_to_snapshot`].
    Lend(DbKey),
    Done,
}

/// A part of a snapshot, for another thread to write. Parts may be written in any order.
pub struct Piece(Source);

enum Source {
    Written(Chunk),
    /// A database that was flushed before the walk was through with it.
    Flushed(Box<Db>),
    Lent(DbIndex, Loan),
}

impl Piece {
    pub(super) fn flushed(db: Db) -> Self {
        Self(Source::Flushed(Box::new(db)))
    }

    /// Returns the oldest version that holds what was written.
    pub fn write(&mut self, out: &mut impl Output) -> Version {
        match &mut self.0 {
            Source::Written(chunk) => chunk.write(out),
            Source::Flushed(db) => {
                let mut version = db.take_written().unwrap_or_default().write(out);
                rdb::write_select(out, db.walk_index().unwrap_or_default());
                for entry in db.iter().filter(|&entry| db.is_unsaved(entry)) {
                    let (key, value) = (entry.key(), entry.value());
                    version = version.max(rdb::write_key(out, key, value, entry.deadline()));
                }
                version
            }
            Source::Lent(index, loan) => {
                rdb::write_select(out, *index);
                let versions = loan.entries().map(|(key, stored)| {
                    rdb::write_key(out, &key.bytes, stored.payload.as_value(), stored.deadline)
                });
                versions.fold(Version::PLAIN, Version::max)
            }
        }
    }

    /// The loan that must go back to [`Keyspace::take_back`], if this piece holds one.
    pub fn into_loan(self) -> Option<Loan> {
        match self.0 {
            Source::Lent(_, loan) => Some(loan),
            _ => None,
        }
    }
}

impl Keyspace {
    /// Fixes the snapshot's content. No key may be on loan.
    pub fn begin_snapshot(&mut self) {
        for (db, index) in self.dbs.iter_mut().zip(0..) {
            db.begin_walk(DbIndex(index));
        }
    }

    /// Hands `emit` what changes have saved since the last slice, and a little more.
    pub fn snapshot_slice(&mut self, mut emit: impl FnMut(Piece)) -> Next {
        self.flushed.drain(..).for_each(&mut emit);
        let mut next = Next::Done;
        for (db, index) in self.dbs.iter_mut().zip(0..) {
            if next == Next::Done {
                next = match db.walk_on(SLICE_BYTES) {
                    Stop::Budget => Next::Slice,
                    Stop::Large(entry) => {
                        Next::Lend(DbKey::new(self.router, DbIndex(index), entry.key()))
                    }
                    Stop::End => Next::Done,
                };
            }
            if let Some(chunk) = db.take_written() {
                emit(Piece(Source::Written(chunk)));
            }
            if next == Next::Done {
                db.end_walk();
            }
        }
        next
    }

    /// The key with this hash, if changing or lending it now would stall the shard to save it.
    pub fn slow_to_save(&self, db: DbIndex, hash: KeyHash) -> Option<DbKey> {
        let entry = self.db(db)?.large_unsaved(hash)?;
        Some(DbKey::new(self.router, db, entry.key()))
    }

    /// Moves a locked key out for the writer, unless it has been saved meanwhile.
    pub fn lend_to_snapshot(&mut self, key: DbKey) -> Option<Piece> {
        let db = self.db(key.db)?;
        let index = db.walk_index()?;
        db.get(key.key())
            .filter(|&entry| db.is_unsaved(entry))?
            .flip_epoch();
        let mut loan = Loan::default();
        loan.add(key);
        self.lend(&mut loan);
        Some(Piece(Source::Lent(index, loan)))
    }

    /// Takes over the keys of a keyspace that [`Self::load_key`] has filled. This one has none.
    pub fn adopt(&mut self, loaded: Keyspace, effects: &mut Effects) {
        (self.dbs, self.lent) = (loaded.dbs, loaded.lent);
        for index in (0..self.dbs.len() as u16).map(DbIndex) {
            self.signal_present(index, &[index], effects);
        }
    }

    /// Stores the key whose item is next in `input`. Returns false if it was an empty collection.
    pub fn load_key(
        &mut self,
        db: DbIndex,
        input: &mut Input,
        version: Version,
        encodings: &Encodings,
        now: UnixMillis,
    ) -> Decoded<bool> {
        let record = KeyRecord::read(input, version)?;
        let Some(stored) = record.read_value(input, encodings, now)? else {
            return Ok(false);
        };
        let (bytes, hash) = (&*record.key, self.router.hash(&record.key));
        let mut slot = self.open_db(db).0.slot(Key { bytes, hash });
        if slot.entry().is_some() {
            return Err(Fault::Corrupt("the key occurs twice"));
        }
        slot.put(stored);
        Ok(true)
    }
}
