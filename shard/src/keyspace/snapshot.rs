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

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::keyspace::{Event, Freeing, Ttl};
    use crate::rdb::Item;
    use crate::{Router, Settings, ShardId, View};

    type Model = BTreeMap<(u64, Vec<u8>), (Vec<u8>, Option<UnixMillis>)>;

    fn contents(keyspace: &Keyspace) -> Model {
        let dbs = keyspace.dbs.iter().zip(0..);
        let entries = dbs.flat_map(|(db, index)| db.iter().map(move |entry| (index, entry)));
        entries
            .map(|(db, entry)| {
                (
                    (db, entry.key().into()),
                    (entry.string().unwrap().into(), entry.deadline()),
                )
            })
            .collect()
    }

    fn parse(file: &[u8]) -> Model {
        let (mut input, mut db, mut model) = (Input::new(file), 0, Model::new());
        while !input.rest().is_empty() {
            match Item::read(&mut input, Version::PLAIN).unwrap() {
                Item::Select(number) => db = number,
                Item::Key(record) => {
                    let value = (input.string().unwrap().into(), record.deadline);
                    assert!(
                        model.insert((db, record.key.into()), value).is_none(),
                        "saved twice"
                    );
                }
                _ => panic!("only keys were written"),
            }
        }
        model
    }

    fn change_at_random(keyspace: &mut Keyspace, rng: &mut fastrand::Rng) {
        let (mut effects, settings) = (Effects::new(0), Settings::default());
        let (db, name) = (
            DbIndex(rng.u16(..3)),
            rng.u16(..1000).to_string().into_bytes(),
        );
        if rng.u8(..10) == 0 {
            let mut loan = Loan::default();
            loan.add(DbKey::new(keyspace.router, db, &name));
            keyspace.lend(&mut loan);
            return keyspace.take_back(loan);
        }
        let mut view = View::new(std::slice::from_mut(keyspace), &mut effects, &settings, 0);
        let mut key = view.open_in(db, &name);
        match rng.u16(..4000) {
            0 => view.flush(db, Freeing::Now),
            1..10 => view.swap(db, DbIndex(rng.u16(..4))),
            10..20 => key.set(&vec![0; 2 << 20][..], Ttl::Clear, Event::SET),
            20..500 => _ = key.delete(Event::DEL),
            500..800 => key.expire_at(rng.i64(1..)),
            800..1000 => {
                let mut edit = key.edit_or_create::<Vec<u8>>().unwrap();
                edit.push(0);
                edit.record("append");
            }
            _ => key.set(
                &vec![rng.u8(..); [8, 900][rng.usize(..2)]][..],
                Ttl::Keep,
                Event::SET,
            ),
        }
    }

    #[test]
    fn each_snapshot_holds_the_keys_as_they_were_when_it_began() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut keyspace = Keyspace::new(ShardId(0), Router::new(1, 1), 4);
        for _ in 0..20 {
            (0..1000).for_each(|_| change_at_random(&mut keyspace, &mut rng));
            let (expected, mut file) = (contents(&keyspace), Vec::new());
            keyspace.begin_snapshot();
            loop {
                (0..60).for_each(|_| change_at_random(&mut keyspace, &mut rng));
                keyspace.tidy();
                match keyspace.snapshot_slice(|mut piece| _ = piece.write(&mut file)) {
                    Next::Slice => {}
                    Next::Lend(key) => {
                        let mut piece = keyspace.lend_to_snapshot(key).unwrap();
                        piece.write(&mut file);
                        keyspace.take_back(piece.into_loan().unwrap());
                    }
                    Next::Done => break,
                }
            }
            assert!(parse(&file) == expected);
        }
    }
}
